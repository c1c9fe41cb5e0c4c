"""A matrix as a list of entries, and the one pattern that a series of such matrices shares."""

from collections.abc import Iterable

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices, Mask, Pattern, Sparse
from coopt.records import record

# Up to this many places, a full pattern costs less than rebuilding index maps as it grows.
FULL_PATTERN_PLACES = 4096


@record
class Entries:
    """Entries at one place add up."""

    rows: Indices
    columns: Indices
    values: Floats

    @classmethod
    def joined(cls, parts: Iterable["Entries"]) -> "Entries":
        listed = [cls(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)), *parts]
        return cls(
            np.concatenate([part.rows for part in listed]),
            np.concatenate([part.columns for part in listed]),
            np.concatenate([part.values for part in listed]),
        )

    def where(self, keep: Mask) -> "Entries":
        return Entries(self.rows[keep], self.columns[keep], self.values[keep])

    def shifted(self, row: int, column: int) -> "Entries":
        return Entries(self.rows + row, self.columns + column, self.values)

    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values)

    def times(self, vector: Floats, rows: int) -> Floats:
        return np.bincount(self.rows, self.values * vector[self.columns], rows).astype(np.float64)

    def absolute(self) -> "Entries":
        return Entries(self.rows, self.columns, np.abs(self.values))


def largest_by(index: Indices, values: Floats, size: int) -> Floats:
    """For each of `size` slots, the largest of the values with its index, and at least 0."""
    largest = np.zeros(size)
    np.maximum.at(largest, index, values)
    return largest


class GrowingPattern:
    """The union of all places seen so far. It stays the same object until it has to grow."""

    def __init__(self, shape: tuple[int, int], *, triangle: bool = False) -> None:
        self._shape = shape
        count = shape[0] * shape[1]
        places = np.arange(count if count <= FULL_PATTERN_PLACES else 0)
        self._adopt(places[places // shape[1] >= places % shape[1]] if triangle else places)

    def _adopt(self, places: Indices) -> None:
        self._places = places
        self.pattern = Pattern(self._shape, *np.divmod(places, max(self._shape[1], 1)))

    def include(self, rows: Indices, columns: Indices) -> Indices:
        """Grow to hold these places, and return where each lies in the pattern."""
        places = rows * self._shape[1] + columns
        at = np.searchsorted(self._places, places)
        if len(places) and (at.max() == len(self._places) or (self._places[at] != places).any()):
            self._adopt(np.union1d(self._places, places))
            at = np.searchsorted(self._places, places)
        return at

    def matrix(self, entries: Entries) -> Sparse:
        at = self.include(entries.rows, entries.columns)
        values = np.bincount(at, entries.values, len(self._places))
        return Sparse(self.pattern, values.astype(np.float64, copy=False)[:, None])
