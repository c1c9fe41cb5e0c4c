"""Compressed evaluation of a sparse matrix by column colouring, with a pattern that is learnt.

Columns that share no row are summed into one matrix-vector product (Curtis, Powell and Reid, "On
the estimation of sparse Jacobian matrices"). One more product, with a random vector, shows whether
a nonzero has appeared outside the known pattern. Only then is the full matrix computed, and the
pattern extended.
"""

from collections.abc import Callable, Sequence

import numpy as np

from coopt.discipline_worker.derivatives.colouring import greedy_colours
from coopt.numerics.linalg.sparse import Floats, Indices, Pattern, Sparse

Product = Callable[[Floats], Floats]  # from (SEEDS, columns) to (SEEDS, rows)

# The number of seed vectors in each product. It is fixed, so that the product is compiled once.
SEEDS = 16
# Up to this many columns, the full matrix costs little more than the compressed one.
SMALL = 2 * SEEDS
# A row with more entries than this would need as many colours, so it is taken from one product with
# the transpose.
DENSE_ROW = 4 * SEEDS
# The check's tolerance, relative to the row's terms. A smaller missing entry is lost in rounding.
CHECK_TOLERANCE = 1e-11


class CompressedMatrix:
    def __init__(self, shape: tuple[int, int], symmetric: bool) -> None:
        self._shape = shape
        self._symmetric = symmetric
        self._probe = np.random.default_rng(0).uniform(1, 2, shape[1])
        self._adopt(np.arange(shape[0] * shape[1] if shape[1] <= SMALL else 0))

    def evaluate(self, lanes: Sequence[tuple[Product, Product]]) -> Sparse:
        """Each lane's matrix (a triangle if symmetric), from products with it and its transpose."""
        columns = []
        for lane, (product, transposed) in enumerate(lanes):
            probed = _products(product, self._probe[None])[0]
            if self._shape[1] > SMALL and not np.isfinite(probed).all():
                return self._not_finite(probed, lane, len(lanes))
            entries = self._entries(product, transposed)
            if not self._explains(entries, probed) and self._grow(product):
                return self.evaluate(lanes)
            columns.append(entries[self._listed])
        return Sparse(self._pattern, np.stack(columns, 1))

    def _adopt(self, places: Indices) -> None:
        self._places = places
        rows, columns = np.divmod(places, max(1, self._shape[1]))
        self._whole = Pattern(self._shape, rows, columns)
        self._listed = np.flatnonzero((rows >= columns) | (not self._symmetric))
        self._pattern = Pattern(self._shape, rows[self._listed], columns[self._listed])
        dense = np.bincount(rows, minlength=self._shape[0]) > DENSE_ROW
        self._dense_rows, self._in_dense = np.flatnonzero(dense), dense[rows]
        sparse = ~self._in_dense
        self._colours = greedy_colours(rows[sparse], columns[sparse], self._shape)

    def _entries(self, product: Product, transposed: Product) -> Floats:
        rows, columns, dense = self._whole.rows, self._whole.columns, self._in_dense
        seeds = self._colours == np.arange(self._colours.max(initial=0) + 1)[:, None]
        entries = _products(product, seeds.astype(np.float64))[self._colours[columns], rows]
        if len(self._dense_rows):
            units = np.arange(self._shape[0]) == self._dense_rows[:, None]
            whole_rows = _products(transposed, units.astype(np.float64))
            which = np.searchsorted(self._dense_rows, rows[dense])
            entries[dense] = whole_rows[which, columns[dense]]
        return entries

    def _explains(self, entries: Floats, probed: Floats) -> bool:
        if len(entries) == self._shape[0] * self._shape[1]:
            return True
        terms = (entries * self._probe[self._whole.columns])[:, None]
        total, size = (self._whole.by_row(t)[:, 0] for t in (terms, abs(terms)))
        return bool((abs(total - probed) <= CHECK_TOLERANCE * size).all())

    def _grow(self, product: Product) -> bool:
        count = self._shape[1]
        found = [self._places]
        for first in range(0, count, SEEDS):
            columns, rows = np.nonzero(product(np.eye(SEEDS, count, first)))
            rows, columns = (index[first + columns < count] for index in (rows, first + columns))
            found.append(rows * count + columns)
            if self._symmetric:
                found.append(columns * count + rows)
        places = np.unique(np.concatenate(found))
        if len(places) == len(self._places):
            return False
        self._adopt(places)
        return True

    def _not_finite(self, probed: Floats, lane: int, lanes: int) -> Sparse:
        """A placeholder matrix whose NaNs mark the row and the lane that are not finite."""
        count = self._shape[1]
        values = np.zeros((count, lanes))
        values[:, lane] = np.nan
        row = np.flatnonzero(~np.isfinite(probed))[0]
        return Sparse(Pattern(self._shape, np.full(count, row), np.arange(count)), values)


def _products(product: Product, vectors: Floats) -> Floats:
    padded = np.pad(vectors, ((0, -len(vectors) % SEEDS), (0, 0)))
    return np.concatenate([product(part) for part in np.split(padded, len(padded) // SEEDS)])
