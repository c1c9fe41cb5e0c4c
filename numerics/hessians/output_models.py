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
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.model import Derivatives
from coopt.numerics.nlp.qp import step_units

# The point, values, gradients, noise and doubt of a `Track`, at one point.
Sample = list[Floats]

# As many steps are kept as there are variables and a few more, within these limits on the steps
# and on the numbers in their Jacobians. Fewer than the least are not worth keeping.
SPARE_STEPS, MIN_STEPS, MAX_STEPS, MAX_NUMBERS = 2, 3, 30, 200_000
# Points closer than this, relative to the variables, are one.
SAME_POINT = 1e-12
# The relative rounding of a value's terms, and of a slope.
VALUE_ROUNDING, SLOPE_ROUNDING = 1e-15, 1e-14
# A power law's misses count this many times a quadratic's, and more if its constant is fitted.
HANDICAPS = np.array([1.0, 2.0, 3.0])
# A direction is explored once steps have had this share along it.
EXPLORED = 0.1
# The last step counts as at least this new, and this share of all its miss counts as curvature.
MIN_NOVELTY, SIDEWAYS = 0.1, 0.1


def extended(
    samples: list[Sample], point: Floats, values: Floats, derivatives: Derivatives
) -> list[Sample]:
    """The samples that are worth keeping, with this one last. None of a large discipline's are."""
    steps = min(
        len(point) + SPARE_STEPS, MAX_STEPS, MAX_NUMBERS // max(values.size * point.size, 1)
    )
    if steps < MIN_STEPS or len(point) > MAX_DENSE:
        return []
    here = point[:, 0]
    if samples and largest((here - samples[-1][0]) / (1 + np.abs(here))) < SAME_POINT:
        samples = samples[:-1]
    gradients = np.concatenate([dense(derivatives.jacobian), derivatives.gradient.T])
    noise = VALUE_ROUNDING * (np.abs(values) + np.abs(gradients) @ np.abs(point))
    uncertainty = SLOPE_ROUNDING * np.abs(gradients)
    if derivatives.noise is not None:
        noise += derivatives.noise
    if derivatives.uncertainty is not None:
        uncertainty += dense(derivatives.uncertainty)
    return [*samples[-steps:], [here, values[:, 0], gradients, noise[:, 0], uncertainty]]


class OutputModels:
    """Of two samples or more. Each value takes the form that has best foretold its gradients."""

    def __init__(self, samples: list[Sample]) -> None:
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
        """What the values have beyond their tangents after `step`, and how the gradients turn."""
        values, turns = np.zeros(len(self._miss)), np.zeros_like(self._miss)
        for form, at in self._chosen:
            value, turn = form.beyond(step[:, 0] / self._units)
            values[at], turns[at] = value[at], turn[at]
        return values[:, None], turns / self._units

    def hessian(self, weights: Floats) -> Floats:
        """Of `weights`ᵀ values. It is zero in directions that nothing is known of."""
        parts = [form.weighted(weights[:, 0] * at) for form, at in self._chosen]
        return np.asarray(np.sum(parts, axis=0) / np.outer(self._units, self._units))

    def caution(self, weights: Floats) -> Floats:
        """Curvature for the unexplored directions: as much as the last step found unforetold."""
        ways = self._steps / lengths(self._steps)[:, None]
        miss = weights[:, 0] @ self._miss / lengths(self._steps[-1])
        novelty = max(ways[-1] @ _unexplored(ways[:-1]) @ ways[-1], MIN_NOVELTY)
        size = abs(miss @ ways[-1]) / novelty + SIDEWAYS * lengths(miss)
        return np.asarray(size * _unexplored(ways) / np.outer(self._units, self._units))


def _unexplored(ways: Floats) -> Floats:
    """Nearly the projection on what is square to all these unit vectors."""
    return np.asarray(np.linalg.inv(np.eye(ways.shape[1]) + ways.T @ ways / EXPLORED**2), float)
