"""The methods `gauss-seidel` and `one-step`: a Newton step on the master, one on each subproblem.

DeMiguel and Nogales, "On the relationship between bilevel decomposition algorithms and direct
interior-point methods", Figures 4.1 and 3.1. Their theory is local. So their step is kept while it
lowers the optimality error, as it does near a solution, and otherwise `schur`'s takes its place.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from coopt.coordinator.methods.safeguarded import SafeguardedSteps
from coopt.coordinator.setup.preparation import Preparation
from coopt.coordinator.solver_state import MethodState
from coopt.numerics.master.line_search import FilterEntry
from coopt.numerics.master.newton_system import MIN_FRACTION
from coopt.numerics.master.steps import Ending, Iteration
from coopt.numerics.methods.nogales_messages import StepSubproblems, SubproblemsStepped
from coopt.numerics.nlp.measures import Merit, StepInfo, total
from coopt.numerics.nlp.termination import overall_error

# μ is at most this share of the error, and at least this share of the tolerance.
BARRIER_SHARE = 0.1
# The error must fall to this share of the worst of so many iterates. Not of the last alone:
# without the update, the local variables lag a step behind the shared ones.
PROGRESS, MEMORY = 0.9, 3


class GaussSeidel:
    @dataclass(frozen=True)
    class Options:
        safeguard: bool = True  # whether `schur`'s step replaces one that makes no progress

    update = True

    def __init__(self, prepared: Preparation, options: Options) -> None:
        self.steps = DecompositionSteps(prepared, self.update, options.safeguard)

    def run(self) -> Generator[Iteration, None, Ending]:
        return self.steps.run()

    def snapshot(self) -> MethodState:
        return self.steps.method_state()


class OneStep(GaussSeidel):
    update = False


class DecompositionSteps(SafeguardedSteps):
    def __init__(self, prepared: Preparation, update: bool, safeguard: bool) -> None:
        super().__init__(prepared)
        self._update, self._guarded = update, safeguard
        self._recent: list[tuple[Merit, float]] = []  # the last iterates, with their errors
        self._kept: list[float] = []  # the errors after the paper's last steps
        if state := self._resumed:
            self._recent = list(zip(state.recent_merits, state.recent_errors, strict=True))
            self._kept = list(state.kept_errors)

    def advance(self) -> bool:
        self._recent = [*self._recent, (self.merit, self._error())][-MEMORY:]
        barrier = self.barrier.value
        if self._iterate():
            self._kept = [*self._kept, self._error()][-MEMORY:]
            self.search.reset()
            self.stuck = False
            return True
        self.barrier.value = barrier
        return self._guarded and self.safeguard()

    def method_state(self) -> MethodState:
        return replace(
            super().method_state(),
            recent_merits=tuple(merit for merit, _ in self._recent),
            recent_errors=tuple(error for _, error in self._recent),
            kept_errors=tuple(self._kept),
        )

    def _iterate(self) -> bool:
        """One pass of Figure 4.1, with its step 3 first. False if it is not kept."""
        barrier, fraction = self._parameters()
        master = self._master_step(barrier, fraction)
        local = master and self._subproblem_steps(master.primal, barrier, fraction)
        if master is None or local is None:
            return False
        self._step_info = self._marked = step_info = total([master, local])  # (2.10) to (2.12)
        trial = self.attempt(step_info.primal)
        if trial is None or not self._promising(trial):
            return False
        before = self.merit, self.length
        if self.accept(step_info.primal) and self._progressed():
            return True
        self.revert()
        self.merit, self.length = before
        self.linearise()
        return False

    def _parameters(self) -> tuple[float, float]:
        """μ = o(error) and γ → 1, as Theorem 4.3 asks."""
        error, target = self._error(), self.termination.target(self.merit, self.errors)
        wanted = max(min(BARRIER_SHARE, error) * error, BARRIER_SHARE * target)
        barrier = self.barrier.value = min(self.barrier.value, wanted)
        return barrier, max(MIN_FRACTION, 1.0 - barrier)

    def _master_step(self, barrier: float, fraction: float) -> StepInfo | None:
        """Δx from the Schur complement (4.1), and how far the master's own bounds let it go."""
        if self.system.step(barrier) is None:
            return None
        unknowns = self.unknowns
        step = np.concatenate([unknowns.step.primal[: unknowns.size], unknowns.step.multipliers])
        return unknowns.expand(step, barrier, fraction)

    def _subproblem_steps(self, length: float, barrier: float, fraction: float) -> StepInfo | None:
        """Δŷ from (4.3), after the update (4.2) at the new shared variables, or from (3.6)."""
        shared = self.unknowns.ahead(length)[: self.unknowns.size, 0]
        replies = self.assembler.ask(
            lambda index_map: StepSubproblems(
                shared[index_map.shared] if self._update else None, length, barrier, fraction
            ),
            SubproblemsStepped,
        )
        if self.assembler.failed([reply.failure for reply in replies]):
            return None
        return self.assembler.total([reply.step_info for reply in replies])

    def _error(self) -> float:
        """‖g(0)‖ of (2.3)."""
        return overall_error(self.errors)

    def _promising(self, trial: FilterEntry) -> bool:
        """Whether the point deserves derivatives. A small error alone may be a plateau's."""
        levels = [self.level(merit) for merit, _ in self._recent]
        return not self._guarded or (
            trial.infeasibility < max(level.infeasibility for level in levels)
            or trial.objective <= max(level.objective for level in levels) + self.errors.noise
        )

    def _progressed(self) -> bool:
        """The errors of the steps that are kept tend to 0, or else the safeguard takes over."""
        worst = max(error for _, error in self._recent)
        if len(self._kept) == MEMORY:
            worst = min(worst, max(self._kept))
        return not self._guarded or self._error() <= PROGRESS * worst
