"""The messages by which the master solves SQP's QP itself. None is of version 1.

A worker's unknowns here are its free shared entries, then its nameless *directions*. Its rows are
its parts of the links, then the limits that it has *posted*. All is scaled as in `PoseQp`.
"""

from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.nlp.messages import PoseQp, QpSolutionTaken
from coopt.records import record


@record
class Entries:
    """A sparse matrix. Entries at the same place add up."""

    rows: Indices
    columns: Indices
    values: Floats

    SCHEMA = "Entries: rows columns values"


@record
class CondensedQp:
    """A worker's optimal value, as a quadratic in its unknowns, and its linear rows.

    A posted row costs `above` for each unit that it lies above 0, and `below` for each below.
    """

    hessian: Entries  # one triangle
    gradient: Floats
    jacobian: Entries
    constant: Floats  # the rows at no step
    above: Floats
    below: Floats
    lower: Floats  # finite bounds on the directions
    upper: Floats

    SCHEMA = "CondensedQp: hessian gradient jacobian constant above below lower upper"


@record
class CondenseQp:
    """Eliminate from this QP all that no posted limit bears on. Reply: `Condensed`."""

    pose: PoseQp
    floor: float  # as in `step_region`
    tolerance: float  # of a multiplier's sign
    violation: float  # that counts as none

    SCHEMA = "CondenseQp: pose floor tolerance violation"


@record
class Condensed:
    """To `CondenseQp`: the `qp`, or nothing from a worker that is too large for that.

    To `CheckQp`: a new `qp` with more limits posted, or else the solution has been `taken`.
    """

    qp: CondensedQp | None
    taken: QpSolutionTaken | None

    SCHEMA = "Condensed: qp taken"


@record
class CheckQp:
    """Take this solution as `TakeQpSolution` does, if it holds at home. Reply: `Condensed`."""

    step: Floats  # by the worker's unknowns
    multipliers: Floats  # by its rows
    corrected: bool

    SCHEMA = "CheckQp: step multipliers corrected"


@record
class WithdrawQp:
    """Undo what `CheckQp` has taken. Reply: `Done`."""

    SCHEMA = "WithdrawQp"


MESSAGES = (CondenseQp, Condensed, CheckQp, WithdrawQp)
