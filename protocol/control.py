"""The messages that every method shares: joining, checkpoints, failures and the end."""

from typing import Literal

from coopt.protocol.declarations import Declaration, Quantity
from coopt.protocol.errors import DisciplineError, ProblemError
from coopt.protocol.text import printable
from coopt.records import comparable


@comparable
class Hello:
    """A worker's first message on each connection. See capabilities.py for more on `instance`."""

    instance: str  # random for each process, so that a reconnection is told from a restart
    declarations: tuple[Declaration, ...]
    links: tuple[Quantity, ...]  # limits that its problem sets, beside those of the disciplines
    has_folder: bool
    outdated: str | None  # how its model differs from the one that its run folder was made for

    SCHEMA = "Hello: instance declarations links has_folder outdated"


@comparable
class Welcome:
    instance: str  # the coordinator's: another one numbers its requests anew

    SCHEMA = "Welcome: instance"


@comparable
class Refusal:
    reason: str

    SCHEMA = "Refusal: reason"


@comparable
class Probe:
    """Carries the number of an unanswered request. Its echo before the reply shows a loss."""

    SCHEMA = "Probe"


@comparable
class Failure:
    """Stands in for a reply."""

    kind: Literal["problem", "discipline", "interrupted"]
    discipline: str
    text: str

    SCHEMA = "Failure: kind discipline text"


@comparable
class FailedStart:
    """Stands in for the `Hello` of a launched worker that could not build its disciplines."""

    instance: str
    failure: Failure

    SCHEMA = "FailedStart: instance failure"


@comparable
class Log:
    """A record of a launched worker's logger."""

    level: int
    text: str

    SCHEMA = "Log: level text"


@comparable
class Checkpoint:
    """Keep your state under `name`, and forget all others but those in `keep`."""

    name: str
    keep: tuple[str, ...]

    SCHEMA = "Checkpoint: name keep"


@comparable
class Inventory:
    """Which checkpoints have you?"""

    SCHEMA = "Inventory"


@comparable
class Recall:
    """Go on, at the next set-up, from a checkpoint of `run`. With no name, begin the run."""

    run: str
    name: str | None

    SCHEMA = "Recall: run name"


@comparable
class Held:
    """The reply to `Checkpoint`, `Inventory` and `Recall`."""

    names: tuple[str, ...]

    SCHEMA = "Held: names"


@comparable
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
