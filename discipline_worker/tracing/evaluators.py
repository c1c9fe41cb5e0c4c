"""Groups traced disciplines, traces each group once, and cuts it into batches."""

import importlib.util
import logging
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.evaluator import Evaluator
from coopt.discipline_worker.tracing.evaluator import TracedEvaluator
from coopt.discipline_worker.tracing.parameters import floats_in, outline
from coopt.discipline_worker.tracing.sameness import Labels, code_of
from coopt.protocol.errors import DisciplineError, ProblemError

log = logging.getLogger("coopt")

# Lanes in one batch: enough to spread numpy's cost per call, few enough to stay in cache.
MOST_LANES = 32
# Small disciplines fit in cache anyway, so their batches grow to this many inputs and outputs.
BATCH_ENTRIES = 32_768
# Loading numba and its kernels takes most of a second. Batching repays that in a typical run
# once all lanes' functions have this many instructions, or this many lanes each cost Python calls.
PAYING_INSTRUCTIONS = 25_000
PAYING_LANES = 48
# A function that needs this many traces is worth a line in the log.
MANY_TRACES = 4
KEPT_TRACES = 64


@dataclass
class _Traced:
    key: Hashable
    symbolic: tuple[str, ...]  # the parameters that are symbols in it
    constants: dict[str, int]  # the labels of the other float parameters
    trace: Any
    lanes: int = 0


class _Memory:
    """The traces of one solve."""

    def __init__(self) -> None:
        self.labels = Labels()
        self.traces: list[_Traced] = []

    def key(self, discipline: Discipline) -> Hashable:
        layout = layout_of(discipline)
        return (
            discipline.derivatives,
            self.labels.of(discipline.function),
            tuple(layout.model_inputs.shapes.items()),
            tuple(layout.model_outputs.shapes.items()),
            frozenset((k, outline(v, self.labels)) for k, v in discipline.parameters.items()),
        )

    def constants(self, discipline: Discipline, names: Iterable[str]) -> dict[str, int]:
        return {name: self.labels.of(discipline.parameters[name]) for name in names}


_memory = _Memory()


def forget_traces() -> None:
    """Begin a solve afresh: a function may read a global that has changed since the last."""
    global _memory
    _memory = _Memory()


def traced_evaluators(disciplines: Sequence[Discipline], batch: bool | None) -> list[Evaluator]:
    """Evaluators that between them hold each discipline once.

    `batch` forces the vector kernels on or off for CasADi's traces. None uses them where they pay.
    """
    groups = [
        group
        for key, alike in _grouped(disciplines, _memory.key).items()
        for group in _traced_groups(key, alike)
    ]
    _explain_splits(groups)
    evaluators: list[Evaluator] = []
    for traced, members in groups:
        traced.lanes += len(members)
        batched = members[0].derivatives == "casadi" and (
            _batching_pays(traced) if batch is None else batch
        )
        trace = traced.trace.vectorised if batched else traced.trace
        evaluators += [TracedEvaluator(m, trace, traced.symbolic, batched) for m in _cut(members)]
    return evaluators


def _grouped(
    disciplines: Iterable[Discipline], key: Callable[[Discipline], Hashable]
) -> dict[Hashable, list[Discipline]]:
    groups: dict[Hashable, list[Discipline]] = {}
    for discipline in disciplines:
        groups.setdefault(key(discipline), []).append(discipline)
    return groups


def _traced_groups(
    key: Hashable, waiting: list[Discipline]
) -> Iterator[tuple[_Traced, list[Discipline]]]:
    """Traces for disciplines that differ at most in their float parameters."""
    varying = _varying(waiting)
    while waiting:
        known = (t for t in _memory.traces if t.key == key and _serves(t, waiting[0]))
        traced = next(known, None) or _new_trace(key, waiting[0], varying)
        varying = traced.symbolic
        parts = _grouped(waiting, lambda discipline: _serves(traced, discipline))  # noqa: B023
        yield traced, parts[True]
        waiting = parts.get(False, [])


