"""A result's `evaluations` and `timing`, which go on from those of the run's earlier calls."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from coopt.coordinator.result import Result
from coopt.protocol.conversation import Collected
from coopt.protocol.counts import Amounts, Counts, added, calls_in
from coopt.protocol.declarations import Declaration
from coopt.protocol.text import listed


class Costs:
    """This call `began` at that `time.perf_counter`, before its workers started."""

    def __init__(self, began: float, earlier_bytes: int = 0) -> None:
        self.earlier_bytes = earlier_bytes  # the traffic of the team's other runs
        self._seconds: Amounts = {"setup": 0.0, "solve": 0.0}
        self._phase, self._since = "setup", began
        self._carried: dict[str, Amounts] = {}  # what no worker has counted: see `counts_in`
        self._workers: dict[str, Amounts] = {}
        self._disciplines: dict[str, Amounts] = {}

    @property
    def seconds(self) -> float:
        return sum(self._seconds.values()) + time.perf_counter() - self._since

    def enter(self, phase: str) -> None:
        """`phase` is "setup" or "solve"."""
        since, self._since = self._since, time.perf_counter()
        self._seconds[self._phase] += self._since - since
        self._phase = phase

    def resume(self, earlier: Counts) -> None:
        self._seconds = added(self._seconds, earlier.seconds)
        self._carried = earlier.disciplines

    def counts(self) -> Counts:
        """For the next call's `resume`."""
        self.enter(self._phase)
        return Counts(dict(self._seconds), self._carried)

    def hear(
        self, members: Sequence[tuple[Declaration, ...]], replies: Sequence[Collected | None]
    ) -> None:
        for member, reply in zip(members, replies, strict=True):
            if reply is not None:
                self._workers[listed([d.name for d in member])] = reply.seconds
                for report in reply.reports:
                    amounts = {**report.evaluations, "seconds": report.seconds}
                    self._disciplines[report.discipline] = amounts

    def add_to(self, result: Result, stored: Mapping[str, Amounts]) -> None:
        """`stored` stands in for the counts of a worker that could not be heard."""
        known, seconds = {**stored, **self._disciplines}, self.counts().seconds
        totals = {
            name: added(known.get(name, {}), self._carried.get(name, {}))
            for name in sorted({*known, *self._carried})
        }
        total = sum(seconds.values())
        workers: list[dict[str, Any]] = [
            {"disciplines": names, **own, "waiting": max(total - sum(own.values()), 0.0)}
            for names, own in self._workers.items()
        ]
        result.evaluations = {name: calls_in(own) for name, own in totals.items()}
        in_user_code = {name: float(own.get("seconds", 0)) for name, own in totals.items()}
        result.timing = {"total": total, **seconds, "workers": workers, "disciplines": in_user_code}
        if best := result.best:
            best.evaluations, best.timing = result.evaluations, result.timing


def counts_in(result: Result) -> Counts:
    """A folder of version 1 has no counts but its result's. The coordinator carries those."""
    seconds, own = result.timing, result.timing.get("disciplines", {})
    return Counts(
        {phase: seconds.get(phase, 0.0) for phase in ("setup", "solve")},
        {
            name: {**calls, "seconds": own.get(name, 0.0)}
            for name, calls in result.evaluations.items()
        },
    )
