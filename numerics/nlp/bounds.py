"""Bounds on a vector, as one list of gaps that the barrier keeps positive."""

from functools import cached_property

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices

# κ_d of Wächter and Biegler (3.7): a slope that stops the barrier from pushing a variable with
# one bound away for ever.
DAMPING = 1e-5
EPSILON = float(np.finfo(np.float64).eps)
SMALLEST_GAP = 1e-100


def pushed_inside(values: Floats, lower: Floats, upper: Floats, push: float | Floats) -> Floats:
    """Move values inside their bounds, by `push` relative (Wächter and Biegler, section 3.6)."""
    width = upper - lower

    def margin(bound: Floats) -> Floats:
        size = np.where(np.isfinite(bound), np.maximum(1.0, np.abs(bound)), 0.0)
        return np.asarray(push * np.minimum(size, width))

    return np.asarray(np.clip(values, lower + margin(lower), upper - margin(upper)))


def centred(values: Floats, lower: Floats, upper: Floats, gap: float) -> Floats:
    """Move values to at least `gap` from their bounds, or else to the middle."""
    margin = np.minimum(gap, (upper - lower) / 2)
    return np.asarray(np.clip(values, lower + margin, upper - margin))


def longest_step(shrinkage: Floats, fraction: float) -> float:
    """The fraction-to-the-boundary rule (15), given each gap's step over the gap."""
    fastest = -float(shrinkage.min()) if shrinkage.size else 0.0
    return fraction / fastest if fastest > fraction else 1.0


def overshoot(shrinkage: Floats) -> float:
    """How far a full step takes the gaps below zero, each relative to itself."""
    return -float(np.minimum(shrinkage + 1.0, 0.0).sum())


class Bounds:
    """Each finite bound is one gap: first the lower bounds, then the upper."""

    def __init__(self, lower: Floats, upper: Floats) -> None:
        has_lower, has_upper = np.isfinite(lower[:, 0]), np.isfinite(upper[:, 0])
        self._shape = lower.shape
        self._below, self._above = np.flatnonzero(has_lower), np.flatnonzero(has_upper)
        self._index = np.concatenate([self._below, self._above])
        self._split = len(self._below)
        self.bounds = np.concatenate([lower[self._below], -upper[self._above]])
        self.damping = (DAMPING * (has_lower != has_upper)[self._index])[:, None]

    @cached_property
    def _least(self) -> Floats:
        """Bounds are never relaxed, so rounding can put a variable on one."""
        return np.asarray(np.maximum(EPSILON * np.abs(self.bounds), SMALLEST_GAP))

    def places(self) -> Indices:
        """For each variable, the places of its lower and its upper gap, or -1."""
        places = np.full((self._shape[0], 2), -1)
        places[self._below, 0] = np.arange(self._split)
        places[self._above, 1] = np.arange(self._split, len(self._index))
        return places

    def along(self, vector: Floats) -> Floats:
        """How each gap changes with a step."""
        change = vector.take(self._index, axis=0)
        np.negative(change[self._split :], out=change[self._split :])
        return change

    def gaps(self, values: Floats) -> Floats:
        gaps = self.along(values)
        gaps -= self.bounds
        np.maximum(gaps, self._least, out=gaps)
        return gaps

    def clipped(self, values: Floats, least_gaps: Floats) -> Floats:
        """The `values`, moved back where they leave less than these gaps."""
        return values + self.spread(np.maximum(least_gaps - self.along(values) + self.bounds, 0.0))

    def barrier(self, gaps: Floats) -> float:
        return float((self.damping.T @ gaps).sum() - np.log(gaps).sum())

    def spread(self, by_gap: Floats) -> Floats:
        """The transpose of `along`."""
        vector = np.zeros(self._shape)
        vector[self._below] = by_gap[: self._split]
        vector[self._above] -= by_gap[self._split :]
        return vector

    def summed(self, by_gap: Floats) -> Floats:
        """For each variable, the sum over its gaps."""
        vector = np.zeros(self._shape)
        vector[self._below] = by_gap[: self._split]
        vector[self._above] += by_gap[self._split :]
        return vector

    def parted(self, prices: Floats) -> Floats:
        """Multipliers by gap, from one signed multiplier for each variable."""
        return np.maximum(self.along(prices), 0.0)
