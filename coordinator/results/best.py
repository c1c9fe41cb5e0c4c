"""Keeps track of the best feasible design that a run has met."""

import copy

from coopt.coordinator.results.violations import allowed_violation
from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.master.steps import Iteration
from coopt.numerics.nlp.scale_probe import WORTHWHILE
from coopt.protocol import verdicts as v
from coopt.records import record


@record
class Best:
    """The workers keep their own parts of it."""

    number: int
    iteration: Iteration
    prepared: Preparation  # with the scaling of that time
    projected: bool = False  # whether it is no iterate, but was made feasible from one

    @property
    def objective(self) -> float:
        return self.iteration.merit.objective / self.prepared.objective_scale

    @property
    def margin(self) -> float:
        """Its objective's noise, and what the violation that it was allowed could buy."""
        prepared, errors = self.prepared, self.iteration.errors
        target = prepared.new_termination().target(self.iteration.merit, errors)
        margin = WORTHWHILE * max(target, errors.noise) + errors.multipliers * errors.violation
        return margin / prepared.objective_scale

    def beats(self, objective: float) -> bool:
        return self.objective + self.margin < objective


def better(best: Best | None, number: int, last: Iteration, prepared: Preparation) -> Best | None:
    """The `last` iterate if it is feasible and beats `best`, and else `best`."""
    objective = last.merit.objective / prepared.objective_scale
    feasible = not last.restoring and last.errors.violation <= allowed_violation(prepared, last)
    if not (prepared.further and feasible and (best is None or objective < best.objective)):
        return best
    prepared.assembler.tell(v.KeepBest(), v.Noted)
    return Best(number, last, copy.copy(prepared))
