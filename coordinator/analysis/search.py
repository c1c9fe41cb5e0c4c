"""The course of an analysis: the cycles' own iteration first, and the general solver after it."""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from coopt.coordinator.analysis.couplings import Couplings
from coopt.coordinator.analysis.general import General
from coopt.coordinator.analysis.holding import Held
from coopt.coordinator.analysis.trim import Trim, is_small
from coopt.numerics.linalg.sparse import Floats


class Iterate(NamedTuple):
    values: Floats  # of the shared entries
    objective: float
    error: float


class Search:
    """`trimmed` says that the free variables are known to meet their equalities."""

    def __init__(self, held: Held) -> None:
        self._held, self.couplings = held, Couplings(held, held.start)
        self.trimmed = False

    def iterates(self) -> Iterator[Iterate]:
        """All but the last, which is where the `couplings` stand at the end."""
        held = self._held
        yield from map(self.iterate, self.couplings.settle())
        if held.reached and self.couplings.agreed and is_small(held):
            steps = Trim(held, self.couplings).steps()
            self.trimmed = yield from self._watched(steps)
        if self._needs_general_solver():
            general = General(held, self._start())
            solved = yield from self._watched(general.steps(), general)
            self.couplings = Couplings(
                held, general.values if solved or held.reached else held.start
            )
            yield from map(self.iterate, self.couplings.settle())
            self.trimmed = solved and bool(held.reached)

    def iterate(self, error: float) -> Iterate:
        return Iterate(self.couplings.values, self.couplings.objective, error)

    def _watched(
        self, steps: Generator[float, None, bool], general: General | None = None
    ) -> Generator[Iterate, None, bool]:
        while True:
            try:
                error = next(steps)
            except StopIteration as end:
                return bool(end.value)
            yield Iterate(general.values, np.nan, error) if general else self.iterate(error)

    def _needs_general_solver(self) -> bool:
        """It cannot help a discipline that has had no answer, nor one whose bound is in the way."""
        couplings = self.couplings
        faulty = [
            cycle for cycle, agreement in couplings.agreements.items() if not agreement.agreed
        ]
        if not all(member.response for cycle in faulty for member in cycle.members):
            return False
        if self._held.reached:
            return not self.trimmed
        return bool(faulty) and not couplings.overshoots

    def _start(self) -> Floats:
        values = self.couplings.values
        return np.where(np.isnan(values), self._held.start, values)
