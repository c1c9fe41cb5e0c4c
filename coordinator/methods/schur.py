"""The method `schur`: DeMiguel and Nogales' one-step decomposition, made safe far from a solution.

"On the relationship between bilevel decomposition algorithms and direct interior-point methods".
Each worker takes one Newton step on its own subproblem, and the master one on the shared
variables, with the workers' Schur complements as its Hessian (2.15), (2.16). The local step uses
the master's to first order (2.17), so the whole is the step of a solver that saw everything.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

from coopt.coordinator.preparation import Preparation
from coopt.numerics.loop import Ending, Iteration, minimise
from coopt.numerics.messages import Done, GiveUpNewton
from coopt.numerics.model_steps import ModelSteps
from coopt.numerics.newton_steps import NewtonSteps
from coopt.numerics.part import Start
from coopt.numerics.stop import Stop, optimality

# Newton's steps have stalled if this many of them fail to halve the least error so far.
PATIENCE = 150


class Schur:
    @dataclass(frozen=True)
    class Options:
        batch: bool | None = None  # whether scenarios run in the vector kernels

    def __init__(self, prepared: Preparation, options: Options) -> None:
        self._prepared, state = prepared, prepared.start.state
        newton = prepared.newton and (state is None or "iterate" in state)
        kind = NewtonSteps if newton else ModelSteps
        self.steps = kind(prepared.crew, prepared.region, prepared.start, self._stop())

    def run(self) -> Generator[Iteration, None, Ending]:
        """Where Newton's steps stall, as they do if the constraints leave no interior, steps that
        solve the elastic model go on: their multipliers stay bounded."""
        prepared = self._prepared
        if isinstance(self.steps, NewtonSteps):
            ending, last = yield from _patiently(minimise(self.steps))
            if ending is not Ending.STALLED:
                return ending
            prepared.crew.ask(lambda seat: GiveUpNewton(prepared.shares[seat.shared]), Done)
            start = Start(last.variables)
            self.steps = ModelSteps(prepared.crew, prepared.region, start, self._stop())
        return (yield from minimise(self.steps))

    def _stop(self) -> Stop:
        return Stop(self._prepared.tolerance, self._prepared.objective_scale)

    def snapshot(self) -> dict[str, Any]:
        return self.steps.snapshot()


def _patiently(
    iterations: Generator[Iteration, None, Ending],
) -> Generator[Iteration, None, tuple[Ending, Iteration]]:
    least, waited, last = math.inf, 0, next(iterations)
    while True:
        yield last
        error = max(last.errors.violation, 0.0 if last.restoring else optimality(last.errors))
        least, waited = (error, 0) if error < 0.5 * least else (least, waited + 1)
        if waited > PATIENCE and not last.final:
            return Ending.STALLED, last
        try:
            last = next(iterations)
        except StopIteration as end:
            return end.value, last
