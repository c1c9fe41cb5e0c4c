"""Keeps a cycle's sweeps near the best one so far, where their own steps have strayed."""

import math

from scipy.linalg import norm

from coopt.numerics.linalg.sparse import Floats, Mask

# The radius after a step that has failed, and after one that has not, over that step's length.
SHRINK, GROW = 0.3, 3.0


class TrustRegion:
    """On the couplings that are `fed_back`: those that a sweep reads before it computes them."""

    def __init__(self, fed_back: Mask, start: Floats) -> None:
        self._fed_back, self._weights = fed_back, 1.0 * fed_back
        self._centre = self._trial = self._target = start
        self._least = self._radius = math.inf

    def accepts(self, residual: float, unit: Floats) -> bool:
        """Whether the last trial, whose residual has this norm, becomes the centre."""
        self._weights = self._fed_back / unit
        length = self._distance(self._trial)
        if accepted := residual < self._least:
            self._centre, self._least = self._trial, residual
            self._radius = max(self._radius, GROW * length)
        else:
            self._radius = SHRINK * min(length, self._radius)
        return accepted

    def next_trial(self, target: Floats | None) -> Floats:
        """As far towards the `target` as the radius allows. None stands for the last one."""
        self._target = self._target if target is None else target
        far = self._distance(self._target)
        share = self._radius / far if far > self._radius else 1.0
        self._trial = self._centre + share * (self._target - self._centre)
        return self._trial.copy()

    def _distance(self, point: Floats) -> float:
        return float(norm(self._weights * (point - self._centre), check_finite=False))
