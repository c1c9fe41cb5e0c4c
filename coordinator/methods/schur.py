"""The method `schur`: DeMiguel and Nogales' one-step decomposition, made safe far from a solution.

"On the relationship between bilevel decomposition algorithms and direct interior-point methods".
Each worker takes one Newton step on its own subproblem, and the master one on the shared
variables, with the workers' Schur complements as its Hessian (2.15), (2.16). The local step uses
the master's to first order (2.17), so the whole is the step of a solver that saw everything.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

from coopt.coordinator.preparation import Preparation
from coopt.numerics.loop import Ending, Iteration, minimise
from coopt.numerics.model_steps import ModelSteps
from coopt.numerics.newton_steps import NewtonSteps
from coopt.numerics.stop import Stop


class Schur:
    @dataclass(frozen=True)
    class Options:
        batch: bool | None = None  # whether scenarios run in the vector kernels

    def __init__(self, prepared: Preparation, options: Options) -> None:
        stop = Stop(prepared.tolerance, prepared.objective_scale)
        kind = NewtonSteps if prepared.newton else ModelSteps
        self.steps = kind(prepared.crew, prepared.region, prepared.start, stop)

    def run(self) -> Generator[Iteration, None, Ending]:
        return minimise(self.steps)

    def snapshot(self) -> dict[str, Any]:
        return self.steps.snapshot()
