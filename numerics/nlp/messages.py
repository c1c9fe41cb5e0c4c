"""The requests and replies of the interior-point loop. docs/messages.md gives their order.

A worker's *border* is the free shared entries that its disciplines touch, then their link rows,
then the rigid rows of its last `Reduction`. All vectors here lie in that order, and are scaled.
"""

from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.nlp.measures import Accuracy, KktResiduals, Merit, StepInfo
from coopt.records import record


@record
class Done:
    """The reply to a request that asks for nothing."""

    SCHEMA = "Done"


@record
class Begin:
    """Start the loop on the original problem. Reply: `Tried`."""

    barrier: float

    SCHEMA = "Begin: barrier"


@record
class SwitchToSqp:
    """From this iterate on, take SQP steps. `Begin` follows. Reply: `Done`."""

    shares: Floats  # for each shared entry, 1 over the disciplines that name it

    SCHEMA = "GiveUpNewton: shares"


@record
class PoseRestoration:
    """Start a loop that minimises weight/2·‖residuals‖² from `shared`. Reply: `Tried`."""

    shared: Floats
    barrier: float
    weight: float
    push: float  # how far inside its bounds the loop begins

    SCHEMA = "PoseRestoration: shared barrier penalty push"


@record
class PoseQp:
    """Start a loop on the elastic QP. Its point is step / max(1, |variable|). Reply: `Tried`."""

    shared: Floats
    barrier: float
    magnitude: float  # that the objective is divided by
    penalty: float  # on the ℓ1 norm of the rows' violation
    cap: float  # on each variable's move, over max(1, |variable|)
    regularisation: float  # added to an exact Hessian's diagonal
    allow_indefinite: bool  # whether an estimated Hessian may be indefinite
    corrected: bool  # second-order correction: the rows are moved to agree with the last trial
    predicted: bool  # the same with no trial: the rows' models are linearised at the last step

    SCHEMA = "PoseQuadratic: shared barrier magnitude price cap shift bold corrected bent"


@record
class LeaveRestoration:
    """Go on with the original problem from where restoration stands. Reply: `Tried`."""

    barrier: float

    SCHEMA = "LeaveRestoration: barrier"


@record
class Factor:
    """Eliminate the local unknowns from the Newton system. Reply: `Reduction`."""

    regularisation: float = 0.0  # δ, added to the diagonal of every primal variable
    estimating: bool = False  # the system of the least-squares multipliers instead
    careful: bool = False  # the last step was inaccurate: pivot, and look for rigid rows again

    SCHEMA = "Factor: shift estimating careful"


@record
class Reduction:
    """A worker's contribution to the master's system: S = Σ cliques, and r = r0 + μ·r1."""

    sizes: Indices  # of the cliques
    members: Indices  # their places in the border, one clique after another
    schur: Floats  # their lower triangles, row by row
    rhs: Floats  # r0 and r1 as two columns, with a row for each place in the border
    excess: int  # negative eigenvalues of the local matrices, less their rows
    singular: bool

    SCHEMA = "Reduction: sizes members schur rhs excess singular"


@record
class Move:
    """Lengths of the step in the variables, the rows' multipliers and the bounds' multipliers."""

    primal: float
    rows: float
    bounds: float
    barrier: float
    kept: float = 0.0  # the share of each bound's multiplier that is left at least

    SCHEMA = "Move: primal rows bounds barrier kept"


@record
class Linearise:
    """Make the `move` to the last trial point, take derivatives, factor. Reply: `Linearised`."""

    move: Move | None
    link_multipliers: Floats
    factor: Factor | None

    SCHEMA = "Linearise: move link_multipliers factor"


@record
class Linearised:
    failure: str  # why there are no derivatives here, or empty
    errors: KktResiduals
    gradient: Floats  # of the Lagrangian, by the shared entries
    uncertainty: Floats  # of that gradient; empty if it is exact
    reduction: Reduction | None

    SCHEMA = "Linearised: failure errors gradient uncertainty reduction"


@record
class Substitute:
    """Find the local step from the border's. Reply: `Substituted`."""

    step: Floats
    barrier: float
    fraction: float  # τ, of the way to a bound
    system: str  # "newton", "refinement" (of the last step) or "correction" (after `Correct`)

    SCHEMA = "Substitute: step barrier fraction system"


