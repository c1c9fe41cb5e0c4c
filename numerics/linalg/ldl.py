"""Symmetric indefinite LDLᵀ factorisation, with inertia: LAPACK if dense, feral if sparse."""

from typing import Any, Protocol

import numpy as np

from coopt.numerics.linalg import lapack
from coopt.numerics.linalg.sparse import Floats, Pattern

# LAPACK is faster up to this order, or when more than this fraction of the entries are nonzero.
DENSE_ORDER = 150
DENSE_SHARE = 0.2
# A pivot of the equilibrated matrix up to this size is rounding error, and counts as zero.
ZERO_PIVOT = 1e-15
# Columns of work space for dsytrf, enough for it to use its blocked algorithm.
PANEL = 32


class Ldl(Protocol):
    """Factorises matrices of one sparsity pattern, and keeps the factors of the latest.

    `negative` is that matrix's number of negative eigenvalues.
    """

    negative: int
    singular: bool

    def factor(self, values: Floats) -> None: ...

    def solve(self, rhs: Floats) -> Floats:
        """Solve with the factorised matrix, for each column of `rhs`."""
        ...


def ldl_for(pattern: Pattern) -> Ldl:
    order = pattern.shape[0]
    if order <= DENSE_ORDER or 2 * len(pattern.rows) > DENSE_SHARE * order * order:
        return DenseLdl(pattern)
    return SparseLdl(pattern)


class DenseLdl:
    """Bunch-Kaufman LDLᵀ by LAPACK, after equilibration."""

    def __init__(self, pattern: Pattern) -> None:
        self._order = pattern.shape[0]
        self._places = pattern.rows * self._order + pattern.columns
        self.negative, self.singular = 0, False
        # SciPy wraps the solve with stored factors from 1.15 on. Before, each solve factors again.
        self._has_sytrs = hasattr(lapack, "dsytrs")

    def factor(self, values: Floats) -> None:
        order = self._order
        if not order:
            return
        half = np.bincount(self._places, values, order * order).reshape(order, order)
        matrix = np.add(half, half.T, dtype=np.float64)
        matrix.flat[:: order + 1] = half.diagonal()
        self._scale = np.ones(order)
        for _ in range(2):  # Ruiz's equilibration
            norms = np.abs(matrix).max(axis=0)
            scale = np.where(norms > 0, norms, 1.0) ** -0.5
            matrix *= scale
            matrix *= scale[:, None]
            self._scale *= scale
        self._matrix = matrix.T
        self._factors, self._pivots, _ = lapack.dsytrf(
            self._matrix, lower=1, lwork=PANEL * order, overwrite_a=self._has_sytrs
        )
        single = self._factors.diagonal()[self._pivots > 0]
        # Each of Bunch and Kaufman's 2×2 pivots has one eigenvalue of either sign.
        self.negative = int(np.count_nonzero(single < 0)) + (order - len(single)) // 2
        self.singular = not (np.abs(single) > ZERO_PIVOT).all()

    def solve(self, rhs: Floats) -> Floats:
        if not rhs.size:
            return rhs
        scale = self._scale[:, None]
        if self._has_sytrs:
            solution = lapack.dsytrs(self._factors, self._pivots, scale * rhs, lower=1)[0]
        else:
            solution = lapack.dsysv(self._matrix, scale * rhs, PANEL * self._order, lower=1)[2]
        return np.asarray(solution * scale)


class SparseLdl:
    """Sparse LDLᵀ by feral. The pattern is converted to compressed columns once."""

    def __init__(self, pattern: Pattern) -> None:
        import feral

        order = pattern.shape[0]
        rows, columns = pattern.rows, pattern.columns
        places = np.minimum(rows, columns) * order + np.maximum(rows, columns)
        places, self._slots = np.unique(places, return_inverse=True)
        self._entries = len(places)
        starts = np.searchsorted(places // order, np.arange(order + 1))
        self._matrix: Any = feral.CscMatrix(order, starts, places % order, np.ones(len(places)))
        self._solver: Any = feral.Solver(parallel=False)
        self.negative, self.singular = 0, False

    def factor(self, values: Floats) -> None:
        import feral

        self._matrix.set_values(np.bincount(self._slots, values, self._entries))
        try:
            status, inertia = self._solver.factor(self._matrix)
        except feral.FeralError:
            status, inertia = None, None
        self.singular = status != feral.FactorStatus.SUCCESS or inertia.n_zero > 0
        self.negative = 0 if inertia is None else int(inertia.n_neg)

    def solve(self, rhs: Floats) -> Floats:
        if not rhs.size:
            return rhs
        if rhs.shape[1] == 1:  # which takes half the time as a vector
            return np.asarray(self._solver.solve(np.ascontiguousarray(rhs[:, 0])))[:, None]
        return np.asarray(self._solver.solve(np.ascontiguousarray(rhs)))
