"""Messages of `multilevel`. Vectors and matrices are scaled, indexed by a worker's shared entries.

Workers hold an *iterate* and a *trial point*. A *level* is the sum of the objectives of one
priority. Levels are numbered from 0, the most important. A level's *valley* is its manifold of
minimisers.
"""

from coopt.numerics.linalg.sparse import Floats
from coopt.records import record


@record
class RankObjectives:
    """Group the objectives into levels. The trial point is the start. Reply: `LevelsReady`."""

    priorities: tuple[int, ...]  # of the levels

    SCHEMA = "RankObjectives: priorities"


@record
class LevelsReady:
    refusal: str  # why a discipline does not suit the method, or empty

    SCHEMA = "LevelsReady: refusal"


@record
class OpenLevel:
    """Differentiate a level at the trial point. Level 0 begins a sweep. Reply: `LevelPull`."""

    level: int

    SCHEMA = "OpenLevel: level"


@record
class BalanceLevel:
    """Compute the open level's multiplier λ for ∇f = 0 of the next level up. Reply: `LevelPull`."""

    multiplier: Floats  # its shared part

    SCHEMA = "BalanceLevel: multiplier"


@record
class LevelPull:
    failure: str  # why there are no derivatives here, or empty
    gradient: Floats  # the Lagrangian's gradient so far, reduced to the shared variables

    SCHEMA = "LevelPull: failure gradient"


@record
class MeasureLevel:
    """Form the Hessian of the open level's Lagrangian. Reply: `LevelMeasured`."""

    SCHEMA = "MeasureLevel"


@record
class LevelMeasured:
    failure: str
    sums: Floats  # the objective, λᵀ∇f of the levels above, ‖reduced local gradient‖², the noise
    largest: Floats  # the largest gradient entry and Hessian entry, then their error bounds

    SCHEMA = "LevelMeasured: failure sums largest"


@record
class EliminateLevel:
    """Take the local substep, and eliminate the local variables. Reply: `LevelEliminated`."""

    radius: float
    as_equation: bool
    least_curvature: float
    least_slope: float
    residual: float

    SCHEMA = "EliminateLevel: radius as_equation least_curvature least_slope residual"


@record
class LevelEliminated:
    schur: Floats
    metric: Floats  # quadratic form: squared length of the local step that a shared step induces
    gradient: Floats
    change: float  # in the level's quadratic model, over all substeps so far
    length: float  # of the longest local substep
    reached: bool  # whether every local substep is the full Newton step
    convex: bool
    valley: bool  # whether some local direction has zero slope and zero curvature

    SCHEMA = "LevelEliminated: schur metric gradient change length reached convex valley"


@record
class DescendLevel:
    """Add the master's substep, and the local step that it induces. Reply: `Done`."""

    step: Floats

    SCHEMA = "DescendLevel: step"


@record
class MoveTrialPoint:
    """Move the trial point by the sweep's substeps. Reply: `Done`."""

    shared: Floats  # after the move

    SCHEMA = "MoveTrialPoint: shared"


@record
class SettleTrialPoint:
    """Accept the trial point, or reset it to the iterate. Reply: `TrialPointSettled`."""

    accepted: bool

    SCHEMA = "SettleTrialPoint: accepted"


@record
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
