"""A worker's count of evaluations and seconds, over every set-up and resume of one run."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from coopt.discipline_worker.evaluator import Evaluator
from coopt.protocol.counts import Amounts, Counts, added


class Ledger:
    """Evaluators count from their own making. Each total is such a count plus an offset."""

    def __init__(self) -> None:
        self._offsets: dict[str, Amounts] = {}
        self._evaluators: Sequence[Evaluator] = ()
        self._seconds = dict.fromkeys(("setup", "user_code", "linear_algebra"), 0.0)
        self._purpose = "setup"
        self._users_seconds = 0.0  # that the evaluators had counted at the last `_settle`

    def follow(self, evaluators: Sequence[Evaluator]) -> None:
        """Go on from the totals so far with these evaluators, which may be new or not."""
        totals = self.counts()
        self._evaluators = evaluators
        self.resume(totals)

    def resume(self, counts: Counts) -> None:
        """Make these the totals."""
        self._offsets = dict(counts.disciplines)
        for name, calls in self._calls().items():
            self._offsets[name] = added(self._offsets.get(name, {}), calls, sign=-1)
        self._seconds = {key: float(counts.seconds.get(key, 0)) for key in self._seconds}
        self._users_seconds = self._users_seconds_now()

    @contextmanager
    def timing(self, purpose: str) -> Iterator[None]:
        """`purpose` is "setup" or "linear_algebra". Time in the user's code is taken out later."""
        if purpose != self._purpose:
            self._settle()
        self._purpose, began = purpose, time.perf_counter()
        try:
            yield
        finally:
            self._seconds[purpose] += time.perf_counter() - began

    def counts(self) -> Counts:
        self._settle()
        calls = self._calls()
        totals = {name: added(calls.get(name, {}), at) for name, at in self._offsets.items()}
        return Counts({key: max(own, 0.0) for key, own in self._seconds.items()}, totals)

    def _settle(self) -> None:
        before, self._users_seconds = self._users_seconds, self._users_seconds_now()
        self._seconds["user_code"] += self._users_seconds - before
        self._seconds[self._purpose] -= self._users_seconds - before

    def _calls(self) -> dict[str, Amounts]:
        return {
            discipline.name: {
                "function": calls.function,
                "jacobian": calls.jacobian,
                "hessian": calls.hessian,
                "seconds": calls.seconds,
                **({"vjp": calls.vjp} if discipline.vjp else {}),
            }
            for evaluator in self._evaluators
            for discipline, calls in zip(evaluator.disciplines, evaluator.calls(), strict=True)
        }

    def _users_seconds_now(self) -> float:
        return sum(calls.seconds for evaluator in self._evaluators for calls in evaluator.calls())
