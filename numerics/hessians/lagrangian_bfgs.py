"""One damped BFGS matrix for a discipline's whole Lagrangian."""

from coopt.numerics.hessians.interface import EstimateState
from coopt.numerics.hessians.output_models import is_informative
from coopt.numerics.hessians.quasi_newton import DenseBfgs, LimitedBfgs, quasi_newton
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.model import Derivatives, Hessian


class LagrangianBfgs:
    """A `HessianEstimate`. It suits multipliers that change slowly."""

    outputs = None
    _last: tuple[Floats, Derivatives] | None

    def __init__(self, diagonal: Floats) -> None:
        self.reset(diagonal)

    def update(
        self, point: Floats, derivatives: Derivatives, weights: Floats, values: Floats | None = None
    ) -> None:
        matrix, before, self._last = self._matrix(), self._last, (point, derivatives)
        if before is None:
            return
        step = point - before[0]
        if is_informative(step, point, derivatives):
            old, new = (at.lagrangian_gradient(weights) for at in (before[1], derivatives))
            matrix.update(step, new - old)

    def hessian(self, weights: Floats, allow_indefinite: bool = False) -> Hessian:
        return self._matrix().hessian(allow_indefinite)

    def reset(self, diagonal: Floats) -> None:
        self._diagonal = diagonal
        self._bfgs: DenseBfgs | LimitedBfgs | None = None
        self._last = None

    def snapshot(self) -> EstimateState:
        return EstimateState(self._bfgs.snapshot() if self._bfgs else None)

    def restore(self, state: EstimateState) -> None:
        self.reset(self._diagonal)
        if state.bfgs is not None:
            self._matrix().restore(state.bfgs)

    def _matrix(self) -> DenseBfgs | LimitedBfgs:
        """Made on first use, so that a discipline with an exact Hessian never pays for it."""
        self._bfgs = self._bfgs or quasi_newton(self._diagonal)
        return self._bfgs
