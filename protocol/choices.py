"""The messages of the search over choices. docs/messages.md describes them.

The coordinator branches on a choice that a worker keeps to itself by a *handle*: an `Edit` with the
role "choice", whose `name` is the id of a kept design, and whose `value` is a `Move`.
"""

from typing import Literal

from coopt.protocol.cases import Edit
from coopt.protocol.catalogues import Catalogue
from coopt.protocol.declarations import Quantity
from coopt.records import comparable, record

# Keep one entry below or above its place in a design, fix every entry at the value that is nearest
# in a design, or only bound every entry by its first and last value.
Move = Literal["down", "up", "nearest", "within"]
# A worker that lacks a handle's design fails with these words, after the discipline's name.
LOST = "has lost the designs of this search"


@record
class ListChoices:
    """Sent only if a fingerprint has the part "choices". Reply: `ChoicesListed`."""

    SCHEMA = "ListChoices:"


@record
class Choice:
    """A variable and its catalogue, in the discipline's units."""

    discipline: str
    shared: bool
    variable: Quantity
    catalogue: Catalogue

    SCHEMA = "Choice: discipline shared variable catalogue"


@record
class ChoicesListed:
    choices: tuple[Choice, ...]  # the shared ones, and the local ones that are offered
    hiding: tuple[str, ...]  # the disciplines that have others

    SCHEMA = "ChoicesListed: choices hiding"


@record
class Locate:
    """Where do the hidden choices of a kept design stand? Reply: `Located`."""

    design: str
    handles: tuple[Edit, ...]  # under which it was found

    SCHEMA = "Locate: design handles"


@comparable
class Split:
    """An entry that has several values left, and so can be branched on."""

    discipline: str | None  # None unless it is hidden
    entry: int  # among the discipline's hidden entries, or among all that are not hidden
    fraction: float  # of the way from the value below to the one above. 0 or 1 on a value

    SCHEMA = "Split: discipline entry fraction"


@record
class Located:
    splits: tuple[Split, ...]  # each fraction is 0, 1 or the middle of its quarter
    strays: tuple[str, ...]  # the disciplines with an entry that is not exactly in its catalogue

    SCHEMA = "Located: splits strays"


@record
class Settle:
    """Until the next case, your local results are those of this kept design. Reply: `Settled`."""

    design: str | None  # None if the search has found none

    SCHEMA = "Settle: design"


@record
class Settled:
    lost: bool  # whether this worker was started apart, and has not kept the design

    SCHEMA = "Settled: lost"


MESSAGES = (ListChoices, ChoicesListed, Locate, Located, Settle, Settled)
