"""The report: one self-contained HTML page, with no script and no network request."""

from collections.abc import Iterable, Mapping
from importlib import resources

from coopt.coordinator.result import Result
from coopt.coordinator.results.summary import cautions, cost, objectives
from coopt.report import design
from coopt.report.baseline import comparison
from coopt.report.convergence import convergence
from coopt.report.costs import costs
from coopt.report.markup import Markup, note, tag
from coopt.report.matrix import matrix
from coopt.report.prices import prices
from coopt.report.pulls import pulls

# The content security policy backs up the escaping. The empty icon stops a browser from fetching
# one.
_HEAD = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">"
    '<link rel="icon" href="data:,">'
)
_VERDICTS = {
    "optimal": "An optimum was found",
    "acceptable": "An acceptable design was found",
    "analysed": "The design was analysed",
    "infeasible": "The constraints cannot be met",
    "iteration_limit": "The run reached its limit of iterations",
    "evaluation_limit": "The run reached its limit of evaluations",
    "time_limit": "The run reached its limit of time",
    "failed": "The run failed",
    "interrupted": "The run was interrupted",
}


def page(result: Result, name: str, *, ended: bool = True, baseline: Result | None = None) -> str:
    """The page for the run `name`. One that has not `ended` has only its checkpoint's data."""
    sections: dict[str, Iterable[Markup]] = {}
    if baseline:
        sections["Against the baseline"] = comparison(baseline, result)
    if result.history:
        sections |= {
            "Convergence": convergence(result),
            "Shared variables": design.shared(result),
            "Binding limits": prices(result) if ended else (),
            "Who pulls which way": pulls(result) if result.sensitivities and result.shared else (),
            "Who produces and reads what": matrix(result),
            "Links": design.links(result),
            "Local variables": design.local(result),
            "Time": costs(result) if result.evaluations else (),
        }
    return document(name, _header(result, name, ended), sections)


def document(name: str, header: Markup, sections: Mapping[str, Iterable[Markup]]) -> str:
    """A whole page. A section with nothing in it is left out."""
    style = resources.files("coopt.report").joinpath("style.css").read_text(encoding="utf-8")
    head = tag(
        "head", "", _HEAD, tag("title", "", f"coopt: {name}"), tag("style", "", Markup(style))
    )
    body = [
        tag("section", "", tag("h2", "", title), content)
        for title, parts in sections.items()
        if (content := list(parts))
    ]
    whole = tag("html", "", head, tag("body", "", header, body), lang="en")
    return f"<!DOCTYPE html>\n{whole}\n"


def _header(result: Result, name: str, ended: bool) -> Markup:
    method = result.problem.get("method")
    parts = [note(f"coopt · {name}" + (f" · method {method}" if method else ""))]
    if ended:
        verdict = _VERDICTS.get(result.status, result.status)
        parts += [tag("h1", "", verdict), tag("p", "", f"{result.status}: {result.message}")]
    else:
        parts += [
            tag("h1", "", "The run has not ended"),
            tag(
                "p",
                "",
                "This is its last accepted design. Prices, pulls and times come at the end.",
            ),
        ]
    parts += [tag("p", "", tag("b", "", text)) for text in cautions(result)]
    if result.history:
        figures = [
            part
            for n, text in objectives(result)
            for part in (tag("b", "", f"{n} = {text}"), " · ")
        ]
        parts.append(tag("p", "", *figures, cost(result)))
    return tag("header", "good" if result.success else "bad" if ended else "", parts)
