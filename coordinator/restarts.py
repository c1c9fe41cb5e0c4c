"""Begins a method again after a stall, or when its scales have drifted."""

from collections.abc import Generator
from dataclasses import replace

from coopt.coordinator.methods.catalogue import METHODS, method_named
from coopt.coordinator.methods.interface import FallsBack, Method, Outcome
from coopt.coordinator.settings import Settings
from coopt.coordinator.setup.preparation import Preparation
from coopt.coordinator.solver_state import MasterState, Progress
from coopt.numerics import tuning
from coopt.numerics.master.steps import Ending, Iteration
from coopt.numerics.nlp.termination import LARGEST_GRADIENT, optimality

# Newton's steps have stalled if this many of them fail to halve the least error so far.
PATIENCE = 100
# Review the scaling when this many of Newton's steps have failed to halve the error.
NEWTON_REVIEW = 30
# SQP's steps are few and costly, and a review needs no evaluation: review after every so many.
SQP_REVIEW = 8
# Scale anew if a scale is off by this factor during the steps, or by the second at their end.
DRIFT, FINAL_DRIFT = 2000.0, 200.0
# The most restarts for drift.
MAX_DRIFTS = 5


class Restarts:
    """Consumes a method's iterations, and yields them as those of one run."""

    method: Method

    def __init__(self, prepared: Preparation, settings: Settings, progress: Progress) -> None:
        self._prepared, self._settings, self._entry = prepared, settings, METHODS[settings.method]
        self.begin(progress)

    def begin(self, progress: Progress) -> None:
        kind: type[Method] = method_named(self._settings.method)
        self.method = kind(self._prepared, kind.Options(**self._settings.options))
        self.progress = progress

    def snapshot(self) -> MasterState | None:
        method = self.method.snapshot()
        return MasterState(self._prepared.snapshot(), method, self.progress) if method else None

    def to_an_end(self) -> Generator[Iteration, None, tuple[Outcome, Iteration]]:
        """Until an ending that neither new scales nor other steps would change."""
        while True:
            outcome, last = yield from self._watched()
            method, progress = self.method, self.progress
            if outcome is None or self._has_drifted(last, outcome):
                self._prepared.restart(last)
                self.begin(Progress(progress.restarts + 1, nudged=progress.nudged))
            elif not (
                isinstance(method, FallsBack)
                and isinstance(outcome, Ending)
                and method.has_fallback
                and method.fall_back(outcome, last)
            ):
                return outcome, last

    def _watched(self) -> Generator[Iteration, None, tuple[Outcome | None, Iteration]]:
        """The method's iterations and its outcome, which is None if the scaling has drifted."""
        iterations = self.method.run()
        # Only Newton's steps have others to fall back on.
        newton = isinstance(self.method, FallsBack) and self.method.has_fallback
        last = next(iterations)
        while True:
            yield last
            progress = self.progress = _advanced(self.progress, last)
            if not last.final:
                if newton and progress.waited > PATIENCE:
                    return Ending.STALLED, last
                due = (
                    progress.waited == NEWTON_REVIEW if newton else not progress.steps % SQP_REVIEW
                )
                if (due or self._is_magnified(last)) and self._has_drifted(last, None):
                    return None, last
            try:
                last = next(iterations)
            except StopIteration as end:
                return end.value, last

    def _is_magnified(self, last: Iteration) -> bool:
        """Whether the objective was scaled up for a start at which it was small by chance."""
        grown = last.errors.objective_terms / LARGEST_GRADIENT
        return min(grown, self._prepared.objective_scale) > DRIFT

    def _has_drifted(self, last: Iteration, outcome: Outcome | None) -> bool:
        rescales = self._entry.rescales and self.progress.restarts < MAX_DRIFTS
        if not (rescales and tuning.on.drift_restarts) or outcome is Ending.RUNAWAY:
            return False
        if outcome is None and self._is_magnified(last):
            return True
        drift = self._prepared.review(last.variables)
        if outcome is Ending.OPTIMAL:  # only a row that has shrunk can have been judged too loosely
            return drift.shrunken_rows > DRIFT
        return max(drift.variables, drift.rows) > (DRIFT if outcome is None else FINAL_DRIFT)


def _advanced(progress: Progress, last: Iteration) -> Progress:
    error = max(last.errors.violation, 0.0 if last.restoring else optimality(last.errors))
    if error < 0.5 * progress.least_error:
        return replace(progress, steps=progress.steps + 1, least_error=error, waited=0)
    return replace(progress, steps=progress.steps + 1, waited=progress.waited + 1)
