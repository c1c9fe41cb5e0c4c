"""Chooses the pivots of a KKT matrix, and the order in which to eliminate them."""

import feral
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from coopt.numerics.sparse import Floats, Indices, Pattern

# An inequality with more variables would tie them all together if it were condensed first, so it
# takes its place in the fill-reducing order.
LONGEST_CONDENSED_ROW = 48
# Entries count as no smaller or larger than this, so that one lane's zero does not forbid a pair.
MAGNITUDE_RANGE = 1e30
# Costs are whole numbers, this many to a factor of e: the matching may not end on rounded floats.
COST_STEPS = 8


def matching(pattern: Pattern, values: Floats, variables: int, equalities: Indices) -> Indices:
    """A variable for each equality, such that the product of the pairs' entries is the largest.

    An entry counts by its geometric mean over the lanes, and for less where its variable has a
    large diagonal: a variable that is held at a bound cannot move to meet an equality.
    """
    if not len(equalities):
        return np.zeros(0, np.int64)
    size = pattern.shape[0]
    number = np.full(size, -1)
    number[equalities] = np.arange(len(equalities))
    low, high = np.minimum(pattern.rows, pattern.columns), np.maximum(pattern.rows, pattern.columns)
    candidates = (number[high] >= 0) & (low < variables)
    places, entries = _summed(number[high] * variables + low, values, candidates)
    rows, columns = np.divmod(places, variables)
    stiffness = np.zeros(variables)
    on_diagonal, diagonal = _summed(low, values, (low == high) & (low < variables))
    stiffness[on_diagonal] = np.maximum(diagonal, 0)
    gain = np.round(COST_STEPS * (entries - stiffness[columns] / 2))
    costs = sparse.csr_matrix(
        (gain.max(initial=0) + 1 - gain, (rows, columns)), (len(equalities), variables)
    )
    return np.asarray(min_weight_full_bipartite_matching(costs)[1], np.int64)


def _summed(places: Indices, values: Floats, chosen: Indices) -> tuple[Indices, Floats]:
    """The distinct places of the chosen entries, and the mean logarithm of what each adds up to."""
    distinct, place = np.unique(places[chosen], return_inverse=True)
    adding = sparse.csr_array(
        (np.ones(len(place)), (place, np.arange(len(place)))), (len(distinct), len(place))
    )
    magnitude = np.nan_to_num(abs(adding @ values[chosen]), nan=1.0)
    return distinct, np.log(magnitude.clip(1 / MAGNITUDE_RANGE, MAGNITUDE_RANGE)).mean(axis=1)


def elimination_order(
    pattern: Pattern, variables: int, equalities: Indices, partners: Indices, border: Indices
) -> tuple[Indices, Indices]:
    """The unknowns in order, the border last, and where in that order each pivot begins.

    Inequalities come first, which condenses them. Then each equality follows its partner, as one
    node of a minimum-degree ordering. The border counts as one last pivot.
    """
    size = pattern.shape[0]
    graph = sparse.csr_array(
        (np.ones(len(pattern.rows)), (pattern.rows, pattern.columns)), (size, size)
    )
    graph = graph + graph.T
    inside = np.ones(size, bool)
    inside[border] = False
    condensed = inside & (graph[:, :variables].count_nonzero(axis=1) <= LONGEST_CONDENSED_ROW)
    condensed[:variables] = condensed[equalities] = False
    leader = np.arange(size)
    leader[equalities] = partners
    ordered = np.flatnonzero(~condensed)
    nodes, node = np.unique(leader[ordered], return_inverse=True)
    members = sparse.csr_array((np.ones(len(node)), (ordered, node)), (size, len(nodes)))
    # Each condensed row ties its unknowns together. So does the border, which keeps it late.
    ties = sparse.vstack([graph[np.flatnonzero(condensed)], sparse.csr_array(1.0 * ~inside[None])])
    touched = ties @ members
    rank = _minimum_degree(members.T @ graph @ members + touched.T @ touched)
    ordered = ordered[np.argsort(rank[node], kind="stable")]
    order = np.concatenate([np.flatnonzero(condensed), ordered[inside[ordered]]])
    starts = np.flatnonzero(leader[order] == order)
    return np.concatenate([order, border]), np.append(starts, len(order))


def _minimum_degree(graph: sparse.sparray) -> Indices:
    """Each node's place in the order."""
    size = graph.shape[0]
    if size == 0:
        return np.zeros(0, np.int64)
    lower = sparse.tril(graph + sparse.eye_array(size), format="coo")
    rows, columns = (index.astype(np.int64) for index in lower.coords)
    matrix = feral.CscMatrix.from_triplet(size, rows, columns, np.ones(len(rows)))
    return np.asarray(feral.analyze(matrix, ordering="amd").perm_inv, np.int64)
