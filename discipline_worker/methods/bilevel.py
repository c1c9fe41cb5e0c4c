"""The worker's half of `bilevel`: solves each barrier subproblem (DeMiguel and Nogales, 3.2).

Links, and equalities that the local variables cannot meet, are the master's. The subproblem pays
the master's price for them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coopt.discipline_worker.methods.priced_model import PricedModel
from coopt.numerics.hessians.estimated_hessian import EstimatedHessian
from coopt.numerics.hessians.lagrangian_bfgs import LagrangianBfgs
from coopt.numerics.linalg.sparse import Mask
from coopt.numerics.master.barrier import Barrier
from coopt.numerics.master.interior import JAMMED_LENGTH, NoAnswer
from coopt.numerics.methods.nogales_messages import AdoptSubproblems, SolveBarrierSubproblems
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.bounds import DAMPING
from coopt.numerics.nlp.model import Model, Region, Undefined
from coopt.numerics.nlp.primal_dual import Iterate, PrimalDual
from coopt.numerics.nlp.start import Start
from coopt.numerics.nlp.termination import optimality
from coopt.numerics.subproblem import newton_alone
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.handlers import WorkerHalf
from coopt.numerics.worker.newton import NewtonBlock, NewtonBlockState

# From a first-order prediction Newton needs two or three, and a quasi-Newton matrix some more.
MAX_STEPS = 50


class BilevelHalf(WorkerHalf):
    def __init__(
        self, parts: Sequence[BatchState], shared: int, links: int, options: Mapping[str, Any]
    ) -> None:
        super().__init__(parts, shared, links)
        for part in parts:
            part.model = EstimatedHessian(
                part.model, LagrangianBfgs(np.ones_like(part.start.point))
            )
        self.handlers[SolveBarrierSubproblems] = self._solve
        self.handlers[AdoptSubproblems] = self._adopt

    def _solve(self, request: SolveBarrierSubproblems) -> m.Tried:
        def solve(part: BatchState) -> None:
            part.posed = _solved(part, request)

        reply = self.tried(solve)
        self._solutions = [part.block for part in self.parts]
        for part in self.parts:
            part.posed = None
        return reply

    def _adopt(self, request: AdoptSubproblems) -> m.Done:
        for part, solution in zip(self.parts, self._solutions, strict=True):
            solution.accepted, part.original = part.accepted, solution
        return m.Done()


def _solved(part: BatchState, request: SolveBarrierSubproblems) -> NewtonBlock:
    """The whole discipline, at its subproblem's solution."""
    unknowns, region, kept = part.block.unknowns, part.region, _kept_rows(part)
    iterate, step = unknowns.iterate, unknowns.step
    multipliers = iterate.multipliers + request.length * step.multipliers
    predicted = Iterate(
        unknowns.ahead(request.length),
        multipliers[kept],
        iterate.bound_multipliers + request.dual_length * step.bound_multipliers,
    )
    prices = np.concatenate([multipliers, request.link_multipliers[part.links]])
    model = PricedModel(part.model, request.shared[part.shared], kept, prices)
    rows = {side: getattr(region, side)[kept] for side in ("row_lower", "row_upper", "row_unit")}
    solution = _minimised(model, replace(region, **rows), predicted, request)
    multipliers[kept] = solution.multipliers
    point = model.whole(solution.primal[: unknowns.size])
    block = NewtonBlock(part.model, part.kkt, PrimalDual(region), point)
    block.unknowns.resume(replace(solution, multipliers=multipliers), block.rows)
    return block


def _kept_rows(part: BatchState) -> Mask:
    """All but the equalities that the last factorisation passed to the master."""
    kkt, region = part.kkt, part.region
    (group,) = part.block.groups
    rigid = np.zeros(kkt.rows, dtype=np.bool_)
    rigid[group.border[kkt.shared + kkt.links :] - kkt.variables] = True
    return np.asarray(~rigid | (region.row_lower < region.row_upper)[:, 0])


class _HeldBarrier(Barrier):
    """μ is the master's to change."""

    def update(self, *reasons: Any, **named: Any) -> bool:
        return False


def _minimised(
    model: Model, region: Region, start: Iterate, request: SolveBarrierSubproblems
) -> Iterate:
    """Run the interior-point loop at one μ, from a whole primal-dual iterate."""
    barrier, point = request.barrier, start.primal[: len(region.lower)]
    warm, block = Start(point, start.multipliers), NewtonBlockState(point, start)
    try:
        steps, part = newton_alone(model, region, warm, request.tolerance, block)
    except NoAnswer as failure:
        raise Undefined(str(failure)) from None
    steps.barrier, termination = _HeldBarrier(barrier), steps.termination
    exact = termination.tolerance + DAMPING * barrier  # the loop's errors leave its damping out
    for _ in range(MAX_STEPS):
        errors = replace(steps.errors, stationarity=steps.errors.unexplained)
        if termination.feasible(errors) and optimality(errors, barrier) <= exact:
            return part.block.unknowns.iterate
        if not steps.advance() or (
            steps.length < JAMMED_LENGTH and not termination.feasible(steps.errors)
        ):
            break  # steps that the bounds cut so short are the mark of an infeasible subproblem
    raise Undefined("a subproblem has no solution")
