"""Sparse matrix-vector products for a batch, each in one pass over memory."""

from typing import Any

import numpy as np

from coopt.numerics.batched.lanes import VectorKernel, fabs, fma, plain, read, write
from coopt.numerics.compiler.parts import WIDTH
from coopt.numerics.linalg.sparse import Floats, Indices, Picks, Sparse

# How a product takes its terms. The last ignores the vector.
SIGNED, ABSOLUTE, SQUARED = range(3)


class VectorSparse(Sparse):
    def times(self, vector: Floats) -> Floats:
        return self._product(0, vector, SIGNED)

    def transposed_times(self, vector: Floats) -> Floats:
        return self._product(1, vector, SIGNED)

    def term_sizes(self, vector: Floats) -> Floats:
        return self._product(0, vector, ABSOLUTE)

    def column_terms(self, vector: Floats) -> Floats:
        return self._product(1, vector, ABSOLUTE)

    def row_norms(self) -> Floats:
        return np.sqrt(self._product(0, self.values, SQUARED))

    def picked(self, picks: Picks, left: Floats, right: Floats) -> Floats:
        out = np.empty((len(picks.entries), left.shape[1]))
        _pick[out.shape[1]](picks, plain(self.values), plain(left), plain(right), out)
        return out

    def _product(self, axis: int, vector: Floats, how: int) -> Floats:
        pattern, lanes = self.pattern, vector.shape[1]
        places: tuple[Indices, ...] = (pattern.rows, pattern.columns)
        sums = np.zeros((pattern.shape[axis], lanes))
        _add[lanes](places[axis], places[1 - axis], plain(self.values), plain(vector), how, sums)
        return sums


@VectorKernel
def _add(targets: Any, sources: Any, values: Any, vector: Any, how: int, out: Any) -> None:
    for entry in range(len(targets)):
        for lane in range(0, values.shape[1], WIDTH):
            value = other = read(values, entry, lane)
            if how != SQUARED:
                other = read(vector, sources[entry], lane)
            if how == ABSOLUTE:
                value, other = fabs(value), fabs(other)
            write(out, targets[entry], lane, fma(value, other, read(out, targets[entry], lane)))


@VectorKernel
def _pick(picks: Any, values: Any, left: Any, right: Any, out: Any) -> None:
    for k in range(len(out)):
        for lane in range(0, out.shape[1], WIDTH):
            factor = read(left, picks.left[k], lane) * read(right, picks.right[k], lane)
            write(out, k, lane, factor * read(values, picks.entries[k], lane))
