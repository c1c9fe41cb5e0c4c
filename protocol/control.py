"""The messages that every method shares: joining, checkpoints, failures and the end."""

from dataclasses import dataclass
from typing import Literal

from coopt.protocol.declarations import Declaration, Quantity
from coopt.protocol.errors import DisciplineError, ProblemError
from coopt.protocol.text import printable


@dataclass(frozen=True)
class Hello:
    """A worker's first message on each connection. See capabilities.py for more on `instance`."""

    instance: str  # random for each process, so that a reconnection is told from a restart
    declarations: tuple[Declaration, ...]
    links: tuple[Quantity, ...]  # limits that its problem sets, beside those of the disciplines
    has_folder: bool
    outdated: str | None  # how its model differs from the one that its run folder was made for

    SCHEMA = "Hello: instance declarations links has_folder outdated"


@dataclass(frozen=True)
class Welcome:
    instance: str  # the coordinator's: another one numbers its requests anew

    SCHEMA = "Welcome: instance"


@dataclass(frozen=True)
class Refusal:
    reason: str

    SCHEMA = "Refusal: reason"


@dataclass(frozen=True)
class Probe:
    """Carries the number of an unanswered request. Its echo before the reply shows a loss."""

    SCHEMA = "Probe"


@dataclass(frozen=True)
class Failure:
    """Stands in for a reply."""

    kind: Literal["problem", "discipline", "interrupted"]
    discipline: str
    text: str

    SCHEMA = "Failure: kind discipline text"


@dataclass(frozen=True)
class FailedStart:
    """Stands in for the `Hello` of a launched worker that could not build its disciplines."""

    instance: str
    failure: Failure

    SCHEMA = "FailedStart: instance failure"


@dataclass(frozen=True)
class Log:
    """A record of a launched worker's logger."""

    level: int
    text: str

    SCHEMA = "Log: level text"


@dataclass(frozen=True)
class Checkpoint:
    """Keep your state under `name`, and forget all others but those in `keep`."""

    name: str
    keep: tuple[str, ...]

    SCHEMA = "Checkpoint: name keep"


@dataclass(frozen=True)
class Inventory:
    """Which checkpoints have you?"""

    SCHEMA = "Inventory"


@dataclass(frozen=True)
class Recall:
    """Go on, at the next set-up, from a checkpoint of `run`. With no name, begin the run."""

    run: str
    name: str | None

    SCHEMA = "Recall: run name"


@dataclass(frozen=True)
class Held:
    """The reply to `Checkpoint`, `Inventory` and `Recall`."""

    names: tuple[str, ...]

    SCHEMA = "Held: names"


@dataclass(frozen=True)
class Goodbye:
    """The run is over. The worker echoes this, and ends."""

    status: str
    message: str

    SCHEMA = "Goodbye: status message"


MESSAGES = (
    Hello,
    Welcome,
    Refusal,
    Probe,
    Failure,
    FailedStart,
    Log,
    Checkpoint,
    Inventory,
    Recall,
    Held,
    Goodbye,
)


def error_of(failure: Failure) -> BaseException:
    """The error that the worker met, to be raised again at the coordinator."""
    if failure.kind == "interrupted":
        return KeyboardInterrupt()
    if failure.kind == "problem":
        return ProblemError(printable(failure.text))
    return DisciplineError(printable(failure.text), failure.discipline)
