"""The method `schur`: DeMiguel and Nogales' one-step decomposition, made safe far from a solution.

"On the relationship between bilevel decomposition algorithms and direct interior-point methods".
Each worker takes one Newton step on its own subproblem, and the master one on the shared
variables, with the workers' Schur complements as its Hessian (2.15), (2.16). The local step uses
the master's to first order (2.17), so the whole is the step of a solver that saw everything.

numerics/master/loop.py takes those steps. Without Hessians they solve the QP of an SQP step.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Literal

from coopt.coordinator.setup.preparation import Preparation
from coopt.coordinator.setup.width import WIDE, width
from coopt.coordinator.solver_state import MethodState
from coopt.numerics import tuning
from coopt.numerics.master.loop import minimise
from coopt.numerics.master.managed_steps import ManagedSteps
from coopt.numerics.master.newton_steps import NewtonState, NewtonSteps
from coopt.numerics.master.projected_step import ProjectedSteps
from coopt.numerics.master.sqp_steps import SqpSteps
from coopt.numerics.master.steps import Ending, Iteration
from coopt.numerics.nlp.messages import Done, SwitchToSqp
from coopt.numerics.nlp.start import Start
from coopt.numerics.nlp.termination import Termination

# Feasibility converges faster than optimality, so it is held to this fraction of the tolerance.
STRICTEST = 0.01
# But that is never finer than this.
FINEST_VIOLATION = 1e-8


class Schur:
    @dataclass(frozen=True)
    class Options:
        batch: bool | None = None  # whether scenarios run in the vector kernels
        couplings: Literal["idf", "eliminated"] | None = None  # see coordinator/elimination/

    steps: NewtonSteps | SqpSteps

    def __init__(self, prepared: Preparation, options: Options) -> None:
        self._prepared = prepared
        problem = prepared.assembler, prepared.region, prepared.start, self._termination()
        state = prepared.resumed.method.steps if prepared.resumed else None
        wide = prepared.inexact or width(prepared.declarations) >= WIDE
        if isinstance(state, NewtonState):
            self.steps = ProjectedSteps(*problem, state)
        elif state is None and prepared.newton:
            self.steps = ProjectedSteps(*problem, linear=prepared.linear)
            if prepared.warm:
                self.steps.loosen_if_far()
        elif prepared.dear:
            self.steps = ManagedSteps(*problem, state, prepared.dear, wide)
        else:
            self.steps = SqpSteps(*problem, state, inexact=prepared.inexact, wide=wide)

    def run(self) -> Generator[Iteration, None, Ending]:
        return minimise(self.steps)

    def snapshot(self) -> MethodState:
        return MethodState(self.steps.snapshot())

    @property
    def has_fallback(self) -> bool:
        return isinstance(self.steps, NewtonSteps)

    def fall_back(self, ending: Ending, last: Iteration) -> bool:
        """Newton's steps stall where the constraints leave no interior, since the multipliers
        diverge there. Those of SQP's elastic QP stay bounded."""
        if ending is not Ending.STALLED or not tuning.on.sqp_fallback:
            return False
        assembler, shares = self._prepared.assembler, self._prepared.shares
        assembler.ask(lambda index_map: SwitchToSqp(shares[index_map.shared]), Done)
        region, start = self._prepared.region, Start(last.variables)
        self.steps = SqpSteps(assembler, region, start, self._termination())
        return True

    def _termination(self) -> Termination:
        strictness = min(max(STRICTEST, FINEST_VIOLATION / self._prepared.tolerance), 1.0)
        return replace(self._prepared.new_termination(), strictness=strictness)
