"""Messages that DeMiguel and Nogales' methods add to those of `schur`. All vectors are scaled."""

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.measures import StepInfo
from coopt.records import record


@record
class StepSubproblems:
    """Replace the last step's local part by a Newton step on each subproblem.

    Reply: `SubproblemsStepped`.
    """

    shared: Floats | None  # the point of the nonlinear update (4.2), or None to skip it
    length: float  # that point's step length along the master's step
    barrier: float
    fraction: float

    SCHEMA = "StepSubproblems: shared length barrier fraction"


@record
class SubproblemsStepped:
    failure: str  # why the update cannot be evaluated, or empty
    step_info: StepInfo

    SCHEMA = "SubproblemsStepped: failure reach"


@record
class SolveBarrierSubproblems:
    """Solve each subproblem (3.2), starting from `length` along the last step. Reply: `Tried`."""

    length: float
    dual_length: float  # for the bounds' multipliers
    shared: Floats
    link_multipliers: Floats
    barrier: float
    tolerance: float

    SCHEMA = "SolveBarrierSubproblems: length dual_length shared link_multipliers barrier tolerance"


@record
class AdoptSubproblems:
    """Move to the solutions of the last `SolveBarrierSubproblems`. Reply: `Done`."""

    SCHEMA = "AdoptSubproblems"


MESSAGES = (AdoptSubproblems, SolveBarrierSubproblems, StepSubproblems, SubproblemsStepped)