@record
class Substituted:
    step_info: StepInfo
    accuracy: Accuracy
    residual: Floats  # of the Newton system, on the border
    remainder: Floats  # the whole residual, reduced: the right-hand side of a refinement

    SCHEMA = "Substituted: reach accuracy residual remainder"


@record
class Try:
    """Evaluate `length` along the step, where the shared entries are `shared`. Reply: `Tried`."""

    length: float
    shared: Floats
    kept: float = 0.0  # the share of each gap to a bound that is left at least

    SCHEMA = "Try: length shared kept"


@record
class Tried:
    failure: str  # why there are no values here, or empty
    merit: Merit
    links: Floats  # this worker's parts of the link rows

    SCHEMA = "Tried: failure merit links"


@record
class Correct:
    """Form the second-order correction of a trial at `length`. Reply: `Corrected`."""

    length: float

    SCHEMA = "Correct: length"


@record
class Corrected:
    rhs: Floats

    SCHEMA = "Corrected: rhs"


@record
class Revert:
    """Go back to the uncorrected step, and to the iterate that it starts from. Reply: `Done`."""

    SCHEMA = "Revert"


@record
class RefineDifferences:
    """Improve finite differences after a stall, or only check them. Reply: `DifferencesRefined`."""

    confirming: bool

    SCHEMA = "Sharpen: confirming"


@record
class DifferencesRefined:
    changed: bool

    SCHEMA = "Sharpened: changed"


@record
class LineariseSqp:
    """Take first derivatives, and update the Hessian estimates. Reply: `SqpLinearised`."""

    moved: bool  # whether to move to the last trial point first
    reset: float | None  # reset the Hessian estimates, for an objective of this magnitude

    SCHEMA = "Survey: moved forget"


@record
class SqpLinearised:
    failure: str
    objective_terms: float

    SCHEMA = "Surveyed: failure objective_terms"


@record
class TakeQpSolution:
    """Take the QP's solution as the step. Reply: `QpSolutionTaken`."""

    link_multipliers: Floats
    corrected: bool  # whether it is the step's second-order correction, measured or predicted

    SCHEMA = "Assess: link_multipliers corrected"


@record
class QpSolutionTaken:
    errors: KktResiduals  # of the iterate, with the QP's multipliers
    step_info: StepInfo
    gradient: Floats
    uncertainty: Floats
    links: Floats  # this worker's parts of the linearised link rows, after the step

    SCHEMA = "Assessed: errors reach gradient uncertainty links"


@record
class TrySqpStep:
    """As `Try`, along the step of the last `TakeQpSolution`. Reply: `Tried`."""

    length: float
    shared: Floats
    corrected: bool
    min_move: float  # a variable on a bound makes no move below this, relative to itself

    SCHEMA = "TryModelStep: length shared corrected still"


@record
class Centre:
    """Begin again, far inside every bound and limit. Reply: `Tried`. Not of version 1."""

    shared: Floats
    gap: float  # the least distance to a bound, where there is room for it
    barrier: float  # each product of a gap and its multiplier

    SCHEMA = "Centre: shared gap barrier"


@record
class AimProjection:
    """What the next QPs of a projection aim at. Reply: `Done`. Not of version 1."""

    length: float  # of the method's next step, to which they stay nearest
    margin: float  # how far inside the rows' limits
    descend: bool  # whether they are SQP's own instead, for a method that has no step ready

    SCHEMA = "AimProjection: length margin descend"


MESSAGES = (
    AimProjection,
    Centre,
    TakeQpSolution,
    QpSolutionTaken,
    Begin,
    Correct,
    Corrected,
    Done,
    Factor,
    SwitchToSqp,
    LeaveRestoration,
    Linearise,
    Linearised,
    PoseQp,
    PoseRestoration,
    Reduction,
    Revert,
    RefineDifferences,
    DifferencesRefined,
    Substitute,
    Substituted,
    LineariseSqp,
    SqpLinearised,
    Tried,
    Try,
    TrySqpStep,
)
