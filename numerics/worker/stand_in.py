"""A cheap model of a dear discipline, which agrees with it in value and slope at the iterate.

It is the discipline's approximation, if any, plus a correction. That is linear at first, as in
Alexandrov, Dennis, Lewis and Torczon, "A trust-region framework for managing the use of
approximation models in optimization". Its curvature is learnt from the earlier Jacobians, and then
from the values at each trial point, which cost no Jacobian.
"""

from contextlib import suppress

import numpy as np

from coopt.numerics.hessians.output_models import OutputModels, Sample, sample_of, unexplored
from coopt.numerics.hessians.secant_fit import TINY, dot, lengths
from coopt.numerics.linalg.sparse import Floats, Mask, Pattern, Sparse
from coopt.numerics.nlp.dense import dense_gradients
from coopt.numerics.nlp.model import Derivatives, Hessian, Model, Undefined
from coopt.numerics.nlp.qp import step_units
from coopt.numerics.worker.sqp import SqpBlock

# An approximation is set aside until the next iterate once it has failed this often.
MAX_FAILURES = 3
# An output's approximation is multiplied by at most this. It is not used below the inverse.
MAX_FACTOR = 3.0
# Nor if it explains less than this share of the squares of the real slopes' changes.
MIN_EXPLAINED = 0.5
# That is not asked where the noise exceeds this share of the slopes: it may be most of the change.
NOISY = 1e-5
# Nor, until the next iterate, if the trial points were foretold this many times as well without it.
WORSE = 1.5
# The relative ridge in the fit to the trial points.
RIDGE = 1e-10
# That fit bends an output most in the variables that move it most, and this much in the others.
MIN_EFFECT = 0.1


class Taylor:
    """A `Model`: the discipline's part of the QP, for one that has a Hessian or is very large."""

    def __init__(self, block: SqpBlock) -> None:
        assert block.derivatives is not None
        self._at, self._derivatives = block.accepted, block.derivatives
        self._exact = block.exact_hessian
        self._hessian = self._exact or block.estimate.hessian(self._at.weights)

    def values(self, point: Floats) -> Floats:
        step, at = point - self._at.point, self._derivatives
        rise = ((at.gradient + self._hessian.times(step) / 2) * step).sum(axis=0, keepdims=True)
        return np.asarray(self._at.values + np.concatenate([at.jacobian.times(step), rise]))

    def derivatives(self, point: Floats) -> Derivatives:
        turn = self._hessian.times(point - self._at.point)
        return Derivatives(self._derivatives.gradient + turn, self._derivatives.jacobian)

    def hessian(self, point: Floats, weights: Floats) -> Hessian | None:
        return self._exact

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        return False

    def learn(self, point: Floats, values: Floats) -> None:
        """The next Jacobian tells all that it can use."""


