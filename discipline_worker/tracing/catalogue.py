"""The cache of traces of one worker: which disciplines share one, and with which symbols.

A float parameter is traced as a symbol where possible, so that disciplines which differ only in
such parameters can share a trace.
"""

import importlib.util
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.tracing.parameters import flattened, floats_in, outline
from coopt.discipline_worker.tracing.sameness import Labels
from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.protocol.errors import DisciplineError, ProblemError

KEPT_TRACES = 64
# A matrix with more entries than this, and equal in all disciplines, is traced as a constant. A
# copy in every lane would cost more than sharing a trace saves.
LARGE_MATRIX = 100


@dataclass
class Traced:
    key: Hashable
    symbolic: tuple[str, ...]  # the parameters that are traced as symbols
    zeros: Indices  # the entries of those that the trace assumes to be zero
    constants: dict[str, int]  # the `Labels` of the float parameters that are traced as constants
    trace: Any
    lanes: int = 0  # how many disciplines it has served
    # If it joins several traces: by discipline, its own one and the constants in which they differ.
    parts: dict[str, tuple["Traced", Floats]] = field(default_factory=dict)

    def parameters_of(self, discipline: Discipline) -> Floats:
        if not self.parts:
            return flattened(discipline.parameters, self.symbolic)
        own, constants = self.parts[discipline.name]
        return np.concatenate([own.parameters_of(discipline), constants])


Group = tuple[Traced, list[Discipline]]


def _grouped(
    disciplines: Iterable[Discipline], key: Callable[[Discipline], Hashable]
) -> dict[Hashable, list[Discipline]]:
    groups: dict[Hashable, list[Discipline]] = {}
    for discipline in disciplines:
        groups.setdefault(key(discipline), []).append(discipline)
    return groups


class Catalogue:
    def __init__(self) -> None:
        self._labels = Labels()
        self._traces: list[Traced] = []
        self.runs = 1  # that have used it, this one included

    def recount(self, runs: int) -> None:
        """Before each set-up."""
        self.runs = runs
        for traced in self._traces:
            traced.lanes = 0

    def groups(self, disciplines: Sequence[Discipline]) -> Iterator[Group]:
        for key, waiting in _grouped(disciplines, self._key).items():
            symbolic = self._candidate_symbols(waiting)
            while waiting:
                known = (t for t in self._traces if t.key == key and self._serves(t, waiting[0]))
                traced = next(known, None) or self._new_trace(key, waiting, symbolic)
                parts = _grouped(waiting, partial(self._serves, traced))
                traced.lanes += len(parts[True])
                yield traced, parts[True]
                waiting, symbolic = parts.get(False, []), traced.symbolic

    def still_serves(self, traced: Traced, old: Discipline, new: Discipline) -> bool:
        """Whether the trace of `old` is also that of `new`, which has other parameters."""
        traced = traced.parts[old.name][0] if traced.parts else traced
        for name, value in new.parameters.items():
            if value is not (before := old.parameters[name]) and not (
                name in traced.symbolic
                and outline(value, self._labels) == outline(before, self._labels)
            ):
                return False
        return self._serves(traced, new)

    def difference(self, first: Group, second: Group) -> str:
        """Why two groups with the same code cannot share a trace, for a warning."""
        one, other, labels = first[1][0], second[1][0], self._labels
        if labels.of(one.function) != labels.of(other.function):
            return "their functions hold different data, which changes more than their constants"
        if one.parameters.keys() != other.parameters.keys():
            return "their parameters have different names"
        for name, value in one.parameters.items():
            if outline(value, labels) != outline(other.parameters[name], labels):
                return f'parameter "{name}" differs in shape, or in something that is not a float'
        if first[0].key != second[0].key:
            return "their variables or outputs differ in name, shape or order"
        for name, label in first[0].constants.items():
            if labels.of(other.parameters[name]) != label:
                return f'the function needs "{name}" as a number, for a branch or for `math`'
        return "a matrix among their parameters has its zeros in different places"

    def _key(self, discipline: Discipline) -> Hashable:
        """Equal for disciplines that differ at most in their floats."""
        layout = layout_of(discipline)
        return (
            discipline.derivatives,
            self._labels.of(discipline.function),
            tuple(layout.model_inputs.shapes.items()),
            tuple(layout.model_outputs.shapes.items()),
            frozenset((k, outline(v, self._labels)) for k, v in discipline.parameters.items()),
        )

    def _constants(self, discipline: Discipline, names: Iterable[str]) -> dict[str, int]:
        return {name: self._labels.of(discipline.parameters[name]) for name in names}

    def _serves(self, traced: Traced, discipline: Discipline) -> bool:
        if (
            len(traced.zeros)
            and flattened(discipline.parameters, traced.symbolic)[traced.zeros].any()
        ):
            return False
        return self._constants(discipline, traced.constants) == traced.constants

    def _candidate_symbols(self, alike: Sequence[Discipline]) -> tuple[str, ...]:
        """The float parameters to trace as symbols: all but large matrices that never differ."""

        def large_and_shared(name: str) -> bool:
            parts = floats_in(alike[0].parameters[name])
            large = any(np.ndim(part) > 1 and part.size > LARGE_MATRIX for part in parts)
            return large and len({self._labels.of(d.parameters[name]) for d in alike}) == 1

        return tuple(name for name in _float_parameters(alike[0]) if not large_and_shared(name))

    def _new_trace(
        self, key: Hashable, alike: Sequence[Discipline], wanted: tuple[str, ...]
    ) -> Traced:
        first = alike[0]
        trace, symbolic = _most_symbolic(first, wanted)
        zeros = np.zeros(0, np.int64)
        if first.derivatives == "casadi" and len(zeros := _common_zeros(alike, symbolic)):
            trace.assume_zero(zeros)
        constant = [name for name in _float_parameters(first) if name not in symbolic]
        traced = Traced(key, symbolic, zeros, self._constants(first, constant), trace)
        self._traces = [*self._traces[1 - KEPT_TRACES :], traced]
        return traced


