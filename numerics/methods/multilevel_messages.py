"""The messages of `multilevel`. Vectors and matrices are by a worker's shared entries, scaled.

Workers hold an *iterate* and a *trial point*. Levels are numbered from 0, the most important.
"""

from dataclasses import dataclass

from coopt.numerics.linalg.sparse import Floats


@dataclass(frozen=True, eq=False)
class RankObjectives:
    """Part the objectives into levels. The trial point is the start. Reply: `LevelsReady`."""

    priorities: tuple[int, ...]  # of the levels

    SCHEMA = "RankObjectives: priorities"


@dataclass(frozen=True, eq=False)
class LevelsReady:
    refusal: str  # why a discipline does not suit the method, or empty

    SCHEMA = "LevelsReady: refusal"


@dataclass(frozen=True, eq=False)
class OpenLevel:
    """Take a level's derivatives at the trial point. Level 0 begins a sweep. Reply: `LevelPull`."""

    level: int

    SCHEMA = "OpenLevel: level"


@dataclass(frozen=True, eq=False)
class BalanceLevel:
    """Find the open level's multiplier for the next level above. Reply: `LevelPull`."""

    multiplier: Floats  # its shared part

    SCHEMA = "BalanceLevel: multiplier"


@dataclass(frozen=True, eq=False)
class LevelPull:
    failure: str  # why there are no derivatives here, or empty
    gradient: Floats  # what is not yet balanced, with the local variables following the shared

    SCHEMA = "LevelPull: failure gradient"


@dataclass(frozen=True, eq=False)
class MeasureLevel:
    """Add the curvature of the valleys above to the open level's. Reply: `LevelMeasured`."""

    SCHEMA = "MeasureLevel"


@dataclass(frozen=True, eq=False)
class LevelMeasured:
    failure: str
    sums: Floats  # the objective, λᵀ∇f of the levels above, the local slope squared, the noise
    largest: Floats  # slope, curvature, error of a slope, error of a curvature

    SCHEMA = "LevelMeasured: failure sums largest"


@dataclass(frozen=True, eq=False)
class EliminateLevel:
    """Take the local substep, and eliminate the local variables. Reply: `LevelEliminated`."""

    radius: float
    as_equation: bool
    least_curvature: float
    least_slope: float
    residual: float

    SCHEMA = "EliminateLevel: radius as_equation least_curvature least_slope residual"


@dataclass(frozen=True, eq=False)
class LevelEliminated:
    schur: Floats
    metric: Floats  # the squared length of the local move that follows a shared one
    gradient: Floats
    change: float  # of the level's model, by all substeps so far
    length: float  # of the longest local substep
    reached: bool  # whether each is Newton's whole step
    convex: bool
    valley: bool  # whether some local direction is flat

    SCHEMA = "LevelEliminated: schur metric gradient change length reached convex valley"


@dataclass(frozen=True, eq=False)
class DescendLevel:
    """Add the master's substep, and the local move that follows it. Reply: `Done`."""

    step: Floats

    SCHEMA = "DescendLevel: step"


@dataclass(frozen=True, eq=False)
class MoveTrialPoint:
    """Move the trial point by the sweep's substeps. Reply: `Done`."""

    shared: Floats  # after the move

    SCHEMA = "MoveTrialPoint: shared"


@dataclass(frozen=True, eq=False)
class SettleTrialPoint:
    """Make the trial point the iterate, or else the reverse. Reply: `TrialPointSettled`."""

    accepted: bool

    SCHEMA = "SettleTrialPoint: accepted"


@dataclass(frozen=True, eq=False)
class TrialPointSettled:
    objective: float  # of all levels together
    runaway: bool

    SCHEMA = "TrialPointSettled: objective runaway"


MESSAGES = (
    BalanceLevel,
    DescendLevel,
    EliminateLevel,
    LevelEliminated,
    LevelMeasured,
    LevelPull,
    LevelsReady,
    MeasureLevel,
    MoveTrialPoint,
    OpenLevel,
    RankObjectives,
    SettleTrialPoint,
    TrialPointSettled,
)
