"""Finds the variables that equalities pin to a bound, as an initial concentration of zero is.

Such a bound leaves no interior, so its multiplier and the row's would diverge. It is also
redundant, so the barrier is given a wider one, and the row takes the whole price. The model is
evaluated only inside its own bounds, so a bound that was widened in error makes no false optimum.
"""

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Mask, Sparse

# A root this near to a bound, in scaled variables, lies on it.
COINCIDENT = 1e-11
# The longest chain of singleton rows that is followed.
MAX_CHAIN = 20


def singleton_roots(jacobian: Sparse, residual: Floats, equal: Mask, point: Floats) -> Floats:
    """Solve each `equal` row with one unknown left, as if it were linear. NaN for the rest."""
    pattern = jacobian.pattern
    present = equal[pattern.rows] & jacobian.values.any(axis=1)
    known, move = np.zeros(len(point), bool), np.zeros_like(point)
    for _ in range(MAX_CHAIN):
        unknown = present & ~known[pattern.columns]
        single = unknown & (np.bincount(pattern.rows, unknown, len(equal)) == 1)[pattern.rows]
        if not single.any():
            break
        rows, columns = pattern.rows[single], pattern.columns[single]
        left = residual + jacobian.times(move) if known.any() else residual
        with np.errstate(all="ignore"):
            move[columns] = -left[rows] / jacobian.values[single]
        known[columns] = True
    return np.where(known[:, None], point + move, np.nan)


def determined_roots(jacobian: Sparse, residual: Floats, equal: Mask, point: Floats) -> Floats:
    """As `singleton_roots`, for the whole part of the `equal` rows that leaves no freedom: the
    square blocks of Dulmage and Mendelsohn's decomposition."""
    from scipy.sparse import csgraph, csr_array, linalg

    pattern, roots = jacobian.pattern, np.full_like(point, np.nan)
    for lane, values in enumerate(jacobian.values.T):
        matrix = csr_array(
            (values * equal[pattern.rows], (pattern.rows, pattern.columns)), pattern.shape
        )
        matrix.eliminate_zeros()
        matrix.indices, matrix.indptr = (
            a.astype(np.int32) for a in (matrix.indices, matrix.indptr)
        )
        row_of = csgraph.maximum_bipartite_matching(matrix, perm_type="row")
        needs = abs(matrix[row_of.clip(0)].T).multiply(row_of >= 0)  # j → k, if k's row holds j
        loose = np.flatnonzero(row_of < 0)
        fixed = np.arange(len(point))
        if len(loose):
            graph = csr_array(needs)
            graph.eliminate_zeros()
            fixed = np.flatnonzero(np.isinf(csgraph.dijkstra(graph, indices=loose, min_only=True)))
        try:
            factors = linalg.splu(matrix[row_of[fixed]][:, fixed].tocsc())
        except (RuntimeError, ValueError):  # singular, or empty
            continue
        roots[fixed, lane] = point[fixed, lane] - factors.solve(residual[row_of[fixed], lane])
    return roots


def on_a_bound(roots: Floats, lower: Floats, upper: Floats) -> Mask:
    """A root that falls exactly on a bound shows that its rows are linear, and pin it there."""
    gap = np.minimum(np.abs(roots - lower), np.abs(upper - roots))
    return np.asarray(gap <= COINCIDENT * np.maximum(np.abs(roots), 1.0))


def widened(pinned: Mask, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The bounds, with those of the `pinned` variables moved out by a scale."""
    return lower - pinned, upper + pinned
