"""What every study's page has: how each case ended, what it gave, and the table of them all."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from coopt.coordinator.result import Result
from coopt.coordinator.results.summary import in_words
from coopt.coordinator.results.what_if import SUM, goal_of
from coopt.protocol.declarations import Floats
from coopt.protocol.text import listed
from coopt.report.markup import Content, Markup, folded, long_table, note, tag
from coopt.report.plots import Kind
from coopt.report.quantities import quantities
from coopt.studies.study import Study
from coopt.studies.summary import cell
from coopt.studies.table import Columns

_OPEN_FIGURES, _FIGURES = 9, 60
_MARKS = 20_000  # in all the small figures of a page
_ROWS, _ALL_ROWS, _COLUMNS = 25, 2000, 9
# Values whose range is below this share of their size do not vary: the rest is the tolerance.
_CONSTANT = 2e-5
# An output this near to a namesake, such as the objective, only repeats it.
_SAME = 1e-4


@dataclass(frozen=True, eq=False)
class Response:
    """A number of each case, or NaN where it has none."""

    name: str
    units: str | None
    values: Floats

    @property
    def title(self) -> str:
        return f"{self.name} ({self.units})" if self.units else self.name


def kind_of(result: Result) -> Kind:
    if result.success:
        return "infeasible" if result.feasible is False else "good"
    if result.status == "failed":
        return "failed"
    if math.isnan(result.objective) or result.feasible is None:  # it was stopped, or not begun
        return "absent"
    return "unfinished" if result.feasible else "infeasible"


def _has_design(result: Result) -> bool:
    return kind_of(result) not in ("failed", "absent")


def caption(row: int, result: Result) -> str:
    return f"case {row}, {result.status}"


def objective_of(results: Sequence[Result]) -> Response:
    """A single objective has its own name and sign."""
    usable = [result if _has_design(result) else None for result in results]
    goal = goal_of(next((result.problem for result in usable if result), {}))
    values = np.array([result.objective / goal.weight if result else math.nan for result in usable])
    return Response("objective" if goal.name == SUM else goal.name, goal.units, values)


def responses(results: Sequence[Result], without: Sequence[Response]) -> list[Response]:
    """All that differs between the cases, and repeats no other: variables first, then outputs."""
    rows = [quantities(result) if _has_design(result) else {} for result in results]
    found, seen, held = [], list(without), _at_zero(results)
    for name, own in {name: own for row in rows for name, own in row.items()}.items():
        values = np.array([row[name].value if name in row else math.nan for row in rows])
        known = values[np.isfinite(values)]
        # What always rests on a limit of 0 has no size of its own to compare with.
        least = float(own.name.partition("[")[0] in held)
        if known.size < 2 or np.ptp(known) <= _CONSTANT * max(np.abs(known).max(), least):
            continue
        namesakes = (other for other in seen if other.name.partition(" of ")[0] == own.name)
        if not any(_agree(values, other.values) for other in namesakes):
            found.append(Response(own.label, own.units, values))
            seen.append(found[-1])
        if len(found) > _FIGURES:
            break
    return found


def figures(shown: Sequence[Response], draw: Callable[[Response], Markup]) -> Iterator[Markup]:
    """A small figure of each. The first few are open."""
    room = min(_FIGURES, max(_MARKS // len(shown[0].values), 3)) if shown else 0
    drawn = [draw(response) for response in shown[:room]]
    if drawn:
        yield tag("div", "figures", drawn[:_OPEN_FIGURES])
    if rest := drawn[_OPEN_FIGURES:]:
        yield folded(f"{len(rest)} more figures", tag("div", "figures", rest))
    if len(shown) > room:
        yield note("More quantities vary than are drawn: the study's table has them.")


def troubles(study: Study) -> Iterator[Markup]:
    """Each failure, broken limit and warning once, with the cases that have it."""
    rows: dict[tuple[str, str], dict[int, str]] = {}
    for row, result in enumerate(study.results):
        for what, topic, text in _troubles(result):
            rows.setdefault((what, topic), {}).setdefault(row, text)
    table = []
    for (what, _), own in sorted(rows.items(), key=lambda pair: pair[0][0] != "failed"):
        (first, text), alike = next(iter(own.items())), len(set(own.values())) == 1
        cases = listed(map(str, own))
        table.append((cases, _tinted(what), text if alike else f"in case {first}: {text}"))
    if table:
        yield tag("div", "troubles", long_table(("cases", "what", "why"), table[:_ALL_ROWS], 8))


def _troubles(result: Result) -> Iterator[tuple[str, str, str]]:
    """What it is, what makes it the same as another case's, and its text."""
    if not result.success:
        lines = result.message.strip().splitlines() or [""]
        yield result.status, lines[0], " · ".join([lines[0], *lines[1:][-1:]])
    for broken in (result.violations or []) if result.success else ():
        yield "not feasible", repr((broken["discipline"], broken["name"])), in_words(broken)
    for text in result.warnings or ():
        yield "warning", text, text


def case_table(study: Study, first: Columns, more: Sequence[Response]) -> Iterator[Markup]:
    """The `first` columns, the status, and as many `more` as fit."""
    columns = list(first.items())[:_COLUMNS]
    columns += [(own.title, own.values.tolist()) for own in more[: _COLUMNS - len(columns)]]
    rows: list[list[Content]] = [
        [str(row), *(cell(column[row]) for _, column in columns), status(result)]
        for row, result in enumerate(study.results[:_ALL_ROWS])
    ]
    heads = ["case", *(name for name, _ in columns), "status"]
    yield tag("div", "cases", long_table(heads, rows, _ROWS, range(len(heads) - 1)))
    if len(study.results) > _ALL_ROWS:
        yield note(f"These are the first {_ALL_ROWS:,}. The study's table has them all.")


def status(result: Result) -> Content:
    if kind_of(result) == "good":
        return result.status
    breaks = result.feasible is False and result.status not in ("infeasible", "failed")
    return _tinted(result.status + ", not feasible" * breaks)


def _tinted(text: str) -> Markup:
    return tag("span", "trouble", text)


def _at_zero(results: Sequence[Result]) -> set[str]:
    """The names whose limit of 0 is active in every case that succeeded."""
    active = [
        {own["name"] for own in result.problem.get("binding", ()) if 0 in own["limits"]}
        for result in results
        if result.success
    ]
    return set.intersection(*active) if active else set()


def _agree(values: Floats, others: Floats) -> bool:
    """In most cases: an infeasible one may part what is otherwise the same."""
    both = np.isfinite(values) & np.isfinite(others)
    near = np.isclose(values[both], others[both], rtol=_SAME, atol=0.0)
    return bool(2 * near.sum() > near.size)
