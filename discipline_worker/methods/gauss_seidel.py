"""The worker's half of `gauss-seidel` and `one-step`: one Newton step on each subproblem.

Equation numbers are DeMiguel and Nogales'. The multipliers of links and rigid rows are the
master's, so their step is taken as it found it.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from coopt.numerics.hessians.estimated_hessian import EstimatedHessian
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.methods.nogales_messages import StepSubproblems, SubproblemsStepped
from coopt.numerics.nlp.measures import Reach, total
from coopt.numerics.nlp.model import OVERFLOW, Undefined
from coopt.numerics.worker.batch_state import Part
from coopt.numerics.worker.handlers import WorkerHalf
from coopt.numerics.worker.newton import Block


class GaussSeidelHalf(WorkerHalf):
    def __init__(
        self, parts: Sequence[Part], shared: int, links: int, options: Mapping[str, Any]
    ) -> None:
        super().__init__(parts, shared, links)
        for part in parts:
            part.model = EstimatedHessian(part.model)
        self.handlers[StepSubproblems] = self._step_subproblems

    def _step_subproblems(self, request: StepSubproblems) -> SubproblemsStepped:
        try:
            reaches = [_subproblem_step(part, request) for part in self.parts]
        except Undefined as failure:
            return SubproblemsStepped(str(failure), Reach())
        return SubproblemsStepped("", total(reaches))


def _subproblem_step(part: Part, request: StepSubproblems) -> Reach:
    """M·Δŷ = -g₂ (3.6), or -g₂⁺ (4.3), with the factors that gave the Schur complement."""
    block, own = part.block, part.kkt.variables + part.kkt.rows
    rhs = block.newton_rhs.copy()
    if request.shared is not None:
        # Where a bound cuts the master's step short, the update is extrapolated to all of it.
        rhs[:own] -= _nonlinear_update(block, request.shared[part.shared]) / request.length
    (group,) = block.groups
    border = block.solution[group.border]
    border[: part.kkt.shared] = 0.0  # to the subproblem, the shared variables are parameters
    step = group.factors.backward(group.factors.forward(rhs), border)
    reach = block.unknowns.expand(step[:own], request.barrier, request.fraction)
    if not math.isfinite(sum(vars(reach).values())):
        raise Undefined(OVERFLOW)
    return reach


def _nonlinear_update(block: Block, shared: Floats) -> Floats:
    """g₂⁺ - g₂ of (4.2): what the new `shared` variables do to the local slopes and the rows."""
    assert block.standing is not None and block.slopes is not None, "Linearise comes first"
    local, weights = block.kkt.variables, block.standing.weights
    point = np.concatenate([block.point[:local], shared])
    rows = block.model.values(point)[: block.kkt.rows] - block.rows
    if not local:
        return rows
    gradient = block.model.slopes(point).lagrangian_gradient(weights)
    gradient -= block.slopes.lagrangian_gradient(weights)
    return np.concatenate([gradient[:local], rows])
