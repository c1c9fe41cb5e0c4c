"""Calls a user's code: with fresh inputs, counted and timed, and its exceptions sorted out."""

import statistics
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any

import numpy as np

from coopt.discipline_worker.derivatives.returned import Array
from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.evaluator import Calls, FailedEvaluation
from coopt.discipline_worker.meter import charge
from coopt.protocol.errors import DisciplineError, EvaluationError, ProblemError, near_name

# A message shows this many variables, and this many entries of each.
SHOWN = 8
TIMED = 9  # the latest calls whose durations are kept


class UserCode:
    """One discipline's function and derivatives. Several threads may call at once."""

    def __init__(self, discipline: Discipline) -> None:
        self._discipline = discipline
        self._inputs = layout_of(discipline).model_inputs
        self.calls = Calls()
        self._lock = threading.Lock()
        self._running = 0
        self._since = 0.0
        self._durations: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=TIMED))

    def call(self, kind: str, point: Array, *more: Any) -> Any:
        """Run the discipline's "function", "jacobian", "vjp" or "hessian" at `point`."""
        name = self._discipline.name
        code: Callable[..., Any] = getattr(self._discipline, kind)
        inputs = {**self._discipline.parameters, **self._inputs.unpack(point)}
        self._begin(kind)
        began = time.perf_counter()
        try:
            returned = code(inputs, *more)
            self._durations[kind].append(time.perf_counter() - began)
            return returned
        except ProblemError:
            raise
        except FailedEvaluation as error:
            raise self.failure(error.cause, point, error.detail) from error
        except EvaluationError as error:
            program = hasattr(self._discipline.function, "attach")
            cause = "its program failed" if program else f"its {kind} raised EvaluationError"
            raise self.failure(cause, point, str(error)) from error
        except OverflowError as error:  # where numpy would have returned infinity
            raise self.failure(f"its {kind} overflowed", point, str(error)) from error
        except Exception as error:
            self._annotate(error, point)
            raise DisciplineError(
                f"{name}: its {kind} raised {type(error).__name__}", name
            ) from error
        finally:
            self._end()

    def typical_seconds(self, kind: str) -> float:
        """Of one call. A median, since the first may import a library or fill a cache."""
        return statistics.median_low(self._durations[kind] or [0.0])

    def failure(self, cause: str, point: Array, message: str = "") -> FailedEvaluation:
        values = self._inputs.unpack(point.real)
        shown = [f"{name} = {_briefly(value)}" for name, value in list(values.items())[:SHOWN]]
        where = "at " + ", ".join(shown + ["..."] * (len(values) > SHOWN)) if values else ""
        detail = f"{message} ({where})" if message and where else message or where
        return FailedEvaluation(self._discipline.name, cause, detail)

    def _annotate(self, error: Exception, point: Array) -> None:
        """Leave only the user's frames in the traceback, and add what we can tell of the cause."""
        if error.__traceback__ is not None:
            error.__traceback__ = error.__traceback__.tb_next
        names = [*self._inputs.shapes, *self._discipline.parameters]
        key = error.args[0] if isinstance(error, KeyError) and error.args else None
        if isinstance(key, str) and key not in names:
            error.add_note(f'"{key}" is not among the inputs{near_name(key, names)}')
        if np.iscomplexobj(point):
            error.add_note(
                'derivatives="complex-step" gave the function complex inputs: use numpy\'s '
                'functions on them, or derivatives="finite-difference"'
            )

    def _begin(self, kind: str) -> None:
        if kind == "function":
            charge([self._discipline.name])
        elif kind == "vjp":  # no run, but thousands may follow each other, past a deadline
            charge([])
        with self._lock:
            setattr(self.calls, kind, getattr(self.calls, kind) + 1)
            self.calls.jacobian += kind == "function" and self._discipline.jacobian is True
            if not self._running:
                self._since = time.perf_counter()
            self._running += 1

    def _end(self) -> None:
        """Runs side by side count once: the seconds are those that the worker spent waiting."""
        with self._lock:
            self._running -= 1
            if not self._running:
                self.calls.seconds += time.perf_counter() - self._since


def _briefly(value: float | Array) -> str:
    if not isinstance(value, np.ndarray):
        return f"{value:.10g}"
    entries = [f"{entry:.10g}" for entry in value.flat[:SHOWN]]
    return "[" + ", ".join(entries + ["..."] * (value.size > SHOWN)) + "]"
