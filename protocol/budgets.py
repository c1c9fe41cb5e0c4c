"""The messages of a budget of runs or seconds. docs/messages.md describes them.

Like those of checkpoints, they are no rounds of the method, and are not counted as such.
"""

from collections.abc import Iterable

from coopt.records import record

# What a worker that knows no budget hears in place of its statuses.
FIRST_STATUSES = {"evaluation_limit": "iteration_limit", "time_limit": "iteration_limit"}


@record
class Allow:
    """Begin no run beyond these limits, until the next `Allow` or `Recall`. Reply: `Spent`."""

    account: str | None  # under which the runs are counted. None lifts the budget
    spent: dict[str, int]  # by discipline: the least that it has on that account
    caps: dict[str, int]  # and the most that it may have
    seconds: float | None  # from now

    SCHEMA = "Allow: account spent caps seconds"


@record
class Mark:
    """Remember the last accepted iterate, for `Project` and `StandAtMark`. Reply: `Spent`."""

    SCHEMA = "Mark:"


@record
class StandAtMark:
    """The run has ended: report the marked iterate as the last accepted one. Reply: `Spent`."""

    SCHEMA = "StandAtMark:"


@record
class Spent:
    runs: dict[str, int]  # of each discipline's function, on the account
    seconds: float  # in the disciplines' own code, in this run
    differenced: bool  # whether a Jacobian at the mark costs runs

    SCHEMA = "Spent: runs seconds differenced"


@record
class Exhausted:
    """Stands in for the reply to a request that needs a run which is not allowed."""

    discipline: str | None  # None if the time is up

    SCHEMA = "Exhausted: discipline"


@record
class Project:
    """Set the method aside, and begin to make the mark feasible. Reply: `Projecting`."""

    SCHEMA = "Project:"


@record
class Projecting:
    has_step: bool  # whether the method's next step is known

    SCHEMA = "Projecting: has_step"


@record
class EndProjection:
    """Take the method up again. Reply: `Spent`."""

    best: bool  # whether the last point is the best feasible one so far, as with `KeepBest`

    SCHEMA = "EndProjection: best"


@record
class StoreBest:
    """As `CollectBest` in mid-run, and store your part under `id`. Reply: `Collected`."""

    id: str

    SCHEMA = "StoreBest: id"


MESSAGES = (
    StoreBest,
    Allow,
    Mark,
    StandAtMark,
    Spent,
    Exhausted,
    Project,
    Projecting,
    EndProjection,
)


class BudgetSpent(Exception):
    """No further run may begin. It is no failed evaluation: no shorter step is tried."""

    def __init__(self, discipline: str | None) -> None:
        super().__init__(f"{discipline} has no run left" if discipline else "the time is up")
        self.discipline = discipline


def check_exhausted(replies: Iterable[object]) -> None:
    for reply in replies:
        if isinstance(reply, Exhausted):
            raise BudgetSpent(reply.discipline)
