"""Chooses the pivots of a KKT matrix from a sample of its values."""

from typing import NamedTuple

import numpy as np

from coopt.numerics.batched.matching import cheapest_matching
from coopt.numerics.linalg.sparse import Floats, Indices, Mask, Pattern, Scatter

# Clip magnitudes to between this and its inverse, so that a zero in one lane does not rule out a
# pair.
MAGNITUDE_RANGE = 1e30
# Constraints and the objective are scaled to about 1, so a diagonal below this is a poor 1×1 pivot.
WEAK_DIAGONAL = 1e-4
# Costs are rounded to integers, this many per factor of e. Ties then end most searches at once.
COST_STEPS = 8


class Pivots(NamedTuple):
    partners: Indices  # for each equality, the variable with which it makes a 2×2 pivot
    # unpaired variables with a small diagonal, which their neighbours' pivots fill in
    weak: Indices


def chosen_pivots(pattern: Pattern, values: Floats, variables: int, equalities: Indices) -> Pivots:
    """Pair each equality with a variable, by a maximum-product bipartite matching.

    An entry's weight is its geometric mean over the lanes, divided by the square root of its
    variable's diagonal. That prefers free variables to those at a bound, which cannot move to
    satisfy an equality.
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
    partners = cheapest_matching(rows, columns, -gain, (len(equalities), variables))
    return Pivots(partners, np.setdiff1d(np.flatnonzero(diagonal == least), partners))


def _summed(places: Indices, values: Floats, chosen: Mask) -> tuple[Indices, Floats]:
    """The distinct positions of the chosen entries, and the lane mean of log|sum| at each."""
    distinct, place = np.unique(places[chosen], return_inverse=True)
    sums = Scatter(place, len(distinct))(values[chosen])
    magnitude = np.nan_to_num(abs(sums), nan=1.0)
    return distinct, np.log(magnitude.clip(1 / MAGNITUDE_RANGE, MAGNITUDE_RANGE)).mean(axis=1)
