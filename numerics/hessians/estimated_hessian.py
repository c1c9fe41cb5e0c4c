"""Gives Newton steps a Hessian for any discipline: its own, or else a quasi-Newton matrix."""

import numpy as np

from coopt.numerics.hessians.quasi_newton import (
    MIN_INFORMATIVE_STEP,
    DenseBfgs,
    LimitedBfgs,
    quasi_newton,
)
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.model import Derivatives, Hessian, Model

# Restoration's matrix starts small beside its Gauss-Newton term, and its first update raises it.
RESTORING_CURVATURE = 1e-2


class EstimatedHessian:
    """A `Model` of one lane. It learns from each pair of points where its Hessian is asked for.

    One for `restoring` learns the rows' curvature alone. Any other leaves that to Gauss-Newton.
    """

    def __init__(self, model: Model, *, restoring: bool = False) -> None:
        self._model, self._restoring = model, restoring
        self._estimate: DenseBfgs | LimitedBfgs | None = None
        self._latest: tuple[Floats, Derivatives] | None = None
        self._learnt: tuple[Floats, Derivatives] | None = None

    def values(self, point: Floats) -> Floats:
        return self._model.values(point)

    def derivatives(self, point: Floats) -> Derivatives:
        if self._latest is None or self._latest[0] is not point:
            self._latest = point, self._model.derivatives(point)
        return self._latest[1]

    def hessian(self, point: Floats, weights: Floats) -> Hessian | None:
        exact = self._model.hessian(point, weights)
        if exact is not None or not (weights[-1, 0] or self._restoring):
            return exact
        first = RESTORING_CURVATURE if self._restoring else 1.0
        self._estimate = self._estimate or quasi_newton(np.full_like(point, first))
        before, self._learnt = self._learnt, (point, self.derivatives(point))
        if before is not None:
            step = point - before[0]
            if largest(step / (1.0 + np.abs(point))) > MIN_INFORMATIVE_STEP:
                old, new = (at[1].lagrangian_gradient(weights) for at in (before, self._learnt))
                self._estimate.update(step, new - old)
        return self._estimate.hessian()

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        changed = self._model.refine_differences(point, confirming)
        if changed:
            self._latest = self._learnt = None
        return changed
