"""The messages of `variable-metric`.

A subsystem's *responses* are its copies of the shared entries, or the couplings that it computes in
their place, and then its parts of the links. Tuples have an entry for each of the worker's
disciplines, in the order of `CopiesListed`. All numbers are scaled.
"""

from dataclasses import dataclass

from coopt.numerics.linalg.sparse import Floats


@dataclass(frozen=True)
class SizeUp:
    """Reply: `SizedUp`."""

    SCHEMA = "SizeUp"


@dataclass(frozen=True)
class SizedUp:
    subsystems: int
    variables: int  # the most that a subsystem has: N
    rows: int  # and the most constraints: M

    SCHEMA = "SizedUp: subsystems variables rows"


@dataclass(frozen=True)
class ResetMetrics:
    """Begin with unit metrics, here and with these penalties. Reply: `Done`."""

    local_penalty: float  # ρ1
    global_penalty: float  # ρ2

    SCHEMA = "ResetMetrics: local_penalty global_penalty"


@dataclass(frozen=True, eq=False)
class PredictResponses:
    """Where a local step would lead. Nothing is evaluated. Reply: `ResponsesPredicted`."""

    prices: tuple[Floats, ...]  # by response
    targets: tuple[Floats, ...]  # w, by response; those of links are ignored
    compensating: bool  # whether the local multipliers may change

    SCHEMA = "PredictResponses: prices targets compensating"


@dataclass(frozen=True, eq=False)
class ResponsesPredicted:
    responses: tuple[Floats, ...]
    sensitivities: tuple[Floats, ...]  # how they fall as prices rise; empty under A3 and A4

    SCHEMA = "ResponsesPredicted: responses sensitivities"


@dataclass(frozen=True, eq=False)
class StepLocally:
    """Take the step of that prediction. Reply: `SteppedLocally`."""

    predicted: PredictResponses
    error: float  # of the design, which says how far small curvatures can be trusted

    SCHEMA = "StepLocally: predicted error"


@dataclass(frozen=True, eq=False)
class SteppedLocally:
    responses: tuple[Floats, ...]
    length: float  # the least τ
    skipped: int  # updates of the local metrics, since they were reset
    failure: str  # why an evaluation failed, or empty

    SCHEMA = "SteppedLocally: responses length skipped failure"


MESSAGES = (
    PredictResponses,
    ResetMetrics,
    ResponsesPredicted,
    SizedUp,
    SizeUp,
    SteppedLocally,
    StepLocally,
)