def _float_parameters(discipline: Discipline) -> list[str]:
    return [k for k, value in discipline.parameters.items() if any(True for _ in floats_in(value))]


def _common_zeros(alike: Sequence[Discipline], symbolic: Sequence[str]) -> Indices:
    """The matrix entries that are zero in every discipline. Dropping them keeps sparsity."""
    parts = [part for name in symbolic for part in floats_in(alike[0].parameters[name])]
    zeros = np.flatnonzero(
        np.repeat([np.ndim(p) > 1 for p in parts], [np.size(p) for p in parts] or 0)
    )
    for discipline in alike:
        if len(zeros):
            zeros = zeros[flattened(discipline.parameters, symbolic)[zeros] == 0]
    return zeros


def _most_symbolic(discipline: Discipline, wanted: tuple[str, ...]) -> tuple[Any, tuple[str, ...]]:
    """A trace with as many of the `wanted` parameters as the function accepts as symbols."""
    tracer = _tracer(discipline)
    if wanted:
        with suppress(ProblemError, DisciplineError):
            return tracer(discipline, wanted), wanted
    symbolic: tuple[str, ...] = ()
    trace = tracer(discipline, symbolic)
    for name in wanted:
        if (more := (*symbolic, name)) != wanted:
            with suppress(ProblemError, DisciplineError):
                trace, symbolic = tracer(discipline, more), more
    return trace, symbolic


def _tracer(discipline: Discipline) -> Callable[[Discipline, Sequence[str]], Any]:
    library = discipline.derivatives
    if importlib.util.find_spec(library) is None:
        raise ProblemError(
            f'{discipline.name}: derivatives="{library}" needs the package {library}, which is '
            f'not installed: run pip install ".[{library}]" in the folder of coopt'
        )
    if library == "jax":
        from coopt.discipline_worker.tracing.jax_trace import JaxTrace

        return JaxTrace
    from coopt.discipline_worker.tracing.casadi_trace import CasadiTrace

    return CasadiTrace
