"""The method `schur`: DeMiguel and Nogales' one-step decomposition, made safe far from a solution.

"On the relationship between bilevel decomposition algorithms and direct interior-point methods".
Each worker takes one Newton step on its own subproblem, and the master one on the shared
variables, with the workers' Schur complements as its Hessian (2.15), (2.16). The local step uses
the master's to first order (2.17), so the whole is the step of a solver that saw everything.

numerics/master/loop.py takes those steps. This file watches them for stalls and drifting scales.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any

from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.master.loop import Ending, Iteration, minimise
from coopt.numerics.master.newton_steps import NewtonSteps
from coopt.numerics.master.projected_step import ProjectedSteps
from coopt.numerics.master.sqp_steps import SqpSteps
from coopt.numerics.nlp.messages import Done, SwitchToSqp
from coopt.numerics.nlp.start import Start
from coopt.numerics.nlp.termination import optimality

# Newton's steps have stalled if this many of them fail to halve the least error so far.
PATIENCE = 100
# The scaling is reviewed after so many of those, or so many model steps, and done anew if it is off
# by the first factor. At the end of the steps the second is enough. That happens only so often.
NEWTON_REVIEW, SQP_REVIEW = 30, 8
DRIFT, FINAL_DRIFT, MAX_RESTARTS = 2000.0, 200.0, 5
# Feasibility converges faster than optimality, so it is held to a finer tolerance at little cost:
# this share of the other, but no finer than this.
STRICTEST, FINEST_VIOLATION = 0.01, 1e-8


@dataclass
class Watch:
    restarts: int = 0
    steps: int = 0
    least_error: float = math.inf
    waited: int = 0


class Schur:
    @dataclass(frozen=True)
    class Options:
        batch: bool | None = None  # whether scenarios run in the vector kernels

    def __init__(self, prepared: Preparation, options: Options) -> None:
        self._prepared, state = prepared, prepared.start.state
        self._watch = Watch(**state["watch"]) if state else Watch()
        self._begin(prepared.newton and (state is None or "iterate" in state), prepared.start)

    def run(self) -> Generator[Iteration, None, Ending]:
        prepared = self._prepared
        while True:
            ending, last = yield from self._watched()
            if ending is None or self._is_misscaled(ending, last):
                prepared.restart(last)
                self._watch = Watch(self._watch.restarts + 1)
                self._begin(prepared.newton, prepared.start)
            elif ending is Ending.STALLED and isinstance(self.steps, NewtonSteps):
                # As where the constraints leave no interior: the elastic model's multipliers
                # stay bounded.
                prepared.assembler.ask(
                    lambda index_map: SwitchToSqp(prepared.shares[index_map.shared]), Done
                )
                self._begin(False, Start(last.variables))
            else:
                return ending

    def snapshot(self) -> dict[str, Any]:
        return self.steps.snapshot() | {"watch": vars(self._watch).copy()}

    def _begin(self, newton: bool, start: Start) -> None:
        prepared, kind = self._prepared, ProjectedSteps if newton else SqpSteps
        strictness = min(max(STRICTEST, FINEST_VIOLATION / prepared.tolerance), 1.0)
        termination = replace(prepared.new_termination(), strictness=strictness)
        self.steps = kind(prepared.assembler, prepared.region, start, termination)

    def _watched(self) -> Generator[Iteration, None, tuple[Ending | None, Iteration]]:
        """The loop's iterations and its ending, which is None if the scaling has drifted."""
        iterations, watch = minimise(self.steps), self._watch
        newton = isinstance(self.steps, NewtonSteps)
        last = next(iterations)
        while True:
            yield last
            watch.steps, watch.waited = watch.steps + 1, watch.waited + 1
            error = max(last.errors.violation, 0.0 if last.restoring else optimality(last.errors))
            if error < 0.5 * watch.least_error:
                watch.least_error, watch.waited = error, 0
            if newton and watch.waited > PATIENCE and not last.final:
                return Ending.STALLED, last
            due = watch.waited == NEWTON_REVIEW if newton else watch.steps % SQP_REVIEW == 0
            if due and not last.final and watch.restarts < MAX_RESTARTS:
                drift = self._prepared.review(last.variables)
                if max(drift.variables, drift.rows) > DRIFT:
                    return None, last
            try:
                last = next(iterations)
            except StopIteration as end:
                return end.value, last

    def _is_misscaled(self, ending: Ending, last: Iteration) -> bool:
        if ending is Ending.RUNAWAY or self._watch.restarts >= MAX_RESTARTS:
            return False
        drift = self._prepared.review(last.variables)
        if ending is Ending.OPTIMAL:
            return drift.shrunken_rows > DRIFT
        return max(drift.variables, drift.rows) > FINAL_DRIFT
