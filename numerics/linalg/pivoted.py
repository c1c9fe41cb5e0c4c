"""The general back end: Schur complement of one discipline's KKT matrix, by pivoted LDLᵀ.

The local unknowns are eliminated. The *border* is the unknowns that are left to the master.
"""

from functools import cache
from typing import Any

import numpy as np

from coopt.numerics.linalg.factors import Factors
from coopt.numerics.linalg.ldl import ldl_for
from coopt.numerics.linalg.sparse import Floats, Indices, Pattern, Sparse

# Solve for this many border columns at a time, to bound the dense work space.
PANEL = 256
# A singular value σ of the rows makes a solution of the KKT system grow as 1/σ².
MAX_GROWTH = 1e12


@cache
def triangle(order: int) -> tuple[Indices, Indices]:
    """The row and column indices of a packed lower triangle, row by row."""
    rows, columns = np.tril_indices(order)
    return rows, columns


class Partition:
    """A symmetric pattern, split into the blocks of [M A; Aᵀ W]: M is local, W the border."""

    def __init__(self, pattern: Pattern, border: Indices) -> None:
        self.pattern = pattern
        self.border = border
        in_border = np.zeros(pattern.shape[0], dtype=np.bool_)
        in_border[border] = True
        self.local = np.flatnonzero(~in_border)
        place = np.empty(pattern.shape[0], dtype=np.int64)
        place[self.local] = np.arange(len(self.local))
        place[border] = np.arange(len(border))
        swap = in_border[pattern.rows]
        first = np.where(swap, pattern.columns, pattern.rows)
        second = np.where(swap, pattern.rows, pattern.columns)
        kind = in_border[first].astype(np.int64) + in_border[second]
        self.entries = [np.flatnonzero(kind == k) for k in range(3)]
        m, a, w = ((place[first[at]], place[second[at]]) for at in self.entries)
        self.local_pattern = Pattern((len(self.local), len(self.local)), *m)
        self.coupling_pattern = Pattern((len(self.local), len(border)), *a)
        high, low = np.maximum(*w), np.minimum(*w)
        self.packed_places = high * (high + 1) // 2 + low
        self.coupled, self.coupled_columns = np.unique(a[1], return_inverse=True)


class PivotedFactors(Factors):
    """One discipline's Schur complement S = W - Aᵀ M⁻¹ A, and the factors of M.

    Equation numbers are DeMiguel and Nogales'. S is their (2.15).
    """

    def __init__(self, partition: Partition) -> None:
        self.partition = partition
        self._ldl = ldl_for(partition.local_pattern)

    def factor(self, values: Floats) -> None:
        partition = self.partition
        in_m, in_a, in_w = partition.entries
        self._matrix = Sparse(partition.pattern, values)
        self._coupling = Sparse(partition.coupling_pattern, values[in_a])
        self._ldl.factor(values[in_m, 0])
        self.singular = self._ldl.singular
        self.negative = self._ldl.negative
        if self.singular:
            return
        order = len(partition.border)
        own = np.bincount(partition.packed_places, values[in_w, 0], order * (order + 1) // 2)
        eliminated = np.zeros((order, order))
        coupled = partition.coupled
        if len(coupled):
            eliminated[coupled[:, None], coupled] = self._eliminated()
        self.schur = (own - eliminated[triangle(order)])[:, None]

    def is_far_from_singular(self) -> bool:
        """Whether M, whose entries are about 1, does not blow an irregular vector up."""
        probe = 1 + np.arange(len(self.partition.local)) * np.sqrt(2) % 1
        return bool(np.abs(self._ldl.solve(probe[:, None])).max(initial=0.0) < MAX_GROWTH)

    def forward(self, rhs: Floats) -> Floats:
        """Forward elimination: reduce the border part of `rhs` by (2.16), and keep the rest."""
        partition, work = self.partition, rhs.copy()
        if len(partition.coupled):
            local = self._ldl.solve(rhs[partition.local])
            work[partition.border] -= self._coupling.transposed_times(local)
        return work

    def backward(self, work: Floats, border_step: Floats) -> Floats:
        """Back substitution (2.17): the whole step, given its border part."""
        partition, solution = self.partition, np.empty_like(work)
        solution[partition.border] = border_step
        rhs = work[partition.local] - self._coupling.times(border_step)
        solution[partition.local] = self._ldl.solve(rhs)
        return solution

    def times(self, vector: Floats) -> Floats:
        return self._matrix.symmetric_times(vector)

    def _eliminated(self) -> Floats:
        """Aᵀ M⁻¹ A, restricted to the columns of A that have entries."""
        partition = self.partition
        shape = (len(partition.local), len(partition.coupled))
        rows, columns = partition.coupling_pattern.rows, partition.coupled_columns
        values = self._coupling.values[:, 0]
        if shape[0] * shape[1] <= PANEL * PANEL:
            places = rows * shape[1] + columns
            dense = np.bincount(places, values, shape[0] * shape[1]).reshape(shape)
            return dense.T @ self._ldl.solve(dense.astype(np.float64, copy=False))
        from scipy.sparse import csc_array

        coupling: Any = csc_array((values, (rows, columns)), shape)
        panels = [
            coupling.T @ self._ldl.solve(coupling[:, first : first + PANEL].toarray())
            for first in range(0, shape[1], PANEL)
        ]
        return np.concatenate(panels, axis=1)
