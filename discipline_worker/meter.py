"""Counts each run of a discipline's function before it begins, and refuses one beyond a budget."""

import math
import threading
import time
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path

from coopt.discipline_worker.tally import Tally, tallied
from coopt.protocol.budgets import Allow, BudgetSpent

# That of the worker which is answering a request. So no evaluator can be made that passes it by.
current: ContextVar["Meter | None"] = ContextVar("meter", default=None)


class Meter:
    """Of one `account`, which has at least these `runs`. Several threads may charge it at once.

    `folder` is the worker's own, if it has one.
    """

    def __init__(self, account: str, runs: Mapping[str, int], folder: Path | None) -> None:
        stored = tallied(folder.parent, account) if folder else {}
        self.account = account
        self.runs = {name: max(count, stored.get(name, 0)) for name, count in runs.items()}
        self._tally = Tally(folder, account, self.runs) if folder else None
        self._caps: Mapping[str, int] = {}
        self._deadline = math.inf
        self._lock = threading.Lock()

    def allow(self, request: Allow) -> None:
        self._caps = request.caps
        self._deadline = math.inf if request.seconds is None else time.monotonic() + request.seconds
        self.runs |= {n: max(count, request.spent.get(n, 0)) for n, count in self.runs.items()}

    def charge(self, names: Sequence[str]) -> None:
        with self._lock:
            for name in names:
                if self.runs[name] >= self._caps.get(name, math.inf):
                    raise BudgetSpent(name)
            if time.monotonic() >= self._deadline:
                raise BudgetSpent(None)
            for name in names:
                self.runs[name] += 1
            if self._tally:
                self._tally.note(names, self.runs)

    def close(self) -> None:
        if self._tally:
            self._tally.close()


def charge(names: Sequence[str]) -> None:
    """Call before these disciplines' functions run. If it raises, none is charged."""
    if meter := current.get():
        meter.charge(names)
