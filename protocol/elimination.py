"""The messages of a solve whose couplings are eliminated. docs/messages.md describes them.

A discipline's *point* is its local entries, then the shared ones that it reads. Its *values* are
its constraints' entries that have a limit, its couplings, its terms of the links' entries that have
a limit, and its objective. Shared entries are in the merged units. A local variable or a constraint
that is not offered has no name, and is divided by a unit that stays with its worker.
"""

from typing import Literal

from coopt.protocol.conversation import Prepare
from coopt.protocol.declarations import Floats, Quantity
from coopt.protocol.verdicts import Violation
from coopt.records import record

# What a discipline has. "either" is a Jacobian too, but so large that products are the cheaper.
Derivatives = Literal["differences", "complex-step", "jacobian", "vjp", "either"]


@record
class Eliminate:
    """Describe the disciplines' own variables and constraints. Reply: `Disclosed`."""

    problem: Prepare

    SCHEMA = "Eliminate: problem"


@record
class Disclosure:
    discipline: str
    variables: tuple[Quantity, ...]  # local, with their declared starts
    values: Floats  # of those, to begin at
    lower: Floats  # and their bounds before any change
    upper: Floats
    constraints: tuple[Quantity, ...]
    derivatives: Derivatives
    step: float | None  # relative, if the user gave one

    SCHEMA = "Disclosure: discipline variables values lower upper constraints derivatives step"


@record
class Disclosed:
    disciplines: tuple[Disclosure, ...] | None  # None unless the worker's owner agrees

    SCHEMA = "Disclosed: disciplines"


@record
class RunPoints:
    """Run each discipline at its points. Reply: `PointsRun`."""

    points: dict[str, tuple[Floats, ...]]
    differences: bool  # whether they are difference points, at which no design will be reported

    SCHEMA = "RunPoints: points differences"


@record
class Answer:
    failure: str  # if there is one, the arrays are empty
    point: Floats  # as the function saw it, and empty if that is as it was sent
    values: Floats
    rounding: Floats  # the gap between neighbouring printed values, and empty if there is none

    SCHEMA = "Answer: failure point values rounding"


@record
class PointsRun:
    answers: dict[str, tuple[Answer, ...]]

    SCHEMA = "PointsRun: answers"


@record
class Multiply:
    """Give the gradient of each weighted sum of a discipline's values. Reply: `Multiplied`."""

    points: dict[str, Floats]  # at which each has been run
    weights: dict[str, tuple[Floats, ...]]

    SCHEMA = "Multiply: points weights"


@record
class Multiplied:
    products: dict[str, tuple[Floats, ...]]  # by the point's entries
    failure: str  # if there is one, there are no products

    SCHEMA = "Multiplied: products failure"


@record
class Stance:
    """One discipline's part of a design."""

    point: Floats  # at which it has been run
    prices: Floats  # of its local entries, then of its constraints' entries that have a limit
    binding: Floats  # the same, but 0 where no limit holds

    SCHEMA = "Stance: point prices binding"


@record
class StandAt:
    """Report this design and keep it in checkpoints, until the next. Reply: `Stood`."""

    stances: dict[str, Stance]
    level: float | None  # if given, list the violations beyond it, relative to a limit's magnitude
    best: bool  # whether to keep it as the best feasible design too

    SCHEMA = "StandAt: stances level best"


@record
class Stood:
    violations: tuple[Violation, ...]

    SCHEMA = "Stood: violations"


MESSAGES = (Eliminate, RunPoints, Multiply, StandAt, Disclosed, PointsRun, Multiplied, Stood)
Request = Eliminate | RunPoints | Multiply | StandAt
