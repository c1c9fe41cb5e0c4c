"""A fill-reducing elimination order for a KKT matrix whose pivots have been chosen."""

from typing import Any

import feral
import numpy as np
from scipy import sparse

from coopt.numerics.batched.pivots import Pivots
from coopt.numerics.linalg.sparse import Indices, Pattern

# An inequality in more variables than this is not condensed first, which would make a dense block
# of them. It is ordered with the other unknowns.
LONGEST_CONDENSED_ROW = 48


def elimination_order(
    pattern: Pattern, variables: int, equalities: Indices, pivots: Pivots, border: Indices
) -> tuple[Indices, Indices]:
    """The unknowns in elimination order, and the position at which each pivot begins.

    Inequalities come first, which condenses them. The rest are in minimum-degree order, where an
    equality and its partner variable are one node. A variable with a weak diagonal comes after all
    its neighbours. The border comes last, and counts as one pivot.
    """
    size = pattern.shape[0]
    graph: Any = sparse.csr_array(
        (np.ones(len(pattern.rows)), (pattern.rows, pattern.columns)), (size, size)
    )
    graph = graph + graph.T
    inside = np.ones(size, bool)
    inside[border] = False
    condensed = inside & (np.diff(graph[:, :variables].indptr) <= LONGEST_CONDENSED_ROW)
    condensed[:variables] = condensed[equalities] = False
    leader = np.arange(size)
    leader[equalities] = pivots.partners
    ordered = np.flatnonzero(~condensed)
    nodes, node = np.unique(leader[ordered], return_inverse=True)
    members = sparse.csr_array((np.ones(len(node)), (ordered, node)), (size, len(nodes)))
    # Each condensed row makes a clique of its unknowns. The border is made a clique too, so that it
    # comes late in the order.
    ties = sparse.vstack([graph[np.flatnonzero(condensed)], sparse.csr_array(1.0 * ~inside[None])])
    touched = ties @ members
    rank = np.zeros(size)
    rank[ordered] = _minimum_degree(members.T @ graph @ members + touched.T @ touched)[node]
    weak, neighbours = graph[pivots.weak].nonzero()
    np.maximum.at(rank, pivots.weak[weak], (rank * inside)[neighbours] + 0.5)
    ordered = ordered[np.argsort(rank[ordered], kind="stable")]
    order = np.concatenate([np.flatnonzero(condensed), ordered[inside[ordered]]])
    starts = np.flatnonzero(leader[order] == order)
    return np.concatenate([order, border]), np.append(starts, len(order))


def _minimum_degree(graph: Any) -> Indices:
    """Each node's position in the approximate minimum degree (AMD) order."""
    size = graph.shape[0]
    if size == 0:
        return np.zeros(0, np.int64)
    lower = sparse.tril(graph + sparse.eye_array(size), format="coo")
    rows, columns = (index.astype(np.int64) for index in lower.coords)
    matrix = feral.CscMatrix.from_triplet(size, rows, columns, np.ones(len(rows)))
    return np.asarray(feral.analyze(matrix, ordering="amd").perm_inv, np.int64)
