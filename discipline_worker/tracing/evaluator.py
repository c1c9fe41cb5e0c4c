"""The evaluator of disciplines that share one trace."""

import math
import operator
import time
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from typing import Any, TypeVar

import numpy as np

from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.evaluator import Calls, FailedEvaluation
from coopt.discipline_worker.meter import charge
from coopt.discipline_worker.tracing.catalogue import Traced
from coopt.discipline_worker.tracing.trace import Trace
from coopt.numerics.linalg.sparse import Floats, Indices, Mask, Sparse
from coopt.protocol.declarations import joined

Answer = TypeVar("Answer")


def _is_doubtful(values: Floats) -> bool:
    """One quick pass, which finds NaN and infinity, and also mere huge numbers."""
    return not math.isfinite(np.vdot(values, values))


class TracedEvaluator:
    """Gives each lane its own symbolic parameters, counts calls, and fails on NaN or infinity."""

    def __init__(
        self,
        disciplines: Sequence[Discipline],
        trace: Trace,
        traced: Traced,
        batched: bool,
    ) -> None:
        self.batched, self.traced, self._trace = batched, traced, trace
        self._calls = Calls()
        self._parts: dict[tuple[int, ...], TracedEvaluator] = {}
        self.take(disciplines)

    def only(self, lanes: tuple[int, ...]) -> "TracedEvaluator":
        """An evaluator of these lanes alone, whose calls are counted here too."""
        if lanes not in self._parts:
            chosen = [self.disciplines[lane] for lane in lanes]
            self._parts[lanes] = TracedEvaluator(chosen, self._trace, self.traced, self.batched)
        return self._parts[lanes]

    def take(self, disciplines: Sequence[Discipline]) -> None:
        self.disciplines = disciplines
        self._names = [discipline.name for discipline in disciplines]
        self._parameters = np.stack(list(map(self.traced.parameters_of, disciplines)), 1)

    def values(self, inputs: Floats) -> Floats:
        charge(self._names)
        self._calls.function += 1
        values = self._timed(self._trace.values, inputs)
        if _is_doubtful(values) and not (finite := np.isfinite(values)).all():
            self._refuse(inputs, ~finite, np.arange(len(values)), 'output "{}" is not finite')
        return values

    def jacobian(self, inputs: Floats) -> Sparse:
        self._calls.jacobian += 1
        jacobian = self._timed(self._trace.jacobian, inputs)
        if _is_doubtful(jacobian.values) and not (finite := np.isfinite(jacobian.values)).all():
            pattern = jacobian.pattern
            bad = ~finite & self._free()[pattern.columns]
            self._refuse(inputs, bad, pattern.rows, 'a derivative of output "{}" is not finite')
            jacobian.values[~finite] = 0
        return jacobian

    def hessian(self, inputs: Floats, weights: Floats) -> Sparse:
        self._calls.hessian += 1
        hessian = self._timed(self._trace.hessian, inputs, weights)
        if _is_doubtful(hessian.values) and not (finite := np.isfinite(hessian.values)).all():
            free = self._free()
            bad = ~finite & free[hessian.pattern.rows] & free[hessian.pattern.columns]
            self._refuse(inputs, bad, None, "a second derivative of its outputs is not finite")
            hessian.values[~finite] = 0
        return hessian

    def report(self, inputs: Floats) -> list[dict[str, Any]]:
        values = self._trace.values(inputs, self._parameters)
        reported = self._trace.reported(inputs, self._parameters)
        return [
            {discipline.rename.get(name, name): value for name, value in reported[lane].items()}
            | layout_of(discipline).outputs.unpack(values[:, lane])
            for lane, discipline in enumerate(self.disciplines)
        ]

    def calls(self) -> list[Calls]:
        share = self._calls.seconds / len(self.disciplines)
        calls = [replace(self._calls, seconds=share)] * len(self.disciplines)
        for lanes, part in self._parts.items():
            for lane, more in zip(lanes, part.calls(), strict=True):
                calls[lane] = Calls(*map(operator.add, astuple(calls[lane]), astuple(more)))
        return calls

    def _timed(self, routine: Callable[..., Answer], inputs: Floats, *rest: Floats) -> Answer:
        began = time.perf_counter()
        answer = routine(inputs, self._parameters, *rest)
        self._calls.seconds += time.perf_counter() - began
        return answer

    def _free(self) -> Mask:
        """The unfixed inputs. Only their derivatives must be finite: √x may have x fixed at 0."""
        variables = [layout.local + layout.reads for layout in map(layout_of, self.disciplines)]
        return np.stack([joined(v, "lower") < joined(v, "upper") for v in variables], 1)

    def _refuse(self, inputs: Floats, bad: Mask, outputs: Indices | None, cause: str) -> None:
        """Raise for the first lane with a `bad` entry, if any. Entry k belongs to `outputs[k]`."""
        for lane in np.flatnonzero(bad.any(axis=0)).tolist():
            layout = layout_of(self.disciplines[lane])
            if outputs is not None:
                cause = cause.format(layout.outputs.label(outputs[bad[:, lane]].min()))
            with np.printoptions(threshold=12):
                point = layout.inputs.unpack(inputs[:, lane])
                detail = "at " + ", ".join(f"{name} = {value}" for name, value in point.items())
            raise FailedEvaluation(layout.name, cause, detail)
