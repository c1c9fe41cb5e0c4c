"""A model of each of a discipline's values, learnt from its last values and Jacobians.

A Jacobian shows how every output's gradient changed, which is far more than the one sum that BFGS
learns from. The models give a Lagrangian's Hessian for any multipliers, and tell how each row will
curve away from its tangent before a run is spent on finding out.
"""

import numpy as np

from coopt.numerics.hessians.output_forms import PowerLaw, Quadratic
from coopt.numerics.hessians.quasi_newton import MAX_DENSE
from coopt.numerics.hessians.secant_fit import Track, fading, lengths
from coopt.numerics.linalg.sparse import Floats, dense
from coopt.numerics.nlp.dense import dense_gradients
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.model import Derivatives
from coopt.numerics.nlp.qp import step_units

# One point of a `Track`: the point, the values, the gradients, the noise and the uncertainty.
Sample = tuple[Floats, ...]

# Keep as many steps as there are variables, and this many more.
SPARE_STEPS = 2
# But at most this many steps, and this many numbers in their Jacobians.
MAX_STEPS, MAX_NUMBERS = 30, 200_000
# If those limits leave fewer steps than this, keep none: BFGS does better.
MIN_STEPS = 3
# Over a shorter step, relative to the variables, rounding makes up the change in exact slopes. The
# second figure is for differenced ones.
MIN_STEP, MIN_DIFFERENCED_STEP = 1e-12, 1e-9
# The relative rounding of a value's terms, and of a derivative.
VALUE_ROUNDING, SLOPE_ROUNDING = 1e-15, 1e-14
# Weights on the prediction errors of a quadratic, a power law, and one with a fitted constant, so
# that the simpler form wins a close contest.
HANDICAPS = np.array([1.0, 2.0, 3.0])
# A direction counts as explored once the steps have had a component of this size along it.
EXPLORED = 0.1
# The last step's component along unexplored directions is taken to be at least this.
MIN_NOVELTY = 0.1
# This fraction of the last prediction error, in any direction, counts as unexplored curvature.
SIDEWAYS = 0.1


def is_informative(step: Floats, point: Floats, derivatives: Derivatives) -> bool:
    share = MIN_STEP if derivatives.uncertainty is None else MIN_DIFFERENCED_STEP
    return largest(step / (MIN_STEP + share * np.abs(point))) > 1


def extended(
    samples: tuple[Sample, ...], point: Floats, values: Floats, derivatives: Derivatives
) -> tuple[Sample, ...]:
    """The latest samples, with this one last. A large discipline keeps none."""
    steps = min(
        len(point) + SPARE_STEPS, MAX_STEPS, MAX_NUMBERS // max(values.size * point.size, 1)
    )
    if steps < MIN_STEPS or len(point) > MAX_DENSE:
        return ()
    here = point[:, 0]
    if samples and not is_informative(here - samples[-1][0], here, derivatives):
        samples = samples[:-1]
    return (*samples[-steps:], sample_of(point, values, derivatives))


def sample_of(point: Floats, values: Floats, derivatives: Derivatives) -> Sample:
    gradients = dense_gradients(derivatives)
    noise = VALUE_ROUNDING * (np.abs(values) + np.abs(gradients) @ np.abs(point))
    uncertainty = SLOPE_ROUNDING * np.abs(gradients)
    if derivatives.noise is not None:
        noise += derivatives.noise
    if derivatives.uncertainty is not None:
        uncertainty += dense(derivatives.uncertainty)
    return point[:, 0], values[:, 0], gradients, noise[:, 0], uncertainty


class OutputModels:
    """Needs two samples or more. Each value takes the form that best predicted its gradients."""

    def __init__(self, samples: tuple[Sample, ...]) -> None:
        points, values, gradients, noise, uncertainty = map(np.array, zip(*samples, strict=True))
        units = self._units = step_units(points[-1])
        track = Track(points / units, values, gradients * units, noise, uncertainty * units)
        self._steps = np.diff(track.points, axis=0)
        quadratic = Quadratic(track, units**2)
        laws = [PowerLaw(track, 2 * quadratic.misses, fitted=fitted) for fitted in (False, True)]
        forms: list[Quadratic | PowerLaw] = [quadratic, *laws]
        weights = fading(len(self._steps)) / lengths(self._steps)[:, None]
        scores = np.array([(weights * lengths(form.misses)).sum(axis=0) for form in forms])
        scores[-1, track.curved.sum(axis=1) < 2] = np.inf  # one slope fits any constant
        best = np.argmin(np.nan_to_num(HANDICAPS[:, None] * scores, nan=np.inf), axis=0)
        self._chosen = [(form, best == k) for k, form in enumerate(forms) if (best == k).any()]
        self._miss = np.choose(best[:, None], [form.misses[-1] for form in forms])

    def beyond(self, step: Floats) -> tuple[Floats, Floats]:
        """The values' second-order terms over `step`, and the change in their gradients."""
        values, turns = np.zeros(len(self._miss)), np.zeros_like(self._miss)
        for form, at in self._chosen:
            value, turn = form.beyond(step[:, 0] / self._units)
            values[at], turns[at] = value[at], turn[at]
        return values[:, None], turns / self._units

    def hessian(self, weights: Floats) -> Floats:
        """Of `weights`ᵀ values. It is zero in directions that nothing is known of."""
        parts = [form.weighted(weights[:, 0] * at) for form, at in self._chosen]
        return np.asarray(np.sum(parts, axis=0) / np.outer(self._units, self._units))

    def unexplored_curvature(self, weights: Floats) -> Floats:
        """A Hessian for the directions that no step has taken, sized by the last step's error."""
        ways = self._steps / lengths(self._steps)[:, None]
        miss = weights[:, 0] @ self._miss / lengths(self._steps[-1])
        novelty = max(ways[-1] @ unexplored(ways[:-1]) @ ways[-1], MIN_NOVELTY)
        size = abs(miss @ ways[-1]) / novelty + SIDEWAYS * lengths(miss)
        return np.asarray(size * unexplored(ways) / np.outer(self._units, self._units))


def unexplored(ways: Floats) -> Floats:
    """A smoothed projection on the orthogonal complement of these unit vectors."""
    return np.asarray(np.linalg.inv(np.eye(ways.shape[1]) + ways.T @ ways / EXPLORED**2), float)
