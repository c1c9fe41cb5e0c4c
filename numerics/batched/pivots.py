"""Chooses the pivots of a KKT matrix from a sample of its values."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from coopt.numerics.linalg.sparse import Floats, Indices, Mask, Pattern

# Entries count as no smaller or larger than this, so that one lane's zero does not forbid a pair.
MAGNITUDE_RANGE = 1e30
# Rows and the objective are scaled to about 1, so a diagonal below this is a poor pivot by itself.
WEAK_DIAGONAL = 1e-4
# Costs are whole numbers, this many to a factor of e: the matching may not end on rounded floats.
COST_STEPS = 8


class Pivots(NamedTuple):
    partners: Indices  # for each equality, the variable with which it makes a 2×2 pivot
    weak: Indices  # other variables, whose diagonal has to come from their neighbours' pivots


def chosen_pivots(pattern: Pattern, values: Floats, variables: int, equalities: Indices) -> Pivots:
    """Match equalities to variables so that the product of the pairs' entries is the largest.

    An entry counts by its geometric mean over the lanes, over the root of its variable's diagonal:
    a variable that is held at a bound cannot move to meet an equality, and a free one should.
    """
    low, high = np.minimum(pattern.rows, pattern.columns), np.maximum(pattern.rows, pattern.columns)
    least = np.log(WEAK_DIAGONAL)
    diagonal = np.full(variables, least)
    present, logarithms = _summed(low, values, (low == high) & (low < variables))
    diagonal[present] = np.maximum(logarithms, least)
    number = np.full(pattern.shape[0], -1)
    number[equalities] = np.arange(len(equalities))
    places, entries = _summed(
        number[high] * variables + low, values, (number[high] >= 0) & (low < variables)
    )
    rows, columns = np.divmod(places, max(1, variables))
    gain = np.round(COST_STEPS * (entries - diagonal[columns] / 2))
    costs = sparse.csr_matrix(
        (gain.max(initial=0) + 1 - gain, (rows, columns)), (len(equalities), variables)
    )
    partners = min_weight_full_bipartite_matching(costs)[1] if len(equalities) else equalities
    return Pivots(
        partners.astype(np.int64), np.setdiff1d(np.flatnonzero(diagonal == least), partners)
    )


def _summed(places: Indices, values: Floats, chosen: Mask) -> tuple[Indices, Floats]:
    """The distinct places of the chosen entries, and the mean logarithm of what each adds up to."""
    distinct, place = np.unique(places[chosen], return_inverse=True)
    adding: Any = sparse.csr_array(
        (np.ones(len(place)), (place, np.arange(len(place)))), (len(distinct), len(place))
    )
    magnitude = np.nan_to_num(abs(adding @ values[chosen]), nan=1.0)
    return distinct, np.log(magnitude.clip(1 / MAGNITUDE_RANGE, MAGNITUDE_RANGE)).mean(axis=1)
