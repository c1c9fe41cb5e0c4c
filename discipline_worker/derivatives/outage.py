"""Tells a code that has stopped answering altogether from one that fails at some points."""

import threading
from collections.abc import Callable

from coopt.discipline_worker.derivatives.returned import Array
from coopt.discipline_worker.evaluator import FailedEvaluation
from coopt.protocol.errors import DisciplineError

# After this many failures in a row, the last point that had an answer is run again, as a control.
# Each control that succeeds doubles the number, so a code that fails in a region pays few of them.
FIRST_CONTROL_AFTER = 8
# This many controls must fail, so that a code that fails now and then is not given up.
CONTROLS = 3
# Ordinary failures between two controls.
BETWEEN_CONTROLS = 3


class Outage:
    """Watches one callable of a discipline. `run` calls it, and may raise `FailedEvaluation`."""

    def __init__(self, run: Callable[[Array], object]) -> None:
        self._run, self._lock = run, threading.Lock()
        self._known: Array | None = None
        self._control_after, self._failures, self._controls = FIRST_CONTROL_AFTER, 0, 0

    def answered(self, point: Array, *, now: bool = True) -> None:
        """`now` is False for an answer from the journal, which does not show that the code runs."""
        self._known = point.copy()
        if now:
            self._failures = self._controls = 0

    def failed(self) -> None:
        """Raises `DisciplineError` once no point has an answer any more."""
        with self._lock:
            self._failures += 1
            due = self._control_after + BETWEEN_CONTROLS * self._controls
            if self._known is None or self._failures < due:
                return
            try:
                self._run(self._known)
            except FailedEvaluation as failure:
                self._controls += 1
                if self._controls >= CONTROLS:
                    raise self._error(failure) from failure
            else:
                self._control_after, self._failures, self._controls = 2 * self._control_after, 0, 0

    def _error(self, failure: FailedEvaluation) -> DisciplineError:
        """The detail is in the error's cause, which stays with the discipline's owner."""
        return DisciplineError(
            f"{failure.discipline}: {failure.cause} {self._failures + self._controls} times in a "
            "row, even at inputs that had an answer before: look for a lost licence, server or "
            "disk, and then go on from the run folder or the result",
            failure.discipline,
        )
