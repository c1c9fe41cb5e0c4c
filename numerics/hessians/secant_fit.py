"""A Hessian for each of several functions, fitted to their gradients along one path.

Each begins at zero, or at a diagonal that explains all that was seen, and takes a symmetric
rank-one update for each step, as the elements do in Conn, Gould and Toint's LANCELOT. So it stays
zero in the variables that its function is linear in, and is exact once the steps span its rank.
"""

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Mask
from coopt.records import record

# In a fit to all the steps, each has this fraction of the weight of the next.
FADING = 0.5
# Start from a diagonal only if it leaves less than this fraction of the squares unexplained.
UNEXPLAINED = 0.05
# SR1 is unstable where the correction is nearly orthogonal to the step. Below this squared cosine
# the update blends into Powell's symmetric Broyden update.
SQUARE = 1e-2
# Limits on the curvature at a step's end over its mean, as the values imply it.
MIN_RATIO, MAX_RATIO = 0.3, 3.0
# A step over which a gradient did not change is used only if the gradient's uncertainty is below
# this fraction of the change that the other steps would lead one to expect.
RESOLVED = 1e-3
# A shorter step is ignored, and the second number keeps a length from being zero.
SHORTEST, TINY = 1e-13, 1e-150


@record
class Track:
    """The functions at each point of a path, oldest first. Axes: point, function, variable."""

    points: Floats
    values: Floats
    gradients: Floats
    noise: Floats  # of the values
    uncertainty: Floats  # of the gradients

    @property
    def curved(self) -> Mask:
        """Which of each function's slopes have clearly changed."""
        changes = np.abs(np.diff(self.gradients, axis=0))
        return np.asarray((changes > self.uncertainty[1:] + self.uncertainty[:-1]).any(axis=0))


def lengths(vectors: Floats) -> Floats:
    return np.asarray(np.sqrt(dot(vectors, vectors)) + TINY)


def fading(steps: int) -> Floats:
    return np.asarray(FADING ** np.arange(steps)[::-1, None])


def dot(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("...j,...j->...", first, second))


class SecantFit:
    """The Hessians at the track's last point. A function learns from its `usable` steps only.

    `sphere` is the diagonal that stands for the identity in the caller's own variables. `misses`
    holds the error with which the earlier steps predicted each step's change of gradient.
    """

    def __init__(self, track: Track, usable: Mask, sphere: Floats) -> None:
        curved = track.curved
        steps = np.diff(track.points, axis=0)[:, None] * curved
        changes = np.diff(track.gradients, axis=0) * curved
        length, change = lengths(steps), lengths(changes)
        uncertainty = lengths((track.uncertainty[1:] + track.uncertainty[:-1]) * curved)
        usable = usable & (length > SHORTEST)
        rate = (usable * change / length).max(axis=0)
        usable &= (change > uncertainty) | (uncertainty < RESOLVED * length * rate)
        weights = (usable * fading(len(steps)) / length)[..., None]
        facts = curved.sum(axis=1) * np.minimum(usable.sum(axis=0), 2)
        self._diagonal = _diagonal(steps * weights, changes * weights, curved, facts, sphere)
        changes = changes * _ratios(track, steps, changes)[..., None]
        self._left, self._right, self.misses = np.zeros((3, *steps.shape))
        for k, step in enumerate(steps):
            miss = self.misses[k] = (changes[k] - self.times(step, k)) * usable[k, :, None]
            along, size = dot(miss, step)[:, None], length[k, :, None]
            cosine = along / (lengths(miss)[:, None] * size)
            way = cosine * miss / lengths(miss)[:, None] + SQUARE * step / size
            self._right[k] = way / (size * (cosine**2 + SQUARE)) * usable[k, :, None]
            self._left[k] = miss - along * self._right[k] / 2

    def times(self, vector: Floats, updates: int | None = None) -> Floats:
        """Each Hessian times the vector, or times its own row of it."""
        left, right = self._left[:updates], self._right[:updates]
        product = left * dot(right, vector)[..., None] + right * dot(left, vector)[..., None]
        return np.asarray(self._diagonal * vector + product.sum(axis=0))

    def weighted(self, weights: Floats) -> Floats:
        half = np.tensordot(self._left * weights[:, None], self._right, ((0, 1), (0, 1)))
        return np.asarray(np.diag(weights @ self._diagonal) + half + half.T)


def _diagonal(
    steps: Floats, changes: Floats, curved: Mask, facts: Floats, sphere: Floats
) -> Floats:
    """A multiple of `sphere`, any diagonal, or zero: whichever explains the changes for its number
    of unknowns, by generalised cross-validation."""
    squares, products = (steps * steps).sum(axis=0), (steps * changes).sum(axis=0)
    size = (products @ sphere) / (squares @ sphere**2 + TINY)
    free = products / (squares + 1e-4 * squares.mean(axis=1, keepdims=True) + TINY)
    best, least = np.zeros_like(free), np.full(len(free), UNEXPLAINED)
    total = (changes * changes).sum(axis=(0, 2)) + TINY
    for diagonal, unknowns in ((np.outer(size, sphere) * curved, 1), (free, curved.sum(axis=1))):
        left = ((changes - diagonal * steps) ** 2).sum(axis=(0, 2)) / total
        score = left * (facts / np.maximum(facts - unknowns, 1)) ** 2
        better = (facts > unknowns) & (score < least)
        best[better], least[better] = diagonal[better], score[better]
    return np.asarray(best)


def _ratios(track: Track, steps: Floats, changes: Floats) -> Floats:
    """The curvature at each step's end over its mean, by the cubic through values and slopes."""
    whole = np.diff(track.points, axis=0)[:, None]
    slopes = dot(track.gradients[1:] + track.gradients[:-1], whole)
    excess = 3 * slopes - 6 * np.diff(track.values, axis=0)
    blur = 12 * (track.noise[1:] + track.noise[:-1])
    blur += 3 * dot(track.uncertainty[1:] + track.uncertainty[:-1], np.abs(whole))
    excess -= np.clip(excess, -blur, blur)
    mean, most = dot(steps, changes), lengths(steps) * lengths(changes)
    ratios = 1 + excess * mean / (mean**2 + SQUARE * most**2 + TINY)
    return np.asarray(np.clip(ratios, MIN_RATIO, MAX_RATIO))
