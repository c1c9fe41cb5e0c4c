"""The forms that an output may take about the last point of a track: quadratic, or a power law.

Each gives all outputs' Hessians there, and what they add to their tangents over a step.
"""

import numpy as np

from coopt.numerics.hessians.secant_fit import SecantFit, Track, dot, fading, lengths
from coopt.numerics.linalg.sparse import Floats

# Take the logarithm of a variable only if it has stayed within this factor of its present value,
# and extrapolate a power law no further than that.
MAX_RATIO = 10.0
# The points that it must have stayed so for.
STEADY_POINTS = 3
# Extrapolate a power law over no more than this factor in its output.
MAX_GROWTH = 1e3
# Ridge in the fit of a rate: an output's squared change counts as at least this fraction of the
# most that its gradient allows.
MIN_CHANGE = 1e-3
# A smaller rate is replaced by this one, to divide by.
MIN_RATE = 1e-8


class Quadratic:
    def __init__(self, track: Track, sphere: Floats) -> None:
        self._fit = SecantFit(track, np.ones_like(track.values[1:], bool), sphere)
        self.misses = self._fit.misses

    def beyond(self, step: Floats) -> tuple[Floats, Floats]:
        """The values' second-order terms over `step`, and the change in their gradients."""
        turn = self._fit.times(step)
        return turn @ step / 2, turn

    def weighted(self, weights: Floats) -> Floats:
        return self._fit.weighted(weights)


class PowerLaw:
    """An output is linear terms, plus a constant, plus exp(a quadratic in the logarithms).

    Masses, stresses and drags are near to products of powers, which one Jacobian then describes
    everywhere. The constant is 0 unless it is to be `fitted`. The *rate* is 1 over the exponential
    term, and stays finite where an output is linear in the logarithms. A step outside the law's
    range is charged the prediction error `unknown`.
    """

    def __init__(self, track: Track, unknown: Floats, *, fitted: bool) -> None:
        points, here, curved = track.points, track.points[-1], track.curved
        ratios = points / np.where(here == 0, np.inf, here)
        near = (ratios > 1 / MAX_RATIO) & (ratios < MAX_RATIO)
        self._logged = logged = near[-STEADY_POINTS:].all(axis=0)
        held = np.asarray((near | ~logged).all(axis=1, keepdims=True))
        ratios = np.where(logged & near, ratios, 1.0)
        logarithms = np.where(logged, np.log(ratios), points - here)
        stretch = np.where(logged, ratios * here, 1.0)[:, None]
        slopes = track.gradients * curved * stretch
        values = track.values - points @ (track.gradients[-1] * ~curved).T
        changes = values - values[-1]
        if fitted:
            rate = _fitted_rate(logarithms, changes, slopes, held * fading(len(points)))
        else:
            rate = 1 / np.where(values[-1] == 0, np.inf, values[-1])
        self._rate = rate = np.where(np.abs(rate) > MIN_RATE, rate, MIN_RATE)
        self._slopes, self._stretch = slopes[-1], stretch[-1, 0]

        held = held & (1 + rate * changes > 1 / MAX_GROWTH) & (rate * changes < MAX_GROWTH)
        growth = np.where(held, rate * changes, 0.0)
        size = (1 + growth)[..., None]
        noise = track.noise / (1 + growth)
        uncertainty = track.uncertainty * np.abs(stretch) + np.abs(
            slopes * (rate * noise)[..., None]
        )
        logged_track = Track(
            logarithms, np.log1p(growth) / rate, slopes / size, noise, uncertainty / size
        )
        usable = held[1:] & held[:-1]
        self._fit = SecantFit(logged_track, usable, np.ones_like(here))
        self.misses = np.where(usable[..., None], self._fit.misses * (size / stretch)[1:], unknown)

    def beyond(self, step: Floats) -> tuple[Floats, Floats]:
        ratios = np.clip(1 + self._logged * step / self._stretch, 1 / MAX_RATIO, MAX_RATIO)
        logarithms = np.where(self._logged, np.log(ratios), step)
        turn, most = self._fit.times(logarithms), np.log(MAX_GROWTH)
        exponent = np.clip(self._rate * ((self._slopes + turn / 2) @ logarithms), -most, most)
        before = self._slopes / self._stretch
        after = np.exp(exponent)[:, None] * (self._slopes + turn) / (self._stretch * ratios)
        return np.expm1(exponent) / self._rate - before @ step, after - before

    def weighted(self, weights: Floats) -> Floats:
        slopes = self._slopes
        hessian = self._fit.weighted(weights) + (slopes.T * (weights * self._rate)) @ slopes
        hessian -= np.diag(self._logged * (weights @ slopes))
        return np.asarray(hessian / np.outer(self._stretch, self._stretch))


def _fitted_rate(logarithms: Floats, changes: Floats, slopes: Floats, weights: Floats) -> Floats:
    """Under a power law the slopes grow by the rate times the change. Fit that by least squares."""
    squares, distances = dot(slopes[-1], slopes[-1]), dot(logarithms, logarithms)[:, None]
    weights = weights / (lengths(logarithms)[:, None] + MIN_RATE) ** 2
    products = (weights * changes * dot(slopes - slopes[-1], slopes[-1])).sum(axis=0)
    spread = (weights * (changes**2 + MIN_CHANGE * squares * distances)).sum(axis=0)
    return np.asarray(products / (spread * squares + 1e-100))
