"""The messages that change a problem from outside, for one case, and that keep its design.

docs/messages.md describes them.
"""

from dataclasses import field
from typing import Literal

from coopt.protocol.declarations import Floats
from coopt.records import comparable, record

# An edit of the role "choice" is a handle: see protocol/choices.py.
Role = Literal[
    "parameter", "variable", "coupling", "constraint", "link", "objective", "output", "choice"
]


@record
class Describe:
    """Which names may be changed and read? Reply: `Described`."""

    SCHEMA = "Describe:"


@record
class Offer:
    """One role of one of a discipline's own names."""

    discipline: str
    role: Role
    name: str
    shape: tuple[int, ...]
    units: str | None
    weight: float  # of an objective

    SCHEMA = "Offer: discipline role name shape units weight"


@record
class Described:
    offers: tuple[Offer, ...]
    apart: bool  # if so, it may have other names too

    SCHEMA = "Described: offers apart"


@record
class Edit:
    """A change to one name. An array has one number, or one for each entry that is changed."""

    discipline: str | None  # None for a shared variable or a link
    role: Role
    name: str
    entry: int | None = None  # in C order. None for all
    lower: Floats | None = None
    upper: Floats | None = None
    start: Floats | None = None
    value: str | None = None  # of a parameter, as `protocol/tagged.py` writes it
    limit: Floats | None = None  # in place of the one limit, or of `equals`

    SCHEMA = "Edit: discipline role name entry lower upper start value limit"


@record
class Term:
    """Makes an objective's output, times `weight`, a term of a link."""

    discipline: str
    objective: str
    link: str
    weight: float

    SCHEMA = "Term: discipline objective link weight"


@comparable
class Sample:
    """Point `index` of a Latin hypercube of `count` points."""

    seed: int
    index: int
    count: int

    SCHEMA = "Sample: seed index count"


@record
class Pose:
    """Change the disciplines until the next `Recall` or `Pose`. Reply: `Posed`."""

    edits: tuple[Edit, ...] = ()
    terms: tuple[Term, ...] = ()
    weights: dict[str, float] | None = None  # factors on the objectives' weights; 0 if left out
    sample: Sample | None = None  # at which the local variables start
    starts: dict[str, float] = field(default_factory=dict)  # kept designs, and their weights
    cold: bool = False  # whether the earlier design only takes the place of the declared starts

    SCHEMA = "Pose: edits terms weights sample starts cold"


@record
class Keep:
    """Store your part of the design that was collected last, under `id`. Reply: `Posed`."""

    id: str
    best: str | None  # the id for the design of `CollectBest`, if that was asked

    SCHEMA = "Keep: id best"


@record
class Posed:
    SCHEMA = "Posed:"


@record
class Rebegin:
    """In place of a set-up, after a `Pose` that changes only parameters: keep the last run's
    scales and orderings, and start at its end. Reply: `Rebegun`."""

    round: int  # as in `Prepare`
    shared: Floats  # the start of the free shared entries, scaled

    SCHEMA = "Rebegin: round shared"


@record
class Rebegun:
    ready: bool  # if not, `Prepare` follows

    SCHEMA = "Rebegun: ready"


MESSAGES = (Describe, Described, Pose, Keep, Posed, Rebegin, Rebegun)
