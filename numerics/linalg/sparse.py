"""Arrays with a batch axis, and sparse matrices whose pattern a whole batch shares.

The batch axis is the last. An array of shape (n, lanes) has one column, or *lane*, per discipline.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coopt.records import record

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


class Scatter:
    """Sums the entries of an array into `size` slots: `out[index[k]] += values[k]`."""

    def __init__(self, index: Indices, size: int) -> None:
        self.index = index
        self.size = size

    def __call__(self, values: Floats) -> Floats:
        lanes = values.shape[1]
        places = (
            self.index if lanes == 1 else (lanes * self.index[:, None] + np.arange(lanes)).ravel()
        )
        sums = np.bincount(places, values.ravel(), self.size * lanes)
        return sums.astype(np.float64, copy=False).reshape(self.size, lanes)


class Picks(NamedTuple):
    """For each entry of a new matrix: an entry of another, and the places of its two factors."""

    entries: Indices
    left: Indices
    right: Indices


@record
class Pattern:
    """A sparsity pattern in coordinate (COO) form, in any order. Duplicate entries are summed.

    A symmetric matrix lists each off-diagonal position once, in either triangle. Index maps are
    cached by the identity of a pattern, so reuse the same object until the pattern has to grow.
    """

    shape: tuple[int, int]
    rows: Indices
    columns: Indices

    @cached_property
    def by_row(self) -> Scatter:
        return Scatter(self.rows, self.shape[0])

    @cached_property
    def by_column(self) -> Scatter:
        return Scatter(self.columns, self.shape[1])

    @cached_property
    def off_diagonal(self) -> Floats:
        return np.where(self.rows == self.columns, 0.0, 1.0)[:, None]


@record
class Sparse:
    """One matrix for each lane: `values` has the shape (entries, lanes)."""

    pattern: Pattern
    values: Floats

    def times(self, vector: Floats) -> Floats:
        return self.pattern.by_row(self.entries_times(vector))

    def transposed_times(self, vector: Floats) -> Floats:
        return self.pattern.by_column(self.values * vector[self.pattern.rows])

    def entries_times(self, vector: Floats) -> Floats:
        """The product's terms A[i, j]·vector[j] before they are summed, one for each entry."""
        return self.values * vector.take(self.pattern.columns, axis=0)

    def term_sizes(self, vector: Floats) -> Floats:
        """|A|·|vector|: the summed magnitudes of each row's terms."""
        return self.pattern.by_row(np.abs(self.entries_times(vector)))

    def column_terms(self, vector: Floats) -> Floats:
        """|A|ᵀ·|vector|."""
        return self.pattern.by_column(np.abs(self.values * vector[self.pattern.rows]))

    def picked(self, picks: Picks, left: Floats, right: Floats) -> Floats:
        factors = left.take(picks.left, axis=0) * right.take(picks.right, axis=0)
        return factors * self.values.take(picks.entries, axis=0)

    def symmetric_times(self, vector: Floats) -> Floats:
        """Multiply by the symmetric matrix of which this is one triangle."""
        mirrored = Sparse(self.pattern, self.values * self.pattern.off_diagonal)
        return self.times(vector) + mirrored.transposed_times(vector)

    def row_norms(self) -> Floats:
        return np.sqrt(self.pattern.by_row(self.values * self.values))


def dense(matrix: Sparse, lane: int = 0) -> Floats:
    """One lane's matrix, as a dense array."""
    pattern, (height, width) = matrix.pattern, matrix.pattern.shape
    places = pattern.rows * width + pattern.columns
    whole = np.bincount(places, matrix.values[:, lane], height * width)
    return whole.astype(np.float64, copy=False).reshape(height, width)
