"""A fill-reducing elimination order for a KKT matrix whose pivots have been chosen."""

import feral
import numpy as np

from coopt.numerics.batched.panels import counted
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
    row, neighbour = _distinct(
        np.append(pattern.rows, pattern.columns), np.append(pattern.columns, pattern.rows), size
    )
    inside = np.ones(size, bool)
    inside[border] = False
    lengths = np.bincount(row[neighbour < variables], minlength=size)
    condensed = inside & (lengths <= LONGEST_CONDENSED_ROW)
    condensed[:variables] = condensed[equalities] = False
    leader = np.arange(size)
    leader[equalities] = pivots.partners
    ordered = np.flatnonzero(~condensed)
    node = np.full(size, -1)
    nodes, node[ordered] = np.unique(leader[ordered], return_inverse=True)
    # Each condensed row makes a clique of its unknowns. The border is made a clique too, so that it
    # comes late in the order.
    plain, tied = (at & ~condensed[neighbour] for at in (~condensed[row], condensed[row]))
    cliques = np.append(row[tied], np.full(len(border), size))
    one, other = _pairs(cliques, node[np.append(neighbour[tied], border)])
    edges = np.append(node[row[plain]], one), np.append(node[neighbour[plain]], other)
    rank = np.zeros(size)
    rank[ordered] = _minimum_degree(*edges, len(nodes))[node[ordered]]
    weak = np.isin(row, pivots.weak)
    np.maximum.at(rank, row[weak], (rank * inside)[neighbour[weak]] + 0.5)
    ordered = ordered[np.argsort(rank[ordered], kind="stable")]
    order = np.concatenate([np.flatnonzero(condensed), ordered[inside[ordered]]])
    starts = np.flatnonzero(leader[order] == order)
    return np.concatenate([order, border]), np.append(starts, len(order))


def _distinct(rows: Indices, columns: Indices, size: int) -> tuple[Indices, Indices]:
    """Each position once, row by row."""
    places = np.sort(rows * size + columns)
    return np.divmod(places[np.diff(places, prepend=-1) > 0], max(size, 1))


def _pairs(cliques: Indices, members: Indices) -> tuple[Indices, Indices]:
    """Each member with each earlier one of its clique. `cliques` is sorted."""
    first = np.searchsorted(cliques, cliques)
    earlier = np.arange(len(cliques)) - first
    return np.repeat(members, earlier), members[np.repeat(first, earlier) + counted(earlier)]


def _minimum_degree(one: Indices, other: Indices, size: int) -> Indices:
    """Each node's position in the approximate minimum degree (AMD) order, given the edges."""
    if size == 0:
        return np.zeros(0, np.int64)
    one, other = (np.append(ends, np.arange(size)) for ends in (one, other))
    rows, columns = _distinct(np.maximum(one, other), np.minimum(one, other), size)
    matrix = feral.CscMatrix.from_triplet(size, rows, columns, np.ones(len(rows)))
    return np.asarray(feral.analyze(matrix, ordering="amd").perm_inv, np.int64)
