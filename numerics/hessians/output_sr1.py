"""Gives a model with no Hessian one that it learns, and keeps from one subproblem to the next."""

import numpy as np

from coopt.numerics.hessians.quasi_newton import quasi_newton
from coopt.numerics.linalg.pivoted import triangle
from coopt.numerics.linalg.sparse import Floats, Pattern, Sparse, dense
from coopt.numerics.nlp.dense import dense_gradients
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.model import Derivatives, Hessian, Model

# The most numbers that a matrix for each value may take in all. Beyond it, they share one.
MAX_ENTRIES = 2_000_000
# Over a shorter step, relative to the point, a differenced slope changes mostly by its error,
# unless it changes by more than the second share, as near a singularity.
MIN_STEP, MIN_CHANGE = 1e-5, 1e-3
# An update is skipped if its correction is this near to a right angle with the step.
MIN_COSINE = 1e-4
# Or if the correction is within this many times the slopes' own error.
DOUBT, ROUNDING = 4.0, 1e-13


class OutputSr1:
    """A `Model` of one lane. The multipliers of successive subproblems differ widely, so each
    value has its own symmetric rank-one estimate (Nocedal and Wright, Numerical Optimization,
    section 6.2), and their weighted sum is right for any multipliers. Where those change
    slowly, `EstimatedHessian`'s one matrix serves."""

    def __init__(self, model: Model, variables: int, values: int) -> None:
        self._model = model
        self._anchor: tuple[Floats, Derivatives] | None = None
        self._weights: Floats | None = None
        self._each: Floats | None = None
        if values * variables**2 <= MAX_ENTRIES:
            self._each = np.zeros((values, variables, variables))
            self._each[-1] = np.eye(variables)
            self._pattern = Pattern((variables, variables), *triangle(variables))
        else:
            self._together = quasi_newton(np.ones((variables, 1)))

    def values(self, point: Floats) -> Floats:
        return self._model.values(point)

    def derivatives(self, point: Floats) -> Derivatives:
        derivatives = self._model.derivatives(point)
        if self._anchor is not None:
            step = point - self._anchor[0]
            short = largest(step / (1.0 + np.abs(point))) < MIN_STEP
            if short and _change(self._anchor[1], derivatives) < MIN_CHANGE:
                return derivatives
            self._learn(step, self._anchor[1], derivatives)
        self._anchor = point, derivatives
        return derivatives

    def hessian(self, point: Floats, weights: Floats) -> Hessian:
        self._weights = weights
        if self._each is None:
            return self._together.hessian()
        matrix: Floats = np.einsum("k,kij->ij", weights[:, 0], self._each)
        pattern = self._pattern
        return Hessian(Sparse(pattern, matrix[pattern.rows, pattern.columns][:, None]))

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        changed = self._model.refine_differences(point, confirming)
        if changed:
            self._anchor = None
        return changed

    def _learn(self, step: Floats, before: Derivatives, after: Derivatives) -> None:
        if self._each is None:
            if (weights := self._weights) is not None:
                change = after.lagrangian_gradient(weights) - before.lagrangian_gradient(weights)
                self._together.update(step, change)
            return
        old, new, along = dense_gradients(before), dense_gradients(after), step[:, 0]
        corrections = new - old - self._each @ along
        uncertainty = ROUNDING * np.abs(new)
        for derivatives in (before, after):
            if derivatives.uncertainty is not None:
                uncertainty += dense(derivatives.uncertainty)
        sizes, products = np.linalg.norm(corrections, axis=1), corrections @ along
        sound = sizes > DOUBT * np.linalg.norm(uncertainty, axis=1)
        sound &= np.abs(products) > MIN_COSINE * sizes * np.linalg.norm(along)
        kept = corrections[sound]
        self._each[sound] += kept[:, :, None] * (kept / products[sound, None])[:, None, :]


def _change(before: Derivatives, after: Derivatives) -> float:
    """Of the slopes, by any one variable, relative to their size."""
    sums = [s.jacobian.pattern.by_column(np.abs(s.jacobian.values)) for s in (before, after)]
    sums = [total + np.abs(s.gradient) for total, s in zip(sums, (before, after), strict=True)]
    return largest((sums[1] - sums[0]) / (1.0 + sums[0]))
