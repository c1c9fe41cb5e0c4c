"""The one policy that begins a method again: after a stall, drifting scales, or a false success."""

from collections.abc import Generator
from dataclasses import replace

from coopt.coordinator.methods.catalogue import METHODS, method_named
from coopt.coordinator.methods.interface import FallsBack, Method, Outcome
from coopt.coordinator.settings import Settings
from coopt.coordinator.setup.preparation import Preparation
from coopt.coordinator.setup.scale_probe import needed_rescaling
from coopt.coordinator.solver_state import MasterState, Progress
from coopt.numerics.master.steps import Ending, Iteration
from coopt.numerics.nlp.termination import optimality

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
# The most restarts for scales that hid a gain. Each may reveal one more variable of a chain.
MAX_PROBES = 12

SUCCESSES = (Ending.OPTIMAL, Ending.ACCEPTABLE, Ending.NOISY, "optimal", "acceptable")
UNSCALED = "a variable's scale is too far from its magnitude to judge the design: give it a scale"


class Restarts:
    """Consumes a method's iterations, and yields them as those of one run."""

    def __init__(self, prepared: Preparation, settings: Settings) -> None:
        self._prepared, self._settings, self._entry = prepared, settings, METHODS[settings.method]
        self._begin(prepared.resumed.progress if prepared.resumed else Progress())

    def iterations(self) -> Generator[Iteration, None, Outcome]:
        prepared = self._prepared
        ranked = len({priority for d in prepared.declarations for priority in d.priorities}) > 1
        for _ in range(MAX_PROBES):
            outcome, last = yield from self._to_an_end()
            status = outcome if isinstance(outcome, Ending) else outcome[0]
            if ranked or status not in SUCCESSES or not (found := needed_rescaling(prepared, last)):
                return outcome
            if self._entry.priorities:  # it keeps the declared scales
                return "failed", UNSCALED
            prepared.restart(last, found.factors, found.size)
            self._begin(Progress())
        yield next(self._method.run())  # the result is in the new scales
        return "failed", UNSCALED

    def snapshot(self) -> MasterState | None:
        method = self._method.snapshot()
        return MasterState(self._prepared.snapshot(), method, self._progress) if method else None

    def _begin(self, progress: Progress) -> None:
        kind: type[Method] = method_named(self._settings.method)
        self._method = kind(self._prepared, kind.Options(**self._settings.options))
        self._progress = progress

    def _to_an_end(self) -> Generator[Iteration, None, tuple[Outcome, Iteration]]:
        """Until an ending that neither new scales nor other steps would change."""
        while True:
            outcome, last = yield from self._watched()
            method = self._method
            if outcome is None or self._has_drifted(last, outcome):
                self._prepared.restart(last)
                self._begin(Progress(self._progress.restarts + 1))
            elif not (
                isinstance(method, FallsBack)
                and isinstance(outcome, Ending)
                and method.has_fallback
                and method.fall_back(outcome, last)
            ):
                return outcome, last

    def _watched(self) -> Generator[Iteration, None, tuple[Outcome | None, Iteration]]:
        """The method's iterations and its outcome, which is None if the scaling has drifted."""
        iterations = self._method.run()
        # Only Newton's steps have others to fall back on.
        newton = isinstance(self._method, FallsBack) and self._method.has_fallback
        last = next(iterations)
        while True:
            yield last
            progress = self._progress = _advanced(self._progress, last)
            if not last.final:
                if newton and progress.waited > PATIENCE:
                    return Ending.STALLED, last
                due = (
                    progress.waited == NEWTON_REVIEW if newton else not progress.steps % SQP_REVIEW
                )
                if due and self._has_drifted(last, None):
                    return None, last
            try:
                last = next(iterations)
            except StopIteration as end:
                return end.value, last

    def _has_drifted(self, last: Iteration, outcome: Outcome | None) -> bool:
        rescales = self._entry.rescales and self._progress.restarts < MAX_DRIFTS
        if not rescales or outcome is Ending.RUNAWAY:
            return False
        drift = self._prepared.review(last.variables)
        if outcome is Ending.OPTIMAL:  # only a row that has shrunk can have been judged too loosely
            return drift.shrunken_rows > DRIFT
        return max(drift.variables, drift.rows) > (DRIFT if outcome is None else FINAL_DRIFT)


def _advanced(progress: Progress, last: Iteration) -> Progress:
    error = max(last.errors.violation, 0.0 if last.restoring else optimality(last.errors))
    if error < 0.5 * progress.least_error:
        return replace(progress, steps=progress.steps + 1, least_error=error, waited=0)
    return replace(progress, steps=progress.steps + 1, waited=progress.waited + 1)
