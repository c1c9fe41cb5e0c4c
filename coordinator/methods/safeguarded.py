"""Newton steps of a method with only a local theory, which fall back on those of `schur`."""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.master.loop import Ending, Iteration, minimise
from coopt.numerics.master.newton_steps import NewtonSteps


class SafeguardedSteps(NewtonSteps):
    def __init__(self, prepared: Preparation) -> None:
        super().__init__(
            prepared.assembler, prepared.region, prepared.start, prepared.new_termination()
        )
        self._safeguarded = bool(prepared.start.state and prepared.start.state["safeguarded"])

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

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"safeguarded": self._safeguarded}
