"""What all studies share: a failure becomes a row, costs add up, and the outcome is stored."""

import logging
import math
import statistics
import time
from collections.abc import Callable, Iterable
from typing import Any

from coopt.calls import Call
from coopt.coordinator.cases.case import Case
from coopt.coordinator.result import Result
from coopt.coordinator.results.wording import duration, number, one_line
from coopt.protocol.errors import DisciplineError, ProblemError
from coopt.protocol.storage import write_atomically
from coopt.protocol.values import is_count
from coopt.studies.study import COMPLETE, STUDY, Study

logger = logging.getLogger("coopt")

NOT_RUN = "the study ended before this case"
NOT_ENDED = "the study has not ended"
# The time left is foretold from this many of the latest solves.
_RECENT = 10
# A study in progress is stored no more often than this, nor for over a twentieth of its time.
_STORING_SECONDS, _STORING_SHARE = 2.0, 0.05


class _Stopped(Exception):
    """No other case may begin."""


class Casebook:
    """`so_far` makes the study of the cases that have ended."""

    def __init__(self, call: Call, so_far: Callable[[], Study]) -> None:
        self._call, self._so_far = call, so_far
        self._evaluations: dict[str, dict[str, int]] = {}
        self._seconds: list[float] = []
        self._any_succeeded = False
        self._store_at = 0.0

    def conduct(self, work: Callable[[], None]) -> Study:
        """Do the `work`, which calls `run`, until it is done or stopped."""
        try:
            work()
        except _Stopped:
            pass
        except KeyboardInterrupt:  # between two cases
            self._call.stopped = Result("interrupted", "stopped by a signal")
        except ProblemError:
            if not self._call.stopped:  # as it is if a worker has gone between two cases
                raise
        study = self._stored(self._call.stopped)
        self._call.conclude(outcome(study))
        return study

    def run(self, case: Case, title: str, left: int) -> Result:
        """`left` solves are expected after this one."""
        self.end_if_stopped()
        if self._seconds and time.monotonic() >= self._store_at:
            self._stored(Result("interrupted", NOT_ENDED))
        if display := self._call.display:
            display.begin_case(title + self._time_left(left + 1))
        result = self._result(case)
        self._count(result)
        if display:
            shown = f", objective {number(result.objective)}" * math.isfinite(result.objective)
            ending = "" if self._call.stopped else self._time_left(left)
            display.say(f"{one_line(title)}: {result.status}{shown}{ending}")
        return result

    def end_if_stopped(self) -> None:
        if self._call.stopped:
            raise _Stopped

    def _result(self, case: Case) -> Result:
        try:
            return self._call.run(case)
        except (DisciplineError, ProblemError) as error:
            if isinstance(error, ProblemError) and not self._any_succeeded:
                raise  # the fault is the problem's, and not this case's
            result: Result = getattr(error, "result", None) or Result("failed", "")
            result.status, result.message = "failed", str(error)
            return result

    def _count(self, result: Result) -> None:
        self._any_succeeded |= result.success
        self._seconds.append(result.timing.get("total", 0.0))
        for name, counts in result.evaluations.items():
            before = self._evaluations.get(name, {})
            self._evaluations[name] = {k: before.get(k, 0) + n for k, n in counts.items()}

    def _time_left(self, solves: int) -> str:
        """The first solve is cold and starts the workers, so it counts only while it is alone."""
        if not (solves and self._seconds):
            return ""
        recent = self._seconds[max(len(self._seconds) - _RECENT, 1) :] or self._seconds
        return f"; about {duration(math.ceil(solves * statistics.fmean(recent)))} left"

    def _stored(self, stop: Result | None) -> Study:
        began, study = time.monotonic(), self._so_far()
        study.evaluations, study.seconds = dict(self._evaluations), sum(self._seconds)
        if stop:
            study.status, study.message = stop.status, f"{stop.message}. So far: {study.message}"
        if folder := self._call.folder:
            try:
                write_atomically(folder / STUDY, study.to_json().encode())
            except OSError as error:
                logger.warning("cannot write %s: %s", folder / STUDY, error.strerror)
        now = time.monotonic()
        self._store_at = now + max(_STORING_SECONDS, (now - began) / _STORING_SHARE)
        return study


def common_case(
    call: Call, changes: Any, start: object = None, task: str = "solve", free: Any = ()
) -> Case:
    """What the user has given for all the cases of a study."""
    if task not in ("solve", "analyse"):
        raise ProblemError(f'task takes "solve" or "analyse", not {task!r}')
    if not isinstance(free, Iterable):
        raise ProblemError(f"free takes a list of variables' names, not {free!r}")
    names = (free,) if isinstance(free, str) else tuple(free)
    if names and task == "solve":
        raise ProblemError('free is for the task "analyse": a solve moves every variable')
    changes = {} if changes is None else changes
    return Case("solve" if task == "solve" else "analyse", changes, call.start(start), names)


def outcome(study: Study) -> str:
    """As the status of a result, which decides an exit code."""
    return "optimal" if study.success else "failed" if study.status == COMPLETE else study.status


def with_those_not_run(results: dict[int, Result], count: int) -> list[Result]:
    return [results.get(row) or Result("not_run", NOT_RUN) for row in range(count)]


def whole_number(value: object, name: str, least: int) -> int:
    if not is_count(value, least):
        raise ProblemError(f"{name} takes an int of {least} or more, not {value!r}")
    return int(value)
