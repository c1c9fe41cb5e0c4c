"""The back end for a wide, sparse discipline: nothing is eliminated, and all is border.

Its Schur complement would be dense, and far larger than the matrix that it comes from.
"""

import numpy as np

from coopt.numerics.linalg.factors import Factors
from coopt.numerics.linalg.sparse import Floats, Indices, Sparse


class Unreduced(Factors):
    """`border` is every unknown of the symmetric `matrix`, in the order that the master gets."""

    def __init__(self, matrix: Sparse, border: Indices) -> None:
        self._matrix, self._border = matrix, border

    def cliques(self, places: Indices) -> tuple[Indices, Indices, Floats]:
        """As in a `Reduction`: one for each diagonal entry, and a pair for each of the others."""
        pattern, values = self._matrix.pattern, self._matrix.values[:, 0]
        place = np.empty_like(places)
        place[self._border] = places
        off = pattern.rows != pattern.columns
        diagonal = np.bincount(pattern.rows[~off], values[~off], len(place))
        pairs = np.stack([place[pattern.rows[off]], place[pattern.columns[off]]], axis=1)
        triangles = np.zeros((len(pairs), 3))
        triangles[:, 1] = values[off]
        return (
            np.repeat([1, 2], [len(place), len(pairs)]),
            np.concatenate([place, pairs.ravel()]),
            np.concatenate([diagonal, triangles.ravel()]),
        )

    def forward(self, rhs: Floats) -> Floats:
        return rhs.copy()

    def backward(self, work: Floats, border_step: Floats) -> Floats:
        solution = np.empty_like(work)
        solution[self._border] = border_step
        return solution

    def times(self, vector: Floats) -> Floats:
        return self._matrix.symmetric_times(vector)
