"""The messages of the methods in which each discipline works on its own copy of what is shared.

A discipline's *responses* are its copies of the free shared entries that it touches, then its
parts of the link rows, then its objective. Tuples have an entry for each of the worker's
disciplines, in the order of `CopiesListed`. All numbers are scaled.
"""

from dataclasses import dataclass

from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.nlp.messages import Linearised, Tried


@dataclass(frozen=True, eq=False)
class ListCopies:
    """Make the copies. The vectors are by the worker's shared entries. Reply: `CopiesListed`."""

    lower: Floats
    upper: Floats
    unit: Floats  # the user's 1
    shares: Floats  # one over the number of copies

    SCHEMA = "ListCopies: lower upper unit shares"


@dataclass(frozen=True, eq=False)
class CopyPlaces:
    shared: Indices  # among the worker's shared entries
    links: Indices  # and its link rows
    responses: Floats  # at the start

    SCHEMA = "CopyPlaces: shared links responses"


@dataclass(frozen=True, eq=False)
class CopiesListed:
    copies: tuple[CopyPlaces, ...]

    SCHEMA = "CopiesListed: copies"


@dataclass(frozen=True, eq=False)
class MeetTargets:
    """Minimise the objective plus the ℓ1 distance from `targets`. Reply: `CopiesSolved`."""

    targets: tuple[Floats, ...]  # for all responses but the objective
    above: tuple[Floats, ...]  # the price of each unit above a target
    below: tuple[Floats, ...]
    barrier: float
    hessians: bool

    SCHEMA = "MeetTargets: targets above below barrier hessians"


@dataclass(frozen=True, eq=False)
class NearTargets:
    """Minimise weight/2·‖responses - targets‖². Reply: `CopiesSolved`."""

    targets: tuple[Floats, ...]
    weight: float
    barrier: float

    SCHEMA = "NearTargets: targets weight barrier"


@dataclass(frozen=True, eq=False)
class PayPrices:
    """Minimise the objective, pricesᵀ responses and the proximal term. Reply: `CopiesSolved`."""

    prices: tuple[Floats, ...]  # for all responses but the objective
    stiffness: float  # 1/c
    users_units: bool  # whether the proximal distance is in the user's units
    barrier: float

    SCHEMA = "PayPrices: prices stiffness users_units barrier"


@dataclass(frozen=True, eq=False)
class CopySolution:
    """A subproblem's least value, and its derivatives by the targets or the prices."""

    value: float
    noise: float  # in the value
    gradient: Floats
    hessian: Floats  # dense, or empty if it was not asked for
    responses: Floats
    move: float  # the squared proximal distance, for `PayPrices`

    SCHEMA = "CopySolution: value noise gradient hessian responses move"


@dataclass(frozen=True, eq=False)
class CopiesSolved:
    ending: str  # "solved", or the first subproblem's that is "infeasible", "unbounded" or "failed"
    discipline: str  # whose subproblem that is, or empty
    failure: str  # what is known of the cause, or empty
    solutions: tuple[CopySolution, ...]  # empty unless all are solved

    SCHEMA = "CopiesSolved: ending discipline failure solutions"


@dataclass(frozen=True, eq=False)
class TryCopies:
    """Evaluate the original problem at `shared`, with the local variables `length` of the way
    from the design to the last subproblems' solutions. Reply: `CopiesTried`."""

    length: float
    shared: Floats

    SCHEMA = "TryCopies: length shared"


@dataclass(frozen=True, eq=False)
class CopiesTried:
    tried: Tried
    longest: float  # the greatest length, up to 2, that keeps the local variables in their bounds

    SCHEMA = "CopiesTried: tried longest"


@dataclass(frozen=True, eq=False)
class HoldCopies:
    """Make the point of the last `TryCopies` the design. Reply: `CopiesHeld`."""

    link_multipliers: Floats

    SCHEMA = "HoldCopies: link_multipliers"


@dataclass(frozen=True, eq=False)
class CopiesHeld:
    linearised: Linearised  # with no reduction

    SCHEMA = "CopiesHeld: linearised"


@dataclass(frozen=True, eq=False)
class Flatten:
    """The models that follow the next `Begin` have no curvature. Reply: `Done`."""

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
