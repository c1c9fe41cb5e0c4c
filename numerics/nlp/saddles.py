"""Where a point that meets the first-order conditions may be no minimum, and how to leave it.

Descent steps end at a saddle or a maximum only if they never left a subspace that holds it. A start
does that in two ways: a variable's slope vanishes there, or two variables that the model treats
alike begin equal. Learnt curvature has not seen the directions out of that subspace, so the run
begins again a little way along them.
"""

import zlib

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Mask

# Relative to a variable's length: a move, or a difference between two, that counts as none.
NONE = 1e-4
# The longest nudge, relative to that length.
NUDGE = 0.05


def suspects(point: Floats, travel: Floats, loose: Mask) -> Mask:
    """Those `loose` variables that have not moved, or have moved as another or as its mirror image.

    `travel` is the length of each one's path.
    """
    size = np.abs(point)
    order = np.argsort(size + np.pi * travel, axis=0)
    ended, went = (np.take_along_axis(each, order, 0) for each in (size, travel))
    apart = np.abs(np.diff(ended, axis=0)) + np.abs(np.diff(went, axis=0))
    tied, edge = apart <= NONE * went[1:], np.zeros_like(loose[:1])
    twins = np.zeros_like(loose)
    np.put_along_axis(twins, order, np.vstack([tied, edge]) | np.vstack([edge, tied]), 0)
    return np.asarray(loose & (twins | (travel <= NONE * np.maximum(size, 1.0))))


def nudged(
    values: Floats, lower: Floats, upper: Floats, lengths: Floats, seed: str, came_from: Floats
) -> Floats:
    """By random amounts, the same in every run, and no more than half of the way to a bound.

    A variable that has moved goes on the same way, past what may be an inflection.
    """
    random = np.random.default_rng(zlib.crc32(seed.encode()))
    size = NUDGE * np.minimum(lengths, upper - lower) * random.uniform(0.2, 1, values.shape)
    moved = np.abs(values - came_from) > size
    up = np.where(moved, values > came_from, random.random(values.shape) < 0.5)
    up = (up | (2 * size > values - lower)) & (2 * size <= upper - values)
    return np.asarray(values + np.where(up, size, -size))
