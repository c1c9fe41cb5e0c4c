"""Messages of the methods in which each discipline has its own copy of the shared variables.

A discipline's *responses* are its copies of the free shared entries that it uses, then its
contributions to the link rows, then its objective. The *design* is the current point of the
original problem. Tuples have an entry for each of the worker's disciplines, in the order of
`CopiesListed`. All numbers are scaled.
"""

from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.nlp.messages import Linearised, Tried
from coopt.records import record


@record
class ListCopies:
    """Create the copies. Vectors are over the worker's shared entries. Reply: `CopiesListed`."""

    lower: Floats
    upper: Floats
    unit: Floats  # one unit of the user's, in scaled terms
    shares: Floats  # one over the number of copies

    SCHEMA = "ListCopies: lower upper unit shares"


@record
class CopyPlaces:
    shared: Indices  # indices into the worker's shared entries
    links: Indices  # indices into the worker's link rows
    responses: Floats  # at the start

    SCHEMA = "CopyPlaces: shared links responses"


@record
class CopiesListed:
    copies: tuple[CopyPlaces, ...]

    SCHEMA = "CopiesListed: copies"


@record
class MeetTargets:
    """Minimise the objective plus the ℓ1 distance from `targets`. Reply: `CopiesSolved`."""

    targets: tuple[Floats, ...]  # for all responses except the objective
    above: tuple[Floats, ...]  # ℓ1 penalty per unit above a target
    below: tuple[Floats, ...]  # and per unit below
    barrier: float
    hessians: bool

    SCHEMA = "MeetTargets: targets above below barrier hessians"


@record
class NearTargets:
    """Minimise weight/2·‖responses - targets‖². Reply: `CopiesSolved`."""

    targets: tuple[Floats, ...]
    weight: float
    barrier: float

    SCHEMA = "NearTargets: targets weight barrier"


@record
class PayPrices:
    """Minimise the objective, pricesᵀ responses and the proximal term. Reply: `CopiesSolved`."""

    prices: tuple[Floats, ...]  # for all responses except the objective
    stiffness: float  # the weight of the proximal term, 1/c
    users_units: bool  # whether the proximal distance is measured in the user's units
    barrier: float

    SCHEMA = "PayPrices: prices stiffness users_units barrier"


@record
class CopySolution:
    """A subproblem's optimal value, and its derivatives with respect to the targets or prices."""

    value: float
    noise: float  # the noise level of `value`
    gradient: Floats
    hessian: Floats  # dense, or empty if it was not asked for
    responses: Floats
    move: float  # the squared proximal distance, for `PayPrices`

    SCHEMA = "CopySolution: value noise gradient hessian responses move"


@record
class CopiesSolved:
    # "solved", or how the first unsolved subproblem ended: "infeasible", "unbounded" or "failed"
    ending: str
    discipline: str  # whose subproblem that is, or empty
    failure: str  # what is known of the cause, or empty
    solutions: tuple[CopySolution, ...]  # empty unless all are solved

    SCHEMA = "CopiesSolved: ending discipline failure solutions"


@record
class TryCopies:
    """Evaluate the original problem at a trial point. Reply: `CopiesTried`.

    The shared variables are `shared`. The local ones are the fraction `length` of the way from the
    design to the latest subproblem solutions.
    """

    length: float
    shared: Floats

    SCHEMA = "TryCopies: length shared"


@record
class CopiesTried:
    tried: Tried
    longest: float  # the greatest length, up to 2, that keeps the local variables in their bounds

    SCHEMA = "CopiesTried: tried longest"


@record
class HoldCopies:
    """Accept the point of the last `TryCopies` as the design. Reply: `CopiesHeld`."""

    link_multipliers: Floats

    SCHEMA = "HoldCopies: link_multipliers"


@record
class CopiesHeld:
    linearised: Linearised  # without a Schur complement

    SCHEMA = "CopiesHeld: linearised"


@record
class Flatten:
    """Use a zero Hessian, so an LP in place of the QP, after the next `Begin`. Reply: `Done`."""

    SCHEMA = "Flatten"


MESSAGES = (
    CopiesHeld,
    CopiesListed,
    CopiesSolved,
    CopiesTried,
    Flatten,
    HoldCopies,
    ListCopies,
    MeetTargets,
    NearTargets,
    PayPrices,
    TryCopies,
)
