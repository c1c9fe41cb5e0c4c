"""Finds the rigid rows: those that a discipline's local variables cannot meet by themselves.

With such rows its own KKT matrix is singular, or nearly (condition C.1 of DeMiguel and Nogales
fails), so they go to the master. Any choice that leaves the other rows independent gives the same
step. Both functions take the rows' local columns, after each whole row was normalised.
"""

import numpy as np
from scipy.linalg.lapack import dgeqp3

from coopt.numerics.linalg.ldl import ldl_for
from coopt.numerics.linalg.sparse import Floats, Indices, Pattern

# A row that is this near to the span of the others would put 1e8 into the Schur complement.
DEPENDENT = 1e-4
# Discretised equations are ill-conditioned but regular, so large ones get a laxer first test.
SINGULAR = 1e-8
FIRST_BLOCK = 8


def dense_rigid_rows(local: Floats) -> Indices:
    """By a pivoted QR."""
    if not local.size:
        return np.arange(len(local))
    factors, order = dgeqp3(local.T)[:2]
    rank = np.count_nonzero(np.abs(factors.diagonal()) > DEPENDENT)
    return np.sort(order[rank:].astype(np.int64) - 1)


def sparse_rigid_rows(pattern: Pattern, values: Floats, threshold: float) -> Indices:
    """By the left singular vectors below `threshold`, and a pivoted QR of those alone.

    The rows' block of [tI Jᵀ; J -tI]⁻¹, times -t, has the eigenvalues t²/(σ² + t²). Subspace
    iteration finds those near 1.
    """
    count, variables = pattern.shape
    order = variables + count
    diagonal = np.arange(order)
    augmented = Pattern(
        (order, order),
        np.concatenate([pattern.rows + variables, diagonal]),
        np.concatenate([pattern.columns, diagonal]),
    )
    ldl = ldl_for(augmented)
    ldl.factor(np.concatenate([values, np.where(diagonal < variables, threshold, -threshold)]))

    def filtered(block: Floats) -> Floats:
        rhs = np.concatenate([np.zeros((variables, block.shape[1])), block])
        return -threshold * ldl.solve(rhs)[variables:]

    width = min(count, max(count - variables, 0) + FIRST_BLOCK)
    while True:
        block = np.random.default_rng(0).standard_normal((count, width))
        block = np.linalg.qr(filtered(filtered(block)))[0]
        eigenvalues, vectors = np.linalg.eigh(block.T @ filtered(block))
        null = block @ vectors[:, eigenvalues > 0.5]
        if null.shape[1] < width or width == count:
            break
        width = min(count, 4 * width)
    if not null.size:
        return np.zeros(0, dtype=np.int64)
    return np.sort(dgeqp3(null.T)[1][: null.shape[1]].astype(np.int64) - 1)
