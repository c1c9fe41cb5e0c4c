"""The method `bilevel`: Newton's method on the master, over subproblems that are solved exactly.

DeMiguel and Nogales, "On the relationship between bilevel decomposition algorithms and direct
interior-point methods", section 3.1. The master minimises F*(x) (3.1), the optimal value of the
barrier subproblems (3.2). At their solutions the reduced gradient and the Schur complement are
the gradient and the Hessian of F* (3.16), (3.19), so the loop's own step is Newton's (3.7), and
its local part is the first-order change of the solutions (3.20), from which they are found again.

F* exists only where every subproblem is feasible. Elsewhere the step is `schur`'s. Nor is it
one function where a subproblem has several minima, so a run that stalls begins again with
`schur`'s steps alone.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace

from coopt.coordinator.methods.safeguarded import SafeguardedSteps
from coopt.coordinator.setup.preparation import Preparation
from coopt.coordinator.solver_state import MethodState
from coopt.numerics.master.barrier import Barrier
from coopt.numerics.master.interior import NoAnswer
from coopt.numerics.master.line_search import FilterEntry
from coopt.numerics.master.newton_steps import NewtonSteps
from coopt.numerics.master.steps import Ending, Iteration
from coopt.numerics.methods.nogales_messages import AdoptSubproblems, SolveBarrierSubproblems
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.measures import StepInfo, total

# Trial points in one line search on F*. Each costs a solve of every subproblem.
MAX_TRIALS = 4


class Bilevel:
    @dataclass(frozen=True)
    class Options:
        """It has none."""

    def __init__(self, prepared: Preparation, options: Options) -> None:
        self._prepared = prepared
        self.has_fallback = not (prepared.resumed and prepared.resumed.method.fallen_back)
        self.steps = BilevelSteps(prepared) if self.has_fallback else SafeguardedSteps(prepared)

    def run(self) -> Generator[Iteration, None, Ending]:
        return self.steps.run()

    def snapshot(self) -> MethodState:
        return replace(self.steps.method_state(), fallen_back=not self.has_fallback)

    def fall_back(self, ending: Ending, last: Iteration) -> bool:
        if ending in (Ending.INFEASIBLE, Ending.STALLED):
            self.has_fallback, self.steps = False, SafeguardedSteps(self._prepared)
        return not self.has_fallback


class BilevelSteps(SafeguardedSteps):
    def __init__(self, prepared: Preparation) -> None:
        super().__init__(prepared)
        self.barrier = Barrier(self.barrier.value)  # F* keeps its μ until it is minimised
        # Whether the iterate solves the subproblems. None until they have been tried.
        self._solved = self._resumed.solved if self._resumed else None
        self._trials: int | None = None  # that the line search on F* has left; None outside it

    def advance(self) -> bool:
        if self._solved is None and self._solve_at_the_start():
            self._solved = True
            return True
        self._solved = not self.stuck and self._master_step()
        return self._solved or self.safeguard()

    def method_state(self) -> MethodState:
        return replace(super().method_state(), solved=self._solved)

    def attempt(self, length: float, kept: float = 0.0) -> FilterEntry | None:
        if self._trials is None:
            return super().attempt(length, kept)
        if not self._trials:
            return None
        self._trials -= 1
        return self._optimal_value(length)

    def correct(self, length: float) -> float | None:
        """Solved subproblems leave nothing for a second-order correction to do."""
        return super().correct(length) if self._trials is None else None

    def accept(self, length: float) -> bool:
        return super().accept(length) if self._trials is None else self._adopt(length)

    def _solve_at_the_start(self) -> bool:
        if self.system.step(self.barrier.value) is None:
            return False
        self._step_info = StepInfo(dual=0.0)
        level = self._optimal_value(0.0)
        return level is not None and self.search.passes(level) and self._adopt(0.0)

    def _master_step(self) -> bool:
        """Newton's step on F*, under the loop's line search. From outside its domain, one try."""
        self._trials = MAX_TRIALS if self._solved else 1
        advanced = NewtonSteps.advance(self)
        self._trials = None
        return advanced

    def _optimal_value(self, length: float) -> FilterEntry | None:
        """F* at `length` along the master's step, with what its links and rigid rows lack."""
        assembler, unknowns = self.assembler, self.unknowns
        primal = unknowns.ahead(length)
        prices = unknowns.iterate.multipliers + length * unknowns.step.multipliers
        tolerance = self.termination.target(self.merit, self.errors)
        failure = assembler.last_failure
        answer = assembler.evaluate(
            lambda index_map: SolveBarrierSubproblems(
                length,
                self._step_info.dual,
                primal[index_map.shared, 0],
                prices[index_map.links, 0],
                self.barrier.value,
                tolerance,
            )
        )
        assembler.last_failure = failure  # an infeasible subproblem is no failed evaluation
        if answer is None:
            return None
        unknowns.measure(primal, answer[1])
        self._trial = total([answer[0], unknowns.merit(0.0)])
        return self.level(self._trial)

    def _adopt(self, length: float) -> bool:
        self.assembler.tell(AdoptSubproblems(), m.Done)
        self.unknowns.move(m.Move(length, length, self._step_info.dual, self.barrier.value))
        self.merit, self.length = self._trial, length
        if not self.linearise():  # the subproblems have just had derivatives here
            raise NoAnswer(self.assembler.last_failure)
        return True
