"""The worker's half of `gauss-seidel` and `one-step`: one Newton step on each subproblem.

Equation numbers are DeMiguel and Nogales'. The multipliers of links and rigid rows are the
master's, so their step is taken as it found it.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from coopt.numerics.hessians.estimated_hessian import EstimatedHessian
from coopt.numerics.hessians.lagrangian_bfgs import LagrangianBfgs
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.methods.nogales_messages import StepSubproblems, SubproblemsStepped
from coopt.numerics.nlp.measures import StepInfo, total
from coopt.numerics.nlp.model import OVERFLOW, Undefined
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.handlers import WorkerHalf
from coopt.numerics.worker.newton import NewtonBlock


class GaussSeidelHalf(WorkerHalf):
    def __init__(
        self, parts: Sequence[BatchState], shared: int, links: int, options: Mapping[str, Any]
    ) -> None:
        super().__init__(parts, shared, links)
        for part in parts:
            part.model = EstimatedHessian(
                part.model, LagrangianBfgs(np.ones_like(part.start.point))
            )
        self.handlers[StepSubproblems] = self._step_subproblems

    def _step_subproblems(self, request: StepSubproblems) -> SubproblemsStepped:
        try:
            step_infos = [_subproblem_step(part, request) for part in self.parts]
        except Undefined as failure:
            return SubproblemsStepped(str(failure), StepInfo())
        return SubproblemsStepped("", total(step_infos))


def _subproblem_step(part: BatchState, request: StepSubproblems) -> StepInfo:
    """M·Δŷ = -g₂ (3.6), or -g₂⁺ (4.3), with the factors that gave the Schur complement."""
    block, own = part.block, part.kkt.variables + part.kkt.rows
    assert block.solved is not None
    rhs = block.solved.newton_rhs.added()
    if request.shared is not None:
        # Where a bound cuts the master's step short, the update is extrapolated to all of it.
        rhs[:own] -= _nonlinear_update(block, request.shared[part.shared]) / request.length
    (group,) = block.groups
    border = block.solved.solution[group.border]
    border[: part.kkt.shared] = 0.0  # to the subproblem, the shared variables are parameters
    step = group.factors.backward(group.factors.forward(rhs), border)
    step_info = block.unknowns.expand(step[:own], request.barrier, request.fraction)
    if not math.isfinite(sum(vars(step_info).values())):
        raise Undefined(OVERFLOW)
    return step_info


def _nonlinear_update(block: NewtonBlock, shared: Floats) -> Floats:
    """g₂⁺ - g₂ of (4.2): what the new `shared` variables do to the local slopes and the rows."""
    assert block.accepted is not None and block.derivatives is not None, "Linearise comes first"
    local, weights = block.kkt.variables, block.accepted.weights
    point = np.concatenate([block.point[:local], shared])
    rows = block.model.values(point)[: block.kkt.rows] - block.rows
    if not local:
        return rows
    gradient = block.model.derivatives(point).lagrangian_gradient(weights)
    gradient -= block.derivatives.lagrangian_gradient(weights)
    return np.concatenate([gradient[:local], rows])
