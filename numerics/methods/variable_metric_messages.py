"""Messages of `variable-metric`.

A subsystem's *responses* are its copies of the shared entries (or, for a coupling that it computes,
the computed value), then its contributions to the links. Tuples have an entry for each of the
worker's disciplines, in the order of `CopiesListed`. All numbers are scaled.
"""

from coopt.numerics.linalg.sparse import Floats
from coopt.records import comparable, record


@comparable
class SizeUp:
    """Report the subsystems' sizes. Reply: `SizedUp`."""

    SCHEMA = "SizeUp"


@comparable
class SizedUp:
    subsystems: int
    variables: int  # N, the most variables in any subsystem
    rows: int  # M, the most constraints in any subsystem

    SCHEMA = "SizedUp: subsystems variables rows"


@comparable
class ResetMetrics:
    """Reset the quasi-Newton matrices, and use these penalties from now on. Reply: `Done`."""

    local_penalty: float  # ρ1
    global_penalty: float  # ρ2

    SCHEMA = "ResetMetrics: local_penalty global_penalty"


@record
class PredictResponses:
    """Predict the responses after a local step, without evaluating. Reply: `ResponsesPredicted`."""

    prices: tuple[Floats, ...]  # one for each response
    targets: tuple[Floats, ...]  # w, one for each response; those of links are ignored
    compensating: bool  # whether the local multipliers may change

    SCHEMA = "PredictResponses: prices targets compensating"


@record
class ResponsesPredicted:
    responses: tuple[Floats, ...]
    sensitivities: tuple[Floats, ...]  # -d(responses)/d(prices); empty under A3 and A4

    SCHEMA = "ResponsesPredicted: responses sensitivities"


@record
class StepLocally:
    """Take the step of that prediction. Reply: `SteppedLocally`."""

    predicted: PredictResponses
    error: float  # the design's KKT error, which sets the least curvature that a step may rely on

    SCHEMA = "StepLocally: predicted error"


@record
class SteppedLocally:
    responses: tuple[Floats, ...]
    length: float  # the shortest step length τ of any subsystem
    skipped: int  # the SR1 updates that were skipped since the last reset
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
