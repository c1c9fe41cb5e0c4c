"""The messages of the search over choices. docs/messages.md describes them.

The coordinator branches on a choice that a worker keeps to itself by a *handle*: an `Edit` with the
role "choice", whose `name` is the id of a kept design, and whose `value` is a `Move`.
"""

from dataclasses import dataclass
from typing import Literal

from coopt.protocol.cases import Edit
from coopt.protocol.catalogues import Catalogue
from coopt.protocol.declarations import Quantity

# Keep one entry below or above its place in a design, fix every entry at the value that is nearest
# in a design, or only bound every entry by its first and last value.
Move = Literal["down", "up", "nearest", "within"]
# A worker that lacks a handle's design fails with these words, after the discipline's name.
LOST = "has lost the designs of this search"


@dataclass(frozen=True, eq=False)
class ListChoices:
    """Sent only if a fingerprint has the part "choices". Reply: `ChoicesListed`."""

    SCHEMA = "ListChoices:"


@dataclass(frozen=True, eq=False)
class Choice:
    """A variable and its catalogue, in the discipline's units."""

    discipline: str
    shared: bool
    variable: Quantity
    catalogue: Catalogue

    SCHEMA = "Choice: discipline shared variable catalogue"


@dataclass(frozen=True, eq=False)
class ChoicesListed:
    choices: tuple[Choice, ...]  # the shared ones, and the local ones that are offered
    hiding: tuple[str, ...]  # the disciplines that have others

    SCHEMA = "ChoicesListed: choices hiding"


@dataclass(frozen=True, eq=False)
class Locate:
    """Where do the hidden choices of a kept design stand? Reply: `Located`."""

    design: str
    handles: tuple[Edit, ...]  # under which it was found

    SCHEMA = "Locate: design handles"


@dataclass(frozen=True)
class Split:
    """An entry that has several values left, and so can be branched on."""

    discipline: str | None  # None unless it is hidden
    entry: int  # among the discipline's hidden entries, or among all that are not hidden
    fraction: float  # of the way from the value below to the one above. 0 or 1 on a value

    SCHEMA = "Split: discipline entry fraction"


@dataclass(frozen=True, eq=False)
class Located:
    splits: tuple[Split, ...]  # each fraction is 0, 1 or the middle of its quarter
    strays: tuple[str, ...]  # the disciplines with an entry that is not exactly in its catalogue

    SCHEMA = "Located: splits strays"


@dataclass(frozen=True, eq=False)
class Settle:
    """Until the next case, your local results are those of this kept design. Reply: `Settled`."""

    design: str | None  # None if the search has found none

    SCHEMA = "Settle: design"


@dataclass(frozen=True, eq=False)
class Settled:
    lost: bool  # whether this worker was started apart, and has not kept the design

    SCHEMA = "Settled: lost"


MESSAGES = (ListChoices, ChoicesListed, Locate, Located, Settle, Settled)