def _serves(traced: _Traced, discipline: Discipline) -> bool:
    return _memory.constants(discipline, traced.constants) == traced.constants


def _float_parameters(discipline: Discipline) -> list[str]:
    return [k for k, value in discipline.parameters.items() if any(True for _ in floats_in(value))]


def _varying(alike: Sequence[Discipline]) -> tuple[str, ...]:
    """The parameters to trace as symbols. A matrix that all share keeps its zeros instead."""

    def shared_matrix(name: str) -> bool:
        matrices = [m for m in floats_in(alike[0].parameters[name]) if getattr(m, "ndim", 0) > 1]
        labels = (_memory.labels.of(discipline.parameters[name]) for discipline in alike)
        return any(not matrix.all() for matrix in matrices) and len(set(labels)) == 1

    return tuple(name for name in _float_parameters(alike[0]) if not shared_matrix(name))


def _new_trace(key: Hashable, discipline: Discipline, symbolic: tuple[str, ...]) -> _Traced:
    """Trace with as many of the `symbolic` parameters as the function accepts as symbols."""
    tracer = _tracer(discipline)
    try:
        trace = tracer(discipline, symbolic)
    except (ProblemError, DisciplineError):
        if not symbolic:
            raise
        trace = None
    if trace is None:
        candidates, symbolic = symbolic, ()
        trace = tracer(discipline, symbolic)
        for name in candidates:
            if (*symbolic, name) == candidates:
                break
            try:
                trace = tracer(discipline, (*symbolic, name))
            except (ProblemError, DisciplineError):
                continue
            symbolic += (name,)
    constant = [name for name in _float_parameters(discipline) if name not in symbolic]
    traced = _Traced(key, symbolic, _memory.constants(discipline, constant), trace)
    _memory.traces = [*_memory.traces[1 - KEPT_TRACES :], traced]
    return traced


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


def _batching_pays(traced: _Traced) -> bool:
    pays = traced.lanes >= PAYING_LANES or (
        traced.lanes * traced.trace.instructions >= PAYING_INSTRUCTIONS
    )
    if pays and importlib.util.find_spec("numba") is None:
        log.warning('Scenarios would run faster in batches, which need pip install ".[casadi]"')
        return False
    return bool(pays)


def _cut(members: list[Discipline]) -> list[list[Discipline]]:
    layout = layout_of(members[0])
    fitting = BATCH_ENTRIES // max(1, layout.inputs.size + layout.outputs.size)
    lanes = MOST_LANES * max(1, fitting // MOST_LANES)
    return [members[first : first + lanes] for first in range(0, len(members), lanes)]


def _explain_splits(groups: Sequence[tuple[_Traced, list[Discipline]]]) -> None:
    firsts = [members[0] for _, members in groups]
    for alike in _grouped(firsts, lambda discipline: code_of(discipline.function)).values():
        if len(alike) >= MANY_TRACES:
            log.warning(
                "%s, %s and others share their code, but need %d traces and cannot run as one "
                "batch: %s",
                *(alike[0].name, alike[1].name, len(alike), _difference(alike[0], alike[1])),
            )


def _difference(one: Discipline, other: Discipline) -> str:
    labels = _memory.labels
    if labels.of(one.function) != labels.of(other.function):
        return "their functions hold different data. Pass what differs as float parameters"
    if one.parameters.keys() != other.parameters.keys():
        return "their parameters have different names"
    for name, value in one.parameters.items():
        if outline(value, labels) != outline(other.parameters[name], labels):
            return f'parameter "{name}" differs in shape, or in something that is not a float'
    if _memory.key(one) != _memory.key(other):
        return "their variables or outputs differ in name, shape or order"
    constant = _memory.traces[-1].constants if _memory.traces else {}
    names = " or ".join(f'"{name}"' for name in constant)
    return f"the function needs parameter {names} as a number, to branch on it or to pass to math"
