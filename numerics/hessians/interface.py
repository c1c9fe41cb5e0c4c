"""What every estimate of a Lagrangian's Hessian offers."""

from typing import Protocol

from coopt.numerics.hessians.output_models import OutputModels
from coopt.numerics.hessians.quasi_newton import BfgsState
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.model import Derivatives, Hessian
from coopt.records import record


@record
class EstimateState:
    """What a checkpoint holds of an estimate."""

    bfgs: BfgsState | None = None
    samples: tuple[tuple[Floats, ...], ...] = ()  # whatever an estimate keeps beside BFGS

    SCHEMA = "Estimate: bfgs samples"


class HessianEstimate(Protocol):
    """For one lane. `weights` are the multipliers of the rows and links, then the objective's."""

    @property
    def outputs(self) -> OutputModels | None:
        """Models of how each output curves away from its tangent, if this estimate has any."""
        ...

    def update(
        self, point: Floats, derivatives: Derivatives, weights: Floats, values: Floats | None = None
    ) -> None:
        """Learn from the change since the last update."""
        ...

    def hessian(self, weights: Floats, allow_indefinite: bool = False) -> Hessian: ...

    def reset(self, diagonal: Floats) -> None:
        """Forget everything, and begin again from this `diagonal`, a column."""
        ...

    def snapshot(self) -> EstimateState: ...

    def restore(self, state: EstimateState) -> None:
        """Take up a snapshot. The next update only marks its point, and learns nothing."""
        ...
