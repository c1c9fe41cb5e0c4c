"""A study as columns, with a row for each case."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from coopt.coordinator.cases.changes import are_limits
from coopt.coordinator.result import Result
from coopt.coordinator.results.wording import entry_name

Columns = dict[str, list[Any]]
Cells = Iterator[tuple[str, Any]]

# A larger array gets no columns: a field on a mesh would bury the rest.
_ENTRIES = 100
_OURS = ("status", "feasible", "objective", "group", "iterations", "evaluations", "message")


class Tabulated(Protocol):
    """The fields of a `Study` that are read here."""

    kind: str
    cases: list[dict[Any, Any]]
    results: list[Result]
    objectives: list[dict[str, Any]]
    points: list[dict[str, dict[str, float | None]]]
    groups: list[list[int]]


def label(name: object) -> str:
    """As the command line spells it."""
    return ":".join(name) if isinstance(name, tuple) else str(name)


def columns(study: Tabulated) -> Columns:
    results = study.results
    table = varied_columns(study) | front_columns(study)
    table["status"] = [result.status for result in results]
    table["feasible"] = [result.feasible for result in results]
    if study.kind != "pareto":
        table["objective"] = [result.objective for result in results]
    if study.kind == "multistart":
        table["group"] = [None] * len(results)
        for number, rows in enumerate(study.groups):
            for row in rows:
                table["group"][row] = number
    for kind, named in (
        ("shared", [result.shared for result in results]),
        ("total", [{n: link["total"] for n, link in r.links.items()} for r in results]),
        ("local", [_flat(result.local) for result in results]),
        ("output", [_flat(result.outputs) for result in results]),
    ):
        if kind == "total":  # a front's own limits are links too
            named = [{n: v for n, v in row.items() if n not in _goals(study)} for row in named]
        _add(table, _gathered(map(entries, named), math.nan), kind)
    table["iterations"] = [result.iterations for result in results]
    table["evaluations"] = [function_calls(result.evaluations) for result in results]
    table["message"] = [result.message for result in results]
    return table


def varied_columns(study: Tabulated) -> Columns:
    """A case that leaves a name as declared has None there."""
    table: Columns = {}
    if study.kind == "sweep":
        _add(table, _gathered(map(changed, study.cases), None), "changed")
    return table


def front_columns(study: Tabulated) -> Columns:
    def column(part: str, name: str) -> list[float]:
        return [math.nan if (v := point[part][name]) is None else v for point in study.points]

    names = _goals(study)
    slopes = {
        "slope" if len(names) == 2 else f"slope by {name}": column("slopes", name)
        for name in names[:-1]
    }
    table: Columns = {}
    _add(table, {name: column("values", name) for name in names}, "objective")
    _add(table, slopes, "of the front")
    return table


def function_calls(evaluations: Mapping[str, Mapping[str, int]]) -> int:
    return sum(counts.get("function", 0) for counts in evaluations.values())


def changed(case: Mapping[Any, Any]) -> Cells:
    for name, value in case.items():
        if are_limits(value):
            yield from ((f"{label(name)}.{side}", _cell(value[side])) for side in value)
        else:
            yield label(name), _cell(value)


def entries(named: Mapping[str, Any]) -> Cells:
    for name, value in named.items():
        if np.size(value) <= _ENTRIES:
            for k, entry in enumerate(np.ravel(value).tolist()):
                yield entry_name(name, np.shape(value), k), entry


def _goals(study: Tabulated) -> list[str]:
    return [objective["name"] for objective in study.objectives]


def _cell(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _flat(by_discipline: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    return {label((who, n)): v for who, named in by_discipline.items() for n, v in named.items()}


def _gathered(cells: Iterable[Cells], missing: object) -> Columns:
    rows: Sequence[dict[str, Any]] = [dict(row) for row in cells]
    names = {name: None for row in rows for name in row}
    return {name: [row.get(name, missing) for row in rows] for name in names}


def _add(table: Columns, more: Columns, kind: str) -> None:
    """A name that is taken gets its kind in brackets."""
    for name, column in more.items():
        while name in table or name in _OURS:
            name = f"{name} ({kind})"
        table[name] = column
