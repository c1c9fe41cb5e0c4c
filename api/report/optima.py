"""The figures of a multistart: its optima, how often each was reached, and how they differ."""

import math
from collections.abc import Iterable, Iterator

from coopt.coordinator.result import Result
from coopt.coordinator.results.wording import counted, number
from coopt.report import cases
from coopt.report.cases import Response, caption, kind_of
from coopt.report.markup import Content, Markup, figure, long_table, note, tag
from coopt.report.plots import LARGE, Dot, key, plot, ramp
from coopt.report.quantities import quantities
from coopt.studies.study import Study

_COMPARED = 8  # optima, side by side
_ROWS = 12


def sections(study: Study, baseline: Result | None) -> dict[str, Iterable[Markup]]:
    objective = cases.objective_of(study.results)
    level = float(cases.objective_of([baseline]).values[0]) if baseline else math.nan
    places = {row: k + 1 for k, rows in enumerate(study.groups) for row in rows}
    column = {"optimum": [places.get(row) for row in range(len(study.results))]}
    shown = [objective, *cases.responses(study.results, [objective])]
    return {
        "The optima": _optima(study, objective, level),
        "Their designs": _designs(study),
        "Starts": cases.case_table(study, column, shown),
    }


def _optima(study: Study, objective: Response, level: float) -> Iterator[Markup]:
    results, groups = study.results, study.groups
    colours = [ramp(k / max(len(groups) - 1, 1) * 0.75) for k in range(len(groups))]
    by_row = {row: colour for colour, rows in zip(colours, groups, strict=True) for row in rows}
    dots = [
        Dot(row, objective.values[row], kind_of(own), caption(row, own), by_row.get(row, ""))
        for row, own in enumerate(results)
    ]
    title = f"{objective.title} from each start"
    drawn = [figure(title, "", plot(title, "case", dots, level=level, size=LARGE))]
    rows: list[list[Content]] = []
    for k, (colour, own) in enumerate(zip(colours, groups, strict=True)):
        bar = tag("i", "", style=f"--colour:{colour};width:{100 * len(own) / len(results):.1f}%")
        value = number(objective.values[own[0]])
        rows.append([str(k + 1), value, str(len(own)), tag("div", "bar share", bar)])
    if rows:
        table = long_table(("optimum", objective.title, "starts", ""), rows, _ROWS, (0, 1, 2))
        heading = f"{counted(len(groups), 'optimum', 'optima')}, the best first"
        drawn.append(figure(heading, "", tag("div", "cases", table)))
    yield tag("div", "figures large", drawn)
    yield key(map(kind_of, results))
    if not math.isnan(level):
        yield note("The dashed line is the baseline.")
    yield note(
        "Each optimum is local. A better one may lie where no start led."
        if groups
        else "No start reached an optimum."
    )


def _designs(study: Study) -> Iterator[Markup]:
    groups = study.groups[:_COMPARED]
    designs = [quantities(study.results[rows[0]]) for rows in groups]
    rows: list[list[Content]] = []
    for name, own in designs[0].items() if designs else ():
        if name[0] != "output":
            values = (number(design[name].value, 6) if name in design else "" for design in designs)
            rows.append([own.label + (f" ({own.units})" if own.units else ""), *values])
    if rows:
        heads = ["", *(f"optimum {k + 1}" for k in range(len(groups)))]
        rows.insert(0, ["as reached in case", *(str(own[0]) for own in groups)])
        yield tag("div", "cases", long_table(heads, rows, 2 * _ROWS, range(1, len(heads))))
