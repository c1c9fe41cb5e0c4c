"""Projects multipliers on their cone, in a given metric: Wierzbicki's (·)^D* of (43b)."""

import numpy as np

from coopt.numerics.linalg.sparse import Floats

# A value may lie this far outside its limits, relative to the terms that it is summed from.
ROUNDING = 1e-13
# Each limit is taken up and dropped only a few times, unless rounding makes them cycle.
MAX_VISITS = 4


def projected(
    matrix: Floats, values: Floats, lower: Floats, upper: Floats, guess: Floats
) -> Floats:
    """The multipliers u that bring `values - matrix @ u` within the limits, where u is positive
    only at an upper limit and negative only at a lower one. `matrix` is positive definite.

    Limits are taken up one at a time, beginning with those that the signs of `guess` name (as in
    Lawson and Hanson's non-negative least squares).
    """
    equal, side = lower == upper, np.sign(guess)
    side[~np.isfinite(np.where(side > 0, upper, lower))] = 0.0
    side[equal] = 1.0
    found = np.zeros(len(values))
    for _ in range(MAX_VISITS * len(values)):
        held, wanted = side != 0, np.zeros(len(values))
        missed = (values - np.where(side > 0, upper, lower))[held]
        wanted[held] = np.linalg.solve(matrix[np.ix_(held, held)], missed)
        if (wrong := np.flatnonzero((wanted * side < 0) & ~equal)).size:
            lengths = found[wrong] / (found - wanted)[wrong]
            found += lengths.min() * (wanted - found)
            dropped = wrong[lengths == lengths.min()]
            found[dropped] = side[dropped] = 0.0
            continue
        found, reached = wanted, values - matrix @ wanted
        outside = np.maximum(reached - upper, lower - reached)
        outside -= ROUNDING * (np.abs(values) + np.abs(matrix) @ np.abs(found))
        worst = np.argmax(np.where(held, 0.0, outside))
        if held[worst] or not outside[worst] > 0:
            break
        side[worst] = 1.0 if reached[worst] > upper[worst] else -1.0
    return found
