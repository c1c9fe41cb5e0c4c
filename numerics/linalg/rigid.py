"""Finds *rigid rows*: constraints that are linearly dependent in a discipline's local variables.

The local variables alone cannot satisfy such rows, and the discipline's KKT matrix is singular or
nearly so (condition C.1 of DeMiguel and Nogales fails). They are therefore left to the master. Any
choice that leaves the other rows independent gives the same step. Both functions take the local
columns of the Jacobian, after each whole row has been normalised.
"""

import numpy as np

from coopt.numerics.linalg import lapack
from coopt.numerics.linalg.ldl import ldl_for
from coopt.numerics.linalg.sparse import Floats, Indices, Pattern

# A row within this distance of the span of the others counts as dependent: eliminating it would put
# entries of 1e8 into the Schur complement.
DEPENDENT = 1e-4
# Discretised equations are ill-conditioned but nonsingular, so a large Jacobian is first tested
# with this smaller threshold.
SINGULAR = 1e-8
# Subspace iteration starts with this many vectors more than the least possible rank deficiency.
FIRST_BLOCK = 8


def dense_rigid_rows(local: Floats) -> Indices:
    """The rigid rows of a dense Jacobian, by QR with column pivoting of its transpose."""
    if not local.size:
        return np.arange(len(local))
    factors, order = lapack.dgeqp3(local.T)[:2]
    rank = np.count_nonzero(np.abs(factors.diagonal()) > DEPENDENT)
    return np.sort(order[rank:].astype(np.int64) - 1)


def sparse_rigid_rows(pattern: Pattern, values: Floats, threshold: float) -> Indices:
    """The rigid rows of a sparse Jacobian J, by pivoted QR of its numerical left null space.

    That space is spanned by the left singular vectors with σ below t = `threshold`. The lower right
    block of -t·[tI Jᵀ; J -tI]⁻¹ has the eigenvalues t²/(σ² + t²), and subspace iteration finds
    those near 1.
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
    return np.sort(lapack.dgeqp3(null.T)[1][: null.shape[1]].astype(np.int64) - 1)
