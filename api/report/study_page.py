"""The report of a study."""

from collections.abc import Iterable

from coopt.coordinator.result import Result
from coopt.coordinator.results.summary import objective
from coopt.coordinator.results.wording import counted, duration
from coopt.report import fronts, optima, sweeps
from coopt.report.baseline import comparison
from coopt.report.cases import kind_of, troubles
from coopt.report.markup import Markup, note, tag
from coopt.report.page import document
from coopt.studies.study import COMPLETE, Study
from coopt.studies.summary import cell
from coopt.studies.table import changed, function_calls

_SECTIONS = {"sweep": sweeps.sections, "pareto": fronts.sections, "multistart": optima.sections}


def study_page(study: Study, name: str, baseline: Result | None = None) -> str:
    """A `baseline` is drawn among the cases, and set beside the best of them."""
    sections: dict[str, Iterable[Markup]] = {
        "Failures, broken limits and warnings": troubles(study)
    }
    if study.results:
        drawn = _SECTIONS[study.kind](study, baseline)
        first = next(iter(drawn))
        sections = {first: drawn.pop(first)} | sections
        if baseline and (best := study.best):
            new = f"case {study.results.index(best)}"
            sections["The best case against the baseline"] = comparison(baseline, best, new)
        sections |= drawn
    return document(name, _header(study, name), sections)


def _header(study: Study, name: str) -> Markup:
    parts = [note(f"coopt · {name}"), tag("h1", "", _title(study))]
    parts.append(tag("p", "", f"{study.status}: {study.message}"))
    if common := [f"{label} = {cell(value)}" for label, value in changed(study.changes)]:
        parts.append(tag("p", "", f"in every case: {', '.join(common)}"))
    kinds = [kind_of(result) for result in study.results]
    counts = {"failed": kinds.count("failed"), "not feasible": kinds.count("infeasible")}
    if bad := [f"{counted(count, 'case')} {word}" for word, count in counts.items() if count]:
        parts.append(tag("p", "trouble", tag("b", "", ", ".join(bad))))
    cost = f"{counted(function_calls(study.evaluations), 'evaluation')}, {duration(study.seconds)}"
    lead: list[str] = []
    if best := study.best:
        text = f"best: case {study.results.index(best)}, objective = {objective(best)}"
        lead = [tag("b", "", text), " · "]
    return tag("header", "good" if study.success else "bad", parts, tag("p", "", lead, cost))


def _title(study: Study) -> str:
    count = len(study.results)
    if study.kind == "pareto":
        *others, last = (objective["name"] for objective in study.objectives)
        title = f"The trade-off of {', '.join(others)} and {last}"
    elif study.kind == "multistart":
        title = f"{counted(len(study.groups), 'optimum', 'optima')} from {counted(count, 'start')}"
    elif study.task == "analyse":
        title = f"A sweep of {counted(count, 'analysis', 'analyses')}"
    else:
        title = f"A sweep of {counted(count, 'case')}"
    return title if study.status == COMPLETE else f"{title}, not completed"
