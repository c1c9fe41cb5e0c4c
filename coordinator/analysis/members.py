"""The disciplines of one cycle, what is asked of them, and the units of their couplings."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from coopt.coordinator.analysis.response import Response
from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.records import record

# An entry is measured against no less than this share of its array's largest, and than the second
# share of that array's first value, so that a zero can agree.
SHARE_OF_ARRAY, SHARE_OF_FIRST = 1e-2, 1e-6


@dataclass(eq=False)
class Member:
    """A discipline. Its `reads` and `writes` are places among the cycle's couplings."""

    name: str
    reads: Indices
    writes: Indices
    lower: Floats  # within which it may be called
    upper: Floats
    response: Response | None = None
    current: bool = False  # whether its latest run had today's values of its other inputs
    noise: float = 0.0  # relative, in its couplings
    failure: str = ""  # why it could not be run where it was last wanted
    differentiable: bool = True  # until its worker sends no Jacobian
    wants_jacobian: bool = True

    @property
    def latest(self) -> Response:
        assert self.response is not None
        return self.response

    def inputs_for(self, couplings: Floats) -> Floats:
        return np.asarray(np.clip(couplings[self.reads], self.lower, self.upper))

    def distance(self, couplings: Floats, unit: Floats) -> Floats:
        """Of each input of its latest run from these couplings, relative to the larger."""
        inputs = self.latest.inputs
        size = np.maximum(unit[self.reads], np.abs(inputs))
        return np.asarray(np.abs(couplings[self.reads] - inputs) / size)


@record
class Wanted:
    """What a cycle needs next. A `gap` asks for nothing: it tells how a sweep has ended."""

    runs: Mapping[Member, Floats] = field(default_factory=dict)
    jacobians: Sequence[Member] = ()
    gap: float | None = None


Value = TypeVar("Value")
Steps = Generator[Wanted, Mapping[Member, Floats], Value]  # a member with no answer is left out


class Units:
    """`scale` is by the couplings' entries, NaN if not declared. `sizes` are of their arrays."""

    def __init__(self, scale: Floats, sizes: Sequence[int]) -> None:
        self._scale, self._sizes = scale, np.array(sizes, np.int64)
        self._firsts = np.cumsum(self._sizes) - self._sizes
        self._floor = np.zeros(len(scale))

    def note(self, couplings: Floats, computed: Indices) -> None:
        """Keep the first magnitudes other than zero, of the entries that have been `computed`."""
        if not (floor := self._floor[computed]).all():
            new = SHARE_OF_FIRST * self._largest(couplings)[computed]
            self._floor[computed] = np.where(floor > 0, floor, new)

    def of_errors(self, couplings: Floats) -> Floats:
        return self._unit(couplings, SHARE_OF_ARRAY)

    def of_moves(self, couplings: Floats) -> Floats:
        """An array's entries share one unit, which keeps the angles between moves of a field."""
        return self._unit(couplings, 1.0)

    def _unit(self, couplings: Floats, share: float) -> Floats:
        least = np.maximum(share * self._largest(couplings), self._floor)
        unit = np.maximum(np.abs(couplings), np.where(np.isnan(self._scale), least, self._scale))
        return np.where(unit > 0, unit, 1.0)

    def _largest(self, values: Floats) -> Floats:
        """For each entry, the magnitude of its array."""
        if not len(values):
            return values
        return np.repeat(np.maximum.reduceat(np.abs(values), self._firsts), self._sizes)
