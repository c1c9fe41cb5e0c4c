"""A study in brief: lines for a terminal, and a table for a notebook."""

import html
import math
from collections import Counter
from typing import Any, Protocol

from coopt.coordinator.result import Result
from coopt.coordinator.results.summary import in_words
from coopt.coordinator.results.wording import amount, counted, duration, number, one_line
from coopt.protocol.text import listed
from coopt.studies.table import (
    Columns,
    Tabulated,
    entries,
    front_columns,
    function_calls,
    varied_columns,
)

# A summary fits on a screen or two, however large the study.
_ROWS, _VARIED, _DESIGN, _REMARKS, _WIDTH = 60, 6, 4, 8, 40


class Summarised(Tabulated, Protocol):
    status: str
    message: str
    evaluations: dict[str, dict[str, int]]
    seconds: float

    @property
    def best(self) -> Result | None: ...


def as_text(study: Summarised) -> str:
    lines = [_heading(study), *_cautions(study)]
    if rows := _rows(study):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["", *("  ".join(map(str.rjust, row, widths)) for row in rows)]
    return "\n".join([*lines, "", *_closing(study)])


def as_table(study: Summarised) -> str:
    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    def lines(texts: list[str]) -> str:
        return f"<p>{'<br>'.join(map(html.escape, texts))}</p>"

    rows = "".join(row(cells, "td" if k else "th") for k, cells in enumerate(_rows(study)))
    above = lines([_heading(study), *_cautions(study)])
    return f"{above}<table>{rows}</table>{lines(_closing(study))}"


def cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    text = number(value) if isinstance(value, float) else one_line(str(value))
    return text if len(text) <= _WIDTH else f"{text[: _WIDTH - 3]}..."


def tally(results: list[Result]) -> str:
    """Such as "18 optimal, 2 infeasible"."""
    counts = Counter(result.status for result in results)
    return ", ".join(f"{count:,} {status}" for status, count in counts.most_common())


def _heading(study: Summarised) -> str:
    return one_line(f"{study.status}: {study.message}")


def _cautions(study: Summarised) -> list[str]:
    """Failures, broken limits and warnings, each once with the cases that have it."""
    rows: dict[str, list[str]] = {}
    for row, result in enumerate(study.results):
        texts = [f"warning: {text}" for text in result.warnings or ()]
        if not result.success:
            texts.insert(0, f"{result.status}: {_gist(result.message)}")
        if result.violations:
            texts.insert(not result.success, f"NOT FEASIBLE: {in_words(result.violations[0])}")
        for text in texts:
            rows.setdefault(text, []).append(str(row))
    lines = [f"case{'s' * (len(own) > 1)} {listed(own)}: {text}" for text, own in rows.items()]
    more = [f"and {len(lines) - _REMARKS:,} more, in `results`"] * (len(lines) > _REMARKS)
    return [*map(one_line, lines[:_REMARKS]), *more]


def _gist(message: str) -> str:
    """A traceback's first and last lines."""
    lines = message.strip().splitlines()
    return " ".join([*lines[:1], *lines[1:][-1:]])


def _rows(study: Summarised) -> list[list[str]]:
    """The heading, and a row for each case, or for each optimum of a multistart."""
    shown = list(range(len(study.results)))
    table: Columns = dict(list(varied_columns(study).items())[:_VARIED]) | front_columns(study)
    if study.kind == "multistart":
        shown = [rows[0] for rows in study.groups]
        table["starts"] = [len(rows) for rows in study.groups]
    if not shown:
        return []
    results = [study.results[row] for row in shown]
    table["status"] = [
        result.status + ", NOT FEASIBLE" * (result.feasible is False) for result in results
    ]
    if study.kind != "pareto":
        table["objective"] = [result.objective for result in results]
    designs = [dict(entries(_design(result))) for result in results[:_ROWS]]
    names = [name for name in {n: None for own in designs for n in own} if name not in table]
    table |= {name: [own.get(name) for own in designs] for name in names[:_DESIGN]}
    rows = [
        [str(row), *(cell(c[k]) for c in table.values())] for k, row in enumerate(shown[:_ROWS])
    ]
    return [["case", *map(cell, table)], *rows]


def _design(result: Result) -> dict[str, Any]:
    """The variables that are chosen come before the couplings."""
    disciplines = result.problem.get("disciplines", {}).values()
    couplings = {name for own in disciplines for name in own.get("produces", ())}
    chosen = {name: value for name, value in result.shared.items() if name not in couplings}
    local = {f"{who}:{n}": v for who, own in result.local.items() for n, v in own.items()}
    return chosen | local | result.shared


def _closing(study: Summarised) -> list[str]:
    lines = []
    if (count := len(study.groups if study.kind == "multistart" else study.results)) > _ROWS:
        lines.append(f"and {count - _ROWS:,} more rows, in `table()`")
    if len(study.objectives) > 1:
        *others, last = (objective["name"] for objective in study.objectives)
        lines.append(f"a slope is the change of {last} per unit of {' or '.join(others)}")
    if best := study.best:
        value = amount(best.objective, None, 10)
        lines.append(f"best: case {study.results.index(best)}, with the objective {value}")
    cost = counted(function_calls(study.evaluations), "evaluation")
    return [*map(one_line, lines), f"{cost}, {duration(study.seconds)}"]
