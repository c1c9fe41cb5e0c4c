"""Projects multipliers onto their cone in a given metric: Wierzbicki's (·)^D* of (43b)."""

import numpy as np

from coopt.numerics.linalg.sparse import Floats

# A value may violate its limits by this much, relative to the size of its terms.
ROUNDING = 1e-13
# Active-set iterations per limit. A few suffice, unless rounding makes the method cycle.
MAX_VISITS = 4


def projected(
    matrix: Floats, values: Floats, lower: Floats, upper: Floats, guess: Floats
) -> Floats:
    """Solve a box-constrained linear complementarity problem by an active-set method.

    Returns u such that `values - matrix @ u` is within the limits, with u positive only at an upper
    limit and negative only at a lower one. `matrix` is positive definite. The signs of `guess` give
    the first active set. Limits are then added one at a time, as in Lawson and Hanson's
    non-negative least squares.
    """
    equal, side = lower == upper, np.sign(guess)
    side[~np.isfinite(np.where(side > 0, upper, lower))] = 0.0
    side[equal] = 1.0
    found = np.zeros(len(values))
    for _ in range(MAX_VISITS * len(values)):
        active, wanted = side != 0, np.zeros(len(values))
        missed = (values - np.where(side > 0, upper, lower))[active]
        wanted[active] = np.linalg.solve(matrix[np.ix_(active, active)], missed)
        if (wrong := np.flatnonzero((wanted * side < 0) & ~equal)).size:
            lengths = found[wrong] / (found - wanted)[wrong]
            found += lengths.min() * (wanted - found)
            dropped = wrong[lengths == lengths.min()]
            found[dropped] = side[dropped] = 0.0
            continue
        found, reached = wanted, values - matrix @ wanted
        outside = np.maximum(reached - upper, lower - reached)
        outside -= ROUNDING * (np.abs(values) + np.abs(matrix) @ np.abs(found))
        worst = np.argmax(np.where(active, 0.0, outside))
        if active[worst] or not outside[worst] > 0:
            break
        side[worst] = 1.0 if reached[worst] > upper[worst] else -1.0
    return found
