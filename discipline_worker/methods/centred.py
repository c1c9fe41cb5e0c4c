"""Solves a subproblem for one barrier parameter, where its least value is smooth in its data."""

from dataclasses import dataclass, replace

import numpy as np

from coopt.numerics.linalg.pivoted import triangle
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.linalg.unreduced import Unreduced
from coopt.numerics.master.barrier import Barrier
from coopt.numerics.master.newton_steps import NewtonSteps
from coopt.numerics.master.steps import Ending
from coopt.numerics.nlp.bounds import DAMPING
from coopt.numerics.nlp.measures import KktResiduals, Merit
from coopt.numerics.nlp.messages import Factor
from coopt.numerics.nlp.model import Model, Region
from coopt.numerics.nlp.start import Start
from coopt.numerics.nlp.termination import NOISY_ROWS, Termination, Verdict
from coopt.numerics.subproblem import newton_alone, run_alone
from coopt.numerics.worker.batch_state import BatchState
from coopt.records import record

# A master's line search compares least values to their last digits, and their error is of the
# second order in this.
TOLERANCE = 1e-10
# The products of gaps and multipliers must be this much nearer to μ, which may itself be tiny.
CENTRALITY = 1e3
# The errors leave out the barrier's damping, which so stays in them: up to this many μ.
DAMPED = 100 * DAMPING
# A subproblem that takes longer does better to start again.
MAX_ITERATIONS = 150
# A step from the last solution either ends in a few iterations or jams against the bounds.
MAX_RESUMED = 8
# The relative rounding of a least value.
ROUNDING = 1e-15
# Regularisations of the Hessian that are tried where a solution is not isolated.
REGULARISATIONS = (0.0, 1e-8, 1e-4, 1.0)


@dataclass
class _FlooredBarrier(Barrier):
    floor: float = 0.0

    def update(
        self, errors: KktResiduals, violation: float, length: float, target: float, stuck: bool
    ) -> bool:
        before = self.value
        if before > self.floor:
            # The floor may lie below what rounding and differences let the errors reach.
            errors = replace(errors, stationarity=max(errors.unexplained - target, 0.0))
            violation = max(violation - max(TOLERANCE, NOISY_ROWS * errors.row_noise), 0.0)
            super().update(errors, violation, length, min(target, self.floor), stuck)
        self.value = max(self.value, self.floor)
        return self.value != before


@dataclass
class _CentredStop(Termination):
    barrier: float = 0.0

    def judge(self, merit: Merit, errors: KktResiduals) -> Verdict:
        return super().judge(merit, self._off_centre(errors, CENTRALITY))

    def acceptable_at_a_stall(self, merit: Merit, errors: KktResiduals) -> bool:
        return super().acceptable_at_a_stall(merit, self._off_centre(errors, 1.0))

    def _off_centre(self, errors: KktResiduals, weight: float) -> KktResiduals:
        """The errors of the barrier problem, beyond what the outputs' noise accounts for."""
        off = max(errors.largest_product - self.barrier, self.barrier - errors.smallest_product)
        return replace(
            errors,
            stationarity=max(errors.stationarity - DAMPED * self.barrier, 0.0),
            unexplained=max(errors.unexplained - errors.uncertainty - DAMPED * self.barrier, 0.0),
            violation=max(errors.violation - NOISY_ROWS * errors.row_noise, 0.0),
            largest_product=weight * max(off - errors.noise, 0.0),
            smallest_product=0.0,
        )


@record
class Centre:
    """Where Newton's method on a barrier problem ended."""

    ending: Ending | None
    steps: NewtonSteps
    part: BatchState

    @property
    def solved(self) -> bool:
        return self.ending in (Ending.OPTIMAL, Ending.ACCEPTABLE, Ending.NOISY)

    @property
    def point(self) -> Floats:
        return self.part.block.point

    @property
    def multipliers(self) -> Floats:
        return self.part.block.unknowns.iterate.multipliers

    @property
    def value(self) -> float:
        """Of the barrier problem's Lagrangian, which a residual changes only to second order."""
        residual = self.part.block.unknowns.at.residual
        level = self.steps.level(self.steps.merit)
        return level.objective + float(np.vdot(self.multipliers, residual))

    @property
    def noise(self) -> float:
        terms = 1.0 + abs(self.value) + float(np.abs(self.multipliers).sum())
        return self.steps.errors.noise + ROUNDING * terms

    def sensitivity(self, pulls: Floats) -> Floats:
        """Bᵀ K⁻¹ B for the KKT matrix K and B = `pulls`, or zeros if K cannot be factored.

        A column of B is the derivative of the KKT residual in one parameter: the variables' entries
        first, then the rows', which may be left out if zero. Where the parameters enter linearly,
        the result is minus the Hessian of the optimal value in them.
        """
        groups = (self.part.block.factor(Factor(delta)) for delta in REGULARISATIONS)
        found = next(filter(None, groups), None)
        if found is None:
            return np.zeros((pulls.shape[1],) * 2)
        factors, border = found[0].factors, found[0].border
        assert not isinstance(factors, Unreduced), "only the method schur sends those"
        rigid = np.zeros((len(border), len(border)))
        rigid[triangle(len(border))] = rigid.T[triangle(len(border))] = factors.schur[:, 0]
        inverse = np.linalg.pinv(rigid, hermitian=True) if len(border) else rigid
        columns = np.zeros((self.part.kkt.order, pulls.shape[1]))
        columns[: len(pulls)] = pulls
        answers = np.empty_like(columns)
        for k in range(pulls.shape[1]):
            work = factors.forward(columns[:, k : k + 1])
            answers[:, k : k + 1] = factors.backward(work, inverse @ work[border])
        product = columns.T @ answers
        return np.asarray(0.5 * (product + product.T))


def centre(model: Model, region: Region, start: Start, barrier: float) -> Centre:
    """The `model` must have a Hessian. Raises `NoAnswer` if it has no answer at the start."""
    steps, part = newton_alone(model, region, start, TOLERANCE)
    steps.barrier = _FlooredBarrier(max(steps.barrier.value, barrier), floor=barrier)
    steps.termination = _CentredStop(TOLERANCE, barrier=barrier)
    return Centre(run_alone(steps, MAX_ITERATIONS)[0], steps, part)


def recentre(model: Model, region: Region, last: Centre, barrier: float) -> Centre:
    """A few steps from the very iterate of a subproblem whose data have changed a little."""
    block, state = (
        last.part.block.snapshot(),
        replace(last.steps.snapshot(), barrier=Barrier(barrier)),
    )
    steps, part = newton_alone(model, region, Start(last.point), TOLERANCE, block, state)
    steps.search.reset()
    steps.barrier = _FlooredBarrier(barrier, floor=barrier)
    steps.termination = _CentredStop(TOLERANCE, barrier=barrier)
    return Centre(run_alone(steps, MAX_RESUMED)[0], steps, part)
