"""A symmetric rank-one matrix for each output (Nocedal and Wright, Numerical Optimization, 6.2).

Their weighted sum is right for any multipliers, so it serves a sequence of subproblems whose
multipliers differ widely.
"""

import numpy as np

from coopt.numerics.hessians.interface import EstimateState
from coopt.numerics.hessians.quasi_newton import DenseBfgs, LimitedBfgs, dense_hessian, quasi_newton
from coopt.numerics.linalg.sparse import Floats, dense
from coopt.numerics.nlp.dense import dense_gradients
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.model import Derivatives, Hessian

# Above this many numbers in all the outputs' matrices, keep one BFGS matrix instead.
MAX_ENTRIES = 2_000_000
# Skip a step below this, relative to the point: a differenced gradient changes mostly by its error.
MIN_STEP = 1e-5
# But not if the gradients changed by this fraction over it, as they do near a singularity.
MIN_CHANGE = 1e-3
# Skip an update whose correction is nearer than this cosine to a right angle with the step.
MIN_COSINE = 1e-4
# Skip one whose correction is within this many times the gradients' own error.
MIN_SIGNAL = 4.0
# The relative error of a gradient that is given as exact.
ROUNDING = 1e-13


class OutputSr1:
    """A `HessianEstimate` for `count` values. The objective's matrix starts as the diagonal."""

    outputs = None
    _last: tuple[Floats, Derivatives] | None
    _bfgs: DenseBfgs | LimitedBfgs | None

    def __init__(self, diagonal: Floats, count: int) -> None:
        self._count = count
        self.reset(diagonal)

    def update(
        self, point: Floats, derivatives: Derivatives, weights: Floats, values: Floats | None = None
    ) -> None:
        if self._last is not None:
            step, before = point - self._last[0], self._last[1]
            short = largest(step / (1.0 + np.abs(point))) < MIN_STEP
            if short and _change(before, derivatives) < MIN_CHANGE:
                return
            if self._bfgs is None:
                self._update_each(step[:, 0], before, derivatives)
            else:
                old, new = (at.lagrangian_gradient(weights) for at in (before, derivatives))
                self._bfgs.update(step, new - old)
        self._last = point, derivatives

    def hessian(self, weights: Floats, allow_indefinite: bool = True) -> Hessian:
        """It may be indefinite in any case, so the caller must correct the inertia."""
        if self._bfgs is not None:
            return self._bfgs.hessian()
        return dense_hessian(np.einsum("k,kij->ij", weights[:, 0], self._each))

    def reset(self, diagonal: Floats) -> None:
        order = len(diagonal)
        fits = self._count * order**2 <= MAX_ENTRIES
        self._last = None
        self._bfgs = None if fits else quasi_newton(diagonal)
        self._each = np.zeros((self._count * fits, order, order))
        if fits:
            self._each[-1] = np.diag(diagonal[:, 0])

    def snapshot(self) -> EstimateState:
        bfgs = self._bfgs.snapshot() if self._bfgs else None
        return EstimateState(bfgs, ((self._each.copy(),),))

    def restore(self, state: EstimateState) -> None:
        self._each, self._last = state.samples[0][0].copy(), None
        if self._bfgs is not None and state.bfgs is not None:
            self._bfgs.restore(state.bfgs)

    def _update_each(self, step: Floats, before: Derivatives, after: Derivatives) -> None:
        old, new = dense_gradients(before), dense_gradients(after)
        corrections = new - old - self._each @ step
        uncertainty = ROUNDING * np.abs(new)
        for derivatives in (before, after):
            if derivatives.uncertainty is not None:
                uncertainty += dense(derivatives.uncertainty)
        sizes, products = np.linalg.norm(corrections, axis=1), corrections @ step
        sound = sizes > MIN_SIGNAL * np.linalg.norm(uncertainty, axis=1)
        sound &= np.abs(products) > MIN_COSINE * sizes * np.linalg.norm(step)
        kept = corrections[sound]
        self._each[sound] += kept[:, :, None] * (kept / products[sound, None])[:, None, :]


def _change(before: Derivatives, after: Derivatives) -> float:
    """The largest relative change in the size of the derivatives by any one variable."""
    sums = [s.jacobian.pattern.by_column(np.abs(s.jacobian.values)) for s in (before, after)]
    sums = [total + np.abs(s.gradient) for total, s in zip(sums, (before, after), strict=True)]
    return largest((sums[1] - sums[0]) / (1.0 + sums[0]))