class StandIn:
    """A `Model` of one lane. `read` is the entries of a point that the function gets."""

    def __init__(self, block: SqpBlock, read: Mask, approximation: Model | None) -> None:
        at, self._read = block.accepted, read[:, 0]
        assert block.derivatives is not None
        here = sample_of(at.point, at.values, block.derivatives)
        self._samples = (*block.estimate.snapshot().samples[:-1], here)
        self._point, self._noise = here[0], here[3]
        self._weights, self._units = at.weights, step_units(self._point)
        self._share = block.snapshot().share[:, 0]
        self._trials: list[tuple[Floats, Floats]] = []  # points and their real values
        self._failures = 0
        self._pattern: Pattern | None = None
        self._used = here[2] != 0
        self._misleads = np.zeros(len(self._noise), bool)
        self._fit(approximation)
        # It is judged against the stand-in that it would be without it, by their summed misses.
        self._rival = StandIn(block, read, None) if self._approximation else None
        self._misses = np.zeros((2, len(self._noise)))

    def values(self, point: Floats) -> Floats:
        values = self._correction(point[:, 0])[0][:, None]
        if self._approximation:
            try:
                values += self._factors[:, None] * self._approximation.values(point)
            except Undefined:
                self._failures += 1
                raise
        return values

    def derivatives(self, point: Floats) -> Derivatives:
        slopes, noise, uncertainty = self._correction(point[:, 0])[1], None, None
        if self._approximation:
            try:
                own = self._approximation.derivatives(point)
            except Undefined:
                self._failures += 1
                raise
            slopes += self._factors[:, None] * dense_gradients(own)
            noise, uncertainty = own.noise, own.uncertainty
        rows = slopes[:-1]
        if self._pattern is None or (rows[~self._used[:-1]] != 0).any():
            self._used = self._used | (slopes != 0)
            self._pattern = Pattern(rows.shape, *np.nonzero(self._used[:-1]))
        jacobian = Sparse(self._pattern, rows[self._used[:-1]][:, None])
        return Derivatives(slopes[-1:].T, jacobian, noise, uncertainty)

    def hessian(self, point: Floats, weights: Floats) -> None:
        return None

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        """The bias of the approximation's forward differences cancels in the correction."""
        return False

    def learn(self, point: Floats, values: Floats) -> None:
        """Pass through the real `values` at this point too."""
        misleads = self._misleads
        if self._rival and self._approximation:
            with suppress(Undefined):
                self._misses += [abs(m.values(point) - values)[:, 0] for m in (self, self._rival)]
            self._rival.learn(point, values)
            misleads = misleads | (self._misses[0] > WORSE * (self._misses[1] + self._noise))
            misleads |= self._failures >= MAX_FAILURES
        self._trials.append((point, values))
        if (misleads != self._misleads).any():
            self._misleads = misleads
            self._fit(self._approximation)
        else:
            self._interpolate()

    def _fit(self, approximation: Model | None) -> None:
        samples, self._approximation = self._samples, None
        if approximation:
            try:
                theirs = [_sample(approximation, sample[0]) for sample in samples]
            except Undefined:
                theirs = []
            self._factors = _factors(samples, theirs, self._units * self._read) * ~self._misleads
            if self._factors.any():
                self._approximation = approximation
                samples = tuple(map(self._less, samples, theirs))
        _, self._values, self._slopes, _, _ = samples[-1]
        self._models = OutputModels(samples) if len(samples) > 1 else None
        if self._models:
            bowl = self._models.unexplored_curvature(self._weights)
        else:
            bowl = np.diag(self._share / self._units**2) * (not self._approximation)
        self._whole_bowl = np.nan_to_num(bowl, posinf=0.0, neginf=0.0) * np.outer(
            self._read, self._read
        )
        effects = np.max([np.abs(s[2]) for s in self._samples], axis=0) * self._units * self._read
        effects /= effects.max(axis=1, keepdims=True) + TINY
        moving = np.where(effects.any(axis=1, keepdims=True), effects > 0, self._read)
        self._metric = (effects + MIN_EFFECT * moving) / self._units**2
        self._interpolate()

    def _less(self, real: Sample, cheap: Sample) -> Sample:
        by_value, by_slope = self._factors, self._factors[:, None]
        return (
            real[0],
            real[1] - by_value * cheap[1],
            real[2] - by_slope * cheap[2],
            real[3] + by_value * cheap[3],
            real[4] + by_slope * cheap[4],
        )

    def _interpolate(self) -> None:
        """The least change of second and third derivatives that fits the trial points, within
        their noise: a kernel regression, whose kernel has no value and no slope at the iterate."""
        self._ways = np.zeros((len(self._values), 0, len(self._point)))
        self._amounts = self._ways[..., 0]
        tried = np.array([point[:, 0] - self._point for point, _ in self._trials])
        tried = tried.reshape(-1, len(self._point)) * self._read / self._units
        across = unexplored(tried / lengths(tried)[:, None]) * self._units[:, None] / self._units
        self._bowl = across.T @ self._whole_bowl @ across
        steps, misses = [], []
        for point, values in self._trials:
            try:
                misses.append((values - self.values(point))[:, 0])
            except Undefined:
                continue
            steps.append(point[:, 0] - self._point)
        if not steps:
            return
        ways, miss = np.array(steps) * self._metric[:, None], np.array(misses).T
        products = ways @ np.array(steps).T
        gram = products**2 + products**3
        own = np.diagonal(gram, axis1=1, axis2=2) + TINY
        doubt = self._noise / (np.abs(miss).max(axis=1) + self._noise + TINY)
        ridge = (RIDGE + doubt[:, None]) * own.max(axis=1, keepdims=True)
        ridge = np.repeat(ridge, len(steps), axis=1)
        ridge[:, -1] = doubt**2 * own[:, -1] + TINY
        gram = gram + ridge[..., None] * np.eye(len(steps))
        self._ways, self._amounts = ways, np.linalg.solve(gram, miss[..., None])[..., 0]

    def _correction(self, point: Floats) -> tuple[Floats, Floats]:
        """Its values and their slopes."""
        step = point - self._point
        values, slopes = self._values + self._slopes @ step, self._slopes.copy()
        if self._models:
            beyond, turn = self._models.beyond(step[:, None])
            values, slopes = values + beyond[:, 0], slopes + turn
        slopes[-1] += (turn := self._bowl @ step)
        values[-1] += turn @ step / 2
        along = self._ways @ step
        values += dot(self._amounts, along**2 + along**3)
        slopes += np.einsum("ot,otv->ov", self._amounts * (2 * along + 3 * along**2), self._ways)
        return values, slopes


def _sample(model: Model, point: Floats) -> Sample:
    column = point[:, None]
    return sample_of(column, model.values(column), model.derivatives(column))


def _factors(real: tuple[Sample, ...], cheap: list[Sample], units: Floats) -> Floats:
    """By output, the multiple of the approximation that best foretold how the real slopes changed,
    or 0 if it misled. At the first iterate, there are only the slopes themselves to compare."""
    if not cheap:
        return np.zeros_like(real[0][1])
    ours, theirs = (np.array([sample[2] * units for sample in each]) for each in (real, cheap))
    if len(real) > 1:
        ours, theirs = np.diff(ours, axis=0), np.diff(theirs, axis=0)
    both = dot(ours, theirs).sum(axis=0)
    factors = both / (dot(theirs, theirs).sum(axis=0) + TINY)
    explains = both * factors > MIN_EXPLAINED * dot(ours, ours).sum(axis=0)
    explains |= real[-1][3] > NOISY * np.abs(real[-1][2]) @ units
    return np.where(explains & (factors > 1 / MAX_FACTOR), np.minimum(factors, MAX_FACTOR), 0.0)
