"""Newton steps of a method with only a local theory, which fall back on those of `schur`."""

from collections.abc import Generator
from dataclasses import replace

from coopt.coordinator.setup.preparation import Preparation
from coopt.coordinator.solver_state import MethodState
from coopt.numerics.master.loop import minimise
from coopt.numerics.master.newton_steps import NewtonState, NewtonSteps
from coopt.numerics.master.steps import Ending, Iteration


class SafeguardedSteps(NewtonSteps):
    def __init__(self, prepared: Preparation) -> None:
        state = self._resumed = prepared.resumed.method if prepared.resumed else None
        steps = state.steps if state and isinstance(state.steps, NewtonState) else None
        termination = prepared.new_termination()
        super().__init__(prepared.assembler, prepared.region, prepared.start, termination, steps)
        self._safeguarded = bool(state and state.safeguarded)

    def run(self) -> Generator[Iteration, None, Ending]:
        """The loop, with a note in the history of each step that was not the method's own."""
        iterations = minimise(self)
        while True:
            try:
                iteration = next(iterations)
            except StopIteration as end:
                return Ending(end.value)
            yield replace(iteration, notes={"safeguarded": float(self._safeguarded)})
            self._safeguarded = iteration.restoring

    def advance(self) -> bool:
        """A method puts its own step here."""
        return self.safeguard()

    def safeguard(self) -> bool:
        """Take the whole Newton step (2.17) instead, under the filter line search."""
        self._safeguarded = True
        return super().advance()

    def method_state(self) -> MethodState:
        return MethodState(self.snapshot(), self._safeguarded)
