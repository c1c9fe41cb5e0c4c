"""Further messages: to examine the start, and for the verdict on a design.

docs/messages.md describes them.
"""

from coopt.protocol.declarations import Floats
from coopt.records import record


@record
class Examine:
    """What the start shows of the model's structure, after `Place`. Reply: `Examined`."""

    spans: bool  # whether to look for variables that lie far from zero

    SCHEMA = "Examine: spans"


@record
class Examined:
    """The vectors are by the free shared entries."""

    failure: str  # why a restart cannot be evaluated at its start, or empty
    linear: bool  # whether every output is
    pinned: Floats  # positive where equalities pin the entry to a bound
    sharpness: Floats  # 1 over the span of an entry that lies far from zero, and else 0
    far: bool  # whether a local variable does
    small: Floats  # the magnitude of a coupling that is computed far below its scale, and else 0

    SCHEMA = "Examined: failure linear pinned sharpness far small"


@record
class MoveOrigin:
    """Have the next `Place` scale variables from other origins than zero. Reply: `Noted`."""

    origin: Floats  # by the shared entries

    SCHEMA = "MoveOrigin: origin"


@record
class Inspect:
    """Look for what the verdict cannot vouch for, after `SizeUp`. Reply: `Inspected`."""

    kinks: bool  # whether to spend a run on them

    SCHEMA = "Inspect: kinks"


@record
class Inspected:
    kinked: tuple[str, ...]  # disciplines
    idle: dict[str, tuple[str, ...]]  # local variables with no effect. No names from a worker apart
    effect: Floats  # by the free shared entries: 0 if no output has shown a slope

    SCHEMA = "Inspected: kinked idle effect"


@record
class KeepBest:
    """The last accepted iterate is the best feasible one so far. Reply: `Noted`."""

    SCHEMA = "KeepBest:"


@record
class CollectBest:
    """As `Collect`, of that iterate. Reply: `Collected`."""

    SCHEMA = "CollectBest:"


@record
class ListViolations:
    """Of the last accepted iterate. Reply: `ViolationsListed`."""

    level: float  # the scaled violation that is allowed

    SCHEMA = "ListViolations: level"


@record
class Violation:
    """A worker started apart gives only its `discipline`, and an `excess` of 0."""

    discipline: str | None  # None for a link
    name: str | None
    entry: tuple[int, ...] | None
    value: float | None
    limit: float | None
    excess: float  # scaled, to rank by

    SCHEMA = "Violation: discipline name entry value limit excess"


@record
class ViolationsListed:
    violations: tuple[Violation, ...]

    SCHEMA = "ViolationsListed: violations"


@record
class Suspect:
    """Look for local variables that the steps may have left untested. Reply: `Suspected`."""

    flat: float  # a slope up to this is no sign that a bound holds a variable

    SCHEMA = "Suspect: flat"


@record
class Suspected:
    """The vectors are by the free shared entries, and summed over the worker's disciplines."""

    found: bool
    freedom: int  # the local variables that no bound holds, less the rows that hold them
    slope: Floats  # of the Lagrangian
    travel: Floats  # the length of the entry's path

    SCHEMA = "Suspected: found freedom slope travel"


@record
class Nudge:
    """Move the suspects' start, after `Review` with `restart`. Reply: `Noted`."""

    disciplines: tuple[str, ...]  # those of which every local variable moves

    SCHEMA = "Nudge: disciplines"


@record
class KeepIncumbent:
    """Remember the last accepted iterate. Reply: `Noted`."""

    SCHEMA = "KeepIncumbent:"


@record
class RecallIncumbent:
    """Have the next `Prepare` go on from what was kept. Reply: `Noted`."""

    SCHEMA = "RecallIncumbent:"


@record
class Noted:
    round: int  # this one

    SCHEMA = "Noted: round"


MESSAGES = (
    Examine,
    Examined,
    MoveOrigin,
    Inspect,
    Inspected,
    KeepBest,
    CollectBest,
    ListViolations,
    ViolationsListed,
    Suspect,
    Suspected,
    Nudge,
    KeepIncumbent,
    RecallIncumbent,
    Noted,
)
