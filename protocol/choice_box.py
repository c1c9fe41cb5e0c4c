"""The values that each entry of some choices has left, at one node of the search."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from coopt.protocol.cases import Edit
from coopt.protocol.choices import Choice, Split
from coopt.protocol.declarations import Floats
from coopt.records import record

# An entry stands on a value if it is within this fraction of the way to the next. A barrier keeps
# it a little off a bound. The search tests such a design, so this costs no accuracy.
WHOLE = 1e-4


@record
class Box:
    """`first` and `last` are ranks in the catalogues. Arrays hold the choices' entries in turn."""

    choices: Sequence[Choice]
    first: Floats
    last: Floats

    @classmethod
    def of(cls, choices: Sequence[Choice]) -> Self:
        ranks = (c.catalogue.ranks(c.variable.lower, c.variable.upper) for c in choices)
        return cls(choices, *np.hstack([np.zeros((2, 0)), *map(np.array, ranks)]))

    @property
    def has_room(self) -> bool:
        """Whether any entry has several values left."""
        return bool((self.first < self.last).any())

    def splits(self, values: Floats, discipline: str | None = None) -> list[Split]:
        positions = self._positions(values)
        fractions = positions - self._below(positions)
        whole = np.abs(fractions - np.round(fractions)) <= WHOLE
        fractions = np.where(whole, np.round(fractions), fractions)
        free = np.flatnonzero(self.first < self.last).tolist()
        return [Split(discipline, entry, float(fractions[entry])) for entry in free]

    def moved(self, move: str | None, entry: int | None, values: Floats) -> "Box":
        """After a `Move` from a design that has these `values`."""
        positions = self._positions(values)
        if move == "nearest":
            return replace(self, first=np.round(positions), last=np.round(positions))
        first, last, below = self.first.copy(), self.last.copy(), self._below(positions)
        if move == "down":
            last[entry] = below[entry]
        else:
            first[entry] = below[entry] + 1
        return replace(self, first=first, last=last)

    def edits(self) -> list[Edit]:
        """The bounds of the node's relaxation. A rounding never takes them past the variable's."""
        edits = []
        for choice, at in self._places():
            own, who = choice.variable, None if choice.shared else choice.discipline
            lower, upper = (
                np.clip(choice.catalogue.at(ranks[at]) + 0.0, own.lower, own.upper)
                for ranks in (self.first, self.last)
            )
            edits.append(Edit(who, "variable", own.name, None, lower, upper))
        return edits

    def strays(self, values: Floats) -> Iterator[tuple[Choice, int, float]]:
        """Each entry that is not in its catalogue: its choice, its index there, and its value."""
        for choice, at in self._places():
            for k in np.flatnonzero(~choice.catalogue.holds(values[at])).tolist():
                yield choice, k, float(values[at][k])

    def _places(self) -> Iterator[tuple[Choice, slice]]:
        stop = 0
        for choice in self.choices:
            yield choice, slice(stop, stop := stop + choice.variable.size)

    def _positions(self, values: Floats) -> Floats:
        parts = (choice.catalogue.position(values[at]) for choice, at in self._places())
        return np.asarray(np.clip(np.concatenate([np.zeros(0), *parts]), self.first, self.last))

    def _below(self, positions: Floats) -> Floats:
        """The last rank of the lower branch. Either branch keeps a value."""
        return np.asarray(np.minimum(np.floor(positions + WHOLE), self.last - 1))
