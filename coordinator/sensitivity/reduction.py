"""Eliminates the couplings and the active rows from the sum of the Schur complements.

The sum is [W Aᵀ; A -D], by the shared entries and then the rows that the workers have left to the
master. Eliminating a row with a coupling, or with the local variables that D stands for, is one
more Schur complement. A row that only other shared variables can meet takes one of those with it.
"""

import numpy as np
import scipy

from coopt.numerics.linalg.sparse import Floats, Indices, Mask
from coopt.numerics.master.schur_system import REDUNDANT

# A combination of rows ties the variables if its slope, in a system scaled to 1, exceeds this.
TIE = 1e-7
# The variables that no bound holds are eliminated first, by this factor on the others' pivots.
RELUCTANCE = 1e-4


def reduced(matrix: Floats, computed: Mask, held: Mask) -> tuple[Indices, Floats]:
    """The shared entries that are left, and the Hessian over them.

    `computed` marks the couplings, and `held` the entries on an active bound.
    """
    # Scale large rows down, but no row up: a tiny one may be a zero row with rounding errors.
    scale = np.maximum(np.abs(matrix).max(axis=1, initial=0.0), 1.0) ** -0.5
    matrix = matrix * scale * scale[:, None]
    kept = np.flatnonzero(~computed)
    gone = np.r_[np.flatnonzero(computed & ~held), len(computed) : len(matrix)]
    while True:
        values, vectors = np.linalg.eigh(matrix[np.ix_(gone, gone)])
        null, border = np.abs(values) < REDUNDANT, vectors.T @ matrix[np.ix_(gone, kept)]
        ties = border[null] / scale[kept]
        rank = np.linalg.matrix_rank(ties, TIE) if ties.size else 0
        if not rank:
            break
        order = scipy.linalg.qr(
            (ties * np.where(held[kept], RELUCTANCE, 1.0))[:, ::-1], pivoting=True
        )[2]
        dependent = kept[::-1][order[:rank]]
        kept, gone = np.setdiff1d(kept, dependent), np.r_[gone, dependent]
    border = border[~null]
    hessian = matrix[np.ix_(kept, kept)] - border.T @ (border / values[~null, None])
    return kept, (hessian + hessian.T) / 2 / scale[kept] / scale[kept, None]
