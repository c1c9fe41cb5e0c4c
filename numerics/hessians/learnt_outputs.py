"""The estimate that SQP uses: a model of each output, with BFGS where that cannot be relied on."""

from dataclasses import replace

import numpy as np

from coopt.numerics import tuning
from coopt.numerics.hessians.inheriting import leading_to
from coopt.numerics.hessians.interface import EstimateState
from coopt.numerics.hessians.lagrangian_bfgs import LagrangianBfgs
from coopt.numerics.hessians.output_models import OutputModels, Sample, extended
from coopt.numerics.hessians.quasi_newton import dense_hessian
from coopt.numerics.linalg.sparse import Floats, Sparse
from coopt.numerics.nlp.model import Derivatives, Hessian

# Add this multiple of the BFGS matrix, so that the Hessian of linear outputs is not singular.
REGULARITY = 1e-8


class LearntOutputs:
    """A `HessianEstimate`. It is BFGS wherever the Hessian must be positive definite, before the
    second Jacobian, and in a discipline that is too large for a model of each output."""

    outputs: OutputModels | None
    _samples: tuple[Sample, ...]
    _inherited: tuple[Sample, ...]

    def __init__(self, diagonal: Floats) -> None:
        self.reset(diagonal)

    def update(
        self, point: Floats, derivatives: Derivatives, weights: Floats, values: Floats | None = None
    ) -> None:
        assert values is not None, "the outputs' models are fitted to values too"
        self._bfgs.update(point, derivatives, weights)
        self._samples = extended(self._samples, point, values, derivatives)
        if self._inherited and self._samples:
            self._samples = leading_to(self._inherited, self._samples[-1])
        self._inherited = ()
        self.outputs = OutputModels(self._samples) if len(self._samples) > 1 else None

    def hessian(self, weights: Floats, allow_indefinite: bool = False) -> Hessian:
        if allow_indefinite and tuning.on.output_models and (models := self.outputs):
            convex = self._bfgs.hessian(weights).triangle
            matrix = models.hessian(weights) + models.unexplored_curvature(weights)
            learnt = dense_hessian(matrix).triangle.values
            if np.isfinite(learnt).all():
                return Hessian(Sparse(convex.pattern, learnt + REGULARITY * convex.values))
        return self._bfgs.hessian(weights, allow_indefinite)

    def reset(self, diagonal: Floats) -> None:
        self._bfgs = LagrangianBfgs(diagonal)
        self._samples, self._inherited, self.outputs = (), (), None

    def inherit(self, state: EstimateState) -> None:
        """Begin with what another solve has learnt."""
        self._bfgs.restore(state)
        self._inherited = state.samples

    def snapshot(self) -> EstimateState:
        return replace(self._bfgs.snapshot(), samples=self._samples)

    def restore(self, state: EstimateState) -> None:
        self._bfgs.restore(state)
        self._samples, self.outputs = state.samples, None
