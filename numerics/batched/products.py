"""Sparse matrix-vector products for a batch, each in one pass over memory."""

from typing import Any

import numpy as np

from coopt.numerics.batched.lanes import WIDTH, fabs, fma, kernel, plain, read, write
from coopt.numerics.linalg.sparse import Floats, Indices, Sparse


class VectorSparse(Sparse):
    def times(self, vector: Floats) -> Floats:
        return self._product(0, vector, False)

    def transposed_times(self, vector: Floats) -> Floats:
        return self._product(1, vector, False)

    def term_sizes(self, vector: Floats) -> Floats:
        return self._product(0, vector, True)

    def entries_times(self, vector: Floats) -> Floats:
        products = np.empty(self.values.shape)
        _multiply(self.pattern.columns, plain(self.values), plain(vector), products)
        return products

    def _product(self, axis: int, vector: Floats, absolute: bool) -> Floats:
        pattern = self.pattern
        places: tuple[Indices, ...] = (pattern.rows, pattern.columns)
        sums = np.zeros((pattern.shape[axis], vector.shape[1]))
        _add(places[axis], places[1 - axis], plain(self.values), plain(vector), absolute, sums)
        return sums


@kernel
def _add(targets: Any, sources: Any, values: Any, vector: Any, absolute: bool, out: Any) -> None:
    for entry in range(len(targets)):
        for lane in range(0, values.shape[1], WIDTH):
            value, other = read(values, entry, lane), read(vector, sources[entry], lane)
            if absolute:
                value, other = fabs(value), fabs(other)
            write(out, targets[entry], lane, fma(value, other, read(out, targets[entry], lane)))


@kernel
def _multiply(sources: Any, values: Any, vector: Any, out: Any) -> None:
    for entry in range(len(sources)):
        for lane in range(0, values.shape[1], WIDTH):
            write(out, entry, lane, read(values, entry, lane) * read(vector, sources[entry], lane))
