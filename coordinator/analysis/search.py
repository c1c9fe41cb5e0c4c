"""The course of an analysis: the couplings first, and then any free variables."""

from collections.abc import Callable, Generator, Iterator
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
        if not held.reached or not self.couplings.have_answers:
            return
        if self.couplings.agreed and is_small(held):
            self.trimmed = yield from _watched(Trim(held, self.couplings).steps(), self.iterate)
            if self.trimmed or held.surplus < 0:
                return
        values = self.couplings.values
        guessed = np.isnan(values) | (held.is_coupling & (not self.couplings.agreed))
        general = General(held, np.where(guessed, held.start, values))
        solved = yield from _watched(general.steps(), lambda e: Iterate(general.values, np.nan, e))
        self.couplings = Couplings(held, general.values)
        yield from map(self.iterate, self.couplings.settle())
        self.trimmed = solved

    def iterate(self, error: float) -> Iterate:
        return Iterate(self.couplings.values, self.couplings.objective, error)


def _watched(
    steps: Generator[float, None, bool], iterate: Callable[[float], Iterate]
) -> Generator[Iterate, None, bool]:
    while True:
        try:
            error = next(steps)
        except StopIteration as end:
            return bool(end.value)
        yield iterate(error)
