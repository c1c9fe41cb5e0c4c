"""A function traced by CasADi, with its exact sparse derivatives, evaluated lane by lane."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.layout import Slots
from coopt.discipline_worker.tracing.casadi_constants import Skeleton, rebuilt, skeleton_of
from coopt.discipline_worker.tracing.expressions import Expressions, expressions
from coopt.numerics.linalg.sparse import Floats, Indices, Pattern, Sparse

Routine = Callable[..., Floats]

# A Jacobian row with more entries than this is differentiated apart, by one reverse sweep, since it
# would need a forward sweep for each entry.
DENSE_ROW = 40
# Eliminate common subexpressions only up to this many instructions. In a longer function that takes
# more time than it saves in a run.
MAX_CSE_INSTRUCTIONS = 2_000


class LaneByLane:
    """Calls a CasADi function of one output on each lane in turn, through zero-copy buffers."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._buffer, self._run = function.buffer()

    def __call__(self, *arguments: Floats) -> Floats:
        by_lane = [np.array(argument.T, np.float64, order="C") for argument in arguments]
        results = np.empty((len(by_lane[0]), self._function.nnz_out(0)))
        for lane, result in enumerate(results):
            for k, argument in enumerate(by_lane):
                self._buffer.set_arg(k, memoryview(argument[lane]))
            self._buffer.set_res(0, memoryview(result))
            self._run()
        return np.ascontiguousarray(results.T)


class CasadiTrace:
    """A `Trace` by CasADi. Derivatives are built on first use, so a trial trace is cheap."""

    _matrix = Sparse

    def __init__(self, discipline: Discipline, symbolic: Sequence[str]) -> None:
        self._traced = expressions(discipline, symbolic)
        self._joined: dict[bytes, CasadiTrace] = {}

    @cached_property
    def form(self) -> tuple[Hashable, Floats] | None:
        if self._skeleton is None:
            return None
        shapes = tuple((name, shape) for name, (_, shape) in self._traced.reported.items())
        key = self._skeleton.rows.tobytes(), self._traced.parameters.numel(), shapes
        return key, self._skeleton.constants

    def with_symbols_for(self, varying: Indices) -> "CasadiTrace":
        if varying.tobytes() not in self._joined:
            traced, symbols = self._traced, casadi.SX.sym("c", len(varying))
            assert self._skeleton is not None
            whole = rebuilt(self._skeleton, [traced.inputs, traced.parameters], varying, symbols)
            sizes = [
                traced.outputs.numel(),
                *(flat.numel() for flat, _ in traced.reported.values()),
            ]
            outputs, *others = casadi.vertsplit(whole, np.cumsum([0, *sizes]).tolist())
            pairs = zip(traced.reported.items(), others, strict=True)
            reported = {name: (flat, shape) for (name, (_, shape)), flat in pairs}
            twin = self._joined[varying.tobytes()] = CasadiTrace.__new__(CasadiTrace)
            parameters = casadi.vertcat(traced.parameters, symbols)
            twin._traced = Expressions(traced.inputs, parameters, outputs, reported)
        return self._joined[varying.tobytes()]

    @cached_property
    def _skeleton(self) -> Skeleton | None:
        traced = self._traced
        whole = casadi.vertcat(traced.outputs, *(flat for flat, _ in traced.reported.values()))
        arguments = [traced.inputs, traced.parameters]
        return skeleton_of(casadi.Function("traced", arguments, [casadi.densify(whole)]))

    def assume_zero(self, parameters: Indices) -> None:
        """Substitute zero for these entries of the parameters. Call this before any evaluation."""
        symbols = self._traced.parameters[parameters.tolist(), 0]
        outputs = casadi.substitute(self._traced.outputs, symbols, casadi.SX.zeros(len(parameters)))
        self._traced = replace(self._traced, outputs=casadi.densify(outputs))

    def values(self, inputs: Floats, parameters: Floats) -> Floats:
        return self._values(inputs, parameters)

    def jacobian(self, inputs: Floats, parameters: Floats) -> Sparse:
        pattern, routine = self._jacobian
        return self._matrix(pattern, routine(inputs, parameters))

    def hessian(self, inputs: Floats, parameters: Floats, weights: Floats) -> Sparse:
        pattern, routine = self._hessian
        return self._matrix(pattern, routine(inputs, parameters, weights))

    def reported(self, inputs: Floats, parameters: Floats) -> list[dict[str, Any]]:
        slots, routine = self._reported
        return [slots.unpack(lane) for lane in routine(inputs, parameters).T]

    @property
    def instructions(self) -> int:
        return int(self._function.n_instructions())

    @cached_property
    def vectorised(self) -> "CasadiTrace":
        """The same trace, evaluated in vector lanes if the kernel knows all its instructions."""
        from coopt.discipline_worker.tracing.tapes import tapes
        from coopt.numerics.batched.products import VectorSparse

        twin = copy.copy(self)
        if derivatives := tapes(self._function):
            twin._values, twin._jacobian, twin._hessian = derivatives
            twin._matrix = VectorSparse
        return twin

    def _routine(self, result: Any, *more_arguments: Any) -> Routine:
        arguments = [self._traced.inputs, self._traced.parameters, *more_arguments]
        options = {"cse": self.instructions <= MAX_CSE_INSTRUCTIONS}
        return LaneByLane(casadi.Function("traced", arguments, [result], options))

    @cached_property
    def _function(self) -> Any:
        traced = self._traced
        return casadi.Function("traced", [traced.inputs, traced.parameters], [traced.outputs])

    @cached_property
    def _values(self) -> Routine:
        return LaneByLane(self._function)

    @cached_property
    def _reported(self) -> tuple[Slots, Routine]:
        reported = self._traced.reported
        flat = casadi.vertcat(casadi.SX(0, 1), *(flat for flat, _ in reported.values()))
        return Slots({name: shape for name, (_, shape) in reported.items()}), self._routine(flat)

    @cached_property
    def _jacobian(self) -> tuple[Pattern, Routine]:
        outputs, inputs = self._traced.outputs, self._traced.inputs
        rows = np.array(casadi.jacobian_sparsity(outputs, inputs).row(), np.int64)
        dense = np.bincount(rows, minlength=outputs.numel()) > DENSE_ROW
        parts = [np.flatnonzero(part).tolist() for part in (~dense, dense)]
        jacobian = casadi.vertcat(*(casadi.jacobian(outputs[part, 0], inputs) for part in parts))
        stacked, original = _pattern(jacobian), np.array(parts[0] + parts[1], np.int64)
        pattern = Pattern(stacked.shape, original[stacked.rows], stacked.columns)
        return pattern, self._routine(jacobian)

    @cached_property
    def _hessian(self) -> tuple[Pattern, Routine]:
        weights = casadi.SX.sym("w", self._traced.outputs.numel())
        hessian, _ = casadi.hessian(casadi.dot(weights, self._traced.outputs), self._traced.inputs)
        triangle = casadi.tril(hessian)
        return _pattern(triangle), self._routine(triangle, weights)


def _pattern(matrix: Any) -> Pattern:
    rows, columns = matrix.sparsity().get_triplet()
    return Pattern(matrix.shape, np.array(rows, np.int64), np.array(columns, np.int64))
