"""A result in brief: lines for a terminal, and a table for a notebook."""

import html
import itertools
import math
from collections.abc import Iterator
from typing import Any, Protocol

from coopt.coordinator.results.what_if import families, goal_of
from coopt.coordinator.results.wording import amount, counted, duration, number, one_line

# A summary fits on a screen or two, however large the problem.
_VARIABLES, _FAMILIES, _ENTRIES = 12, 6, 3

Line = tuple[str, str]  # a name and what is said of it; no name for a remark


class Summarised(Protocol):
    """The fields of a `Result` that are read here."""

    status: str
    message: str
    objective: float
    shared: dict[str, Any]
    local: dict[str, dict[str, Any]]
    links: dict[str, dict[str, Any]]
    iterations: int
    rounds: int
    timing: dict[str, Any]
    history: list[dict[str, Any]]
    evaluations: dict[str, dict[str, int]]
    problem: dict[str, Any]
    feasible: bool | None
    violations: list[dict[str, Any]] | None
    warnings: list[str] | None
    bound: float | None

    @property
    def success(self) -> bool: ...
    @property
    def best(self) -> "Summarised | None": ...


def as_text(result: Summarised) -> str:
    lines = [f"{result.status}: {result.message}", *cautions(result)]
    lines += [f"{name} = {text}" for name, text in objectives(result)]
    for title, joint, entries in _sections(result):
        lines += ["", title]
        for name, text in entries:
            if not name:
                lines.append(f"  {text}")
            else:
                lines += [f"  {name}{joint}{text}"] if joint else [f"  {name}:", f"    {text}"]
    if result.history:
        lines += ["", cost(result)]
    return "\n".join(map(one_line, lines))


def as_table(result: Summarised) -> str:
    def row(*cells: str, tag: str = "td") -> str:
        start = f'<{tag} style="text-align:left" colspan="{3 - len(cells)}">'
        return f"<tr>{''.join(f'{start}{html.escape(one_line(c))}</{tag}>' for c in cells)}</tr>"

    rows = [row(result.status, result.message, tag="th"), *map(row, cautions(result))]
    if result.history:
        rows += [*(row(*line) for line in objectives(result)), row("cost", cost(result))]
    for title, _, entries in _sections(result):
        rows += [row(title, tag="th"), *(row(*entry) for entry in entries)]
    return f"<table>{''.join(rows)}</table>"


def cautions(result: Summarised) -> list[str]:
    """What a reader must see before the objective: the broken limits, and the warnings."""
    broken = result.violations or []
    lines = [f"NOT FEASIBLE: {in_words(each)}" for each in broken[:_ENTRIES]]
    if len(broken) > _ENTRIES:
        lines.append(f"NOT FEASIBLE: and {len(broken) - _ENTRIES} more, in `violations`")
    if result.feasible is False and not broken and not math.isnan(result.objective):
        lines.append("NOT FEASIBLE: this design breaks a limit, or its disciplines disagree")
    if (best := result.best) and best.objective != result.objective:
        lines.append(f"`best` holds a feasible design, with the objective {objective(best)}")
    return lines + [f"warning: {text}" for text in result.warnings or ()]


def in_words(broken: dict[str, Any]) -> str:
    if broken["name"] is None and broken.get("choice"):
        return f"{broken['discipline']} has a variable of its own that is not in its catalogue"
    if broken["name"] is None:
        return f"{broken['discipline']} breaks a limit of its own, or disagrees on a coupling"
    name = broken["name"] + (str(broken["entry"]) if broken["entry"] else "")
    whose = f"{name} of {broken['discipline']}" if broken["discipline"] else f"the link {name}"
    if broken.get("choice"):
        value, nearest = (number(broken[key], 10) for key in ("value", "limit"))
        return f"{whose} is {value}, which is not in its catalogue: the nearest is {nearest}"
    side = "above" if broken["value"] > broken["limit"] else "below"
    return (
        f"{whose} is {number(broken['value'], 7)}, {side} the required {number(broken['limit'], 7)}"
    )


def objective(result: Summarised) -> str:
    return _in_its_own_sense(result.objective, result.problem)


def _in_its_own_sense(value: float, problem: dict[str, Any]) -> str:
    goal = goal_of(problem)
    if goal.weight == 1:
        return amount(value, goal.units, 10)
    own = amount(value / goal.weight, goal.units, 10)
    return f"{number(value, 10)}, which is {goal.name} = {own}"


def objectives(result: Summarised) -> Iterator[Line]:
    """A search over choices may have a bound before it has a design."""
    if result.history and not math.isnan(result.objective):
        yield "objective", objective(result)
    if result.bound is not None:
        yield "bound", _in_its_own_sense(result.bound, result.problem)


def cost(result: Summarised) -> str:
    parts = [counted(result.iterations, "iteration"), counted(result.rounds, "round")]
    for kind, noun in (
        ("function", "evaluation"),
        ("jacobian", "Jacobian"),
        ("vjp", "product"),
        ("hessian", "Hessian"),
    ):
        if calls := sum(counts.get(kind, 0) for counts in result.evaluations.values()):
            parts.append(counted(calls, noun))
    if "total" in result.timing:
        parts.append(duration(result.timing["total"]))
    return ", ".join(parts)


def kept_apart(result: Summarised) -> list[str]:
    """The disciplines that reported, but kept what is local to them."""
    return [name for name in result.evaluations if name not in result.local]


def shared_values(result: Summarised) -> Iterator[Line]:
    declared = result.problem.get("shared", {})
    for name, value in result.shared.items():
        yield name, amount(value, declared.get(name, {}).get("units"))


def local_values(result: Summarised) -> Iterator[Line]:
    for discipline, values in result.local.items():
        units = result.problem.get("disciplines", {}).get(discipline, {}).get("units", {})
        for name, value in values.items():
            yield f"{name} of {discipline}", amount(value, units.get(name))


def link_totals(result: Summarised) -> Iterator[Line]:
    declared = result.problem.get("links", {})
    for name, link in result.links.items():
        yield name, amount(link["total"], declared.get(name, {}).get("units"))


def _sections(result: Summarised) -> Iterator[tuple[str, str, list[Line]]]:
    """Each with its title, and what joins a name to its text, if they share a line."""
    if result.shared:
        yield "Shared variables", " = ", _first(shared_values(result), len(result.shared))
    if (count := sum(map(len, result.local.values()))) > 2 * _VARIABLES:
        owners = counted(sum(map(bool, result.local.values())), "discipline")
        yield "Local variables", "", [("", f"{count:,} in {owners}: see the result's local")]
    elif count:
        yield "Local variables", " = ", list(local_values(result))
    if result.links:
        yield "Links", " = ", _first(link_totals(result), len(result.links))
    # Away from an optimum, multipliers are no prices.
    if result.success and result.status != "analysed" and (limits := list(_binding(result))):
        yield "Binding limits, the weightiest first", "", limits


def _first(lines: Iterator[Line], count: int) -> list[Line]:
    more = [("", f"and {count - _VARIABLES:,} more")] if count > _VARIABLES else []
    return [*itertools.islice(lines, _VARIABLES), *more]


def _binding(result: Summarised) -> Iterator[Line]:
    found = list(families(result.problem, _ENTRIES))
    if sum(len(family.named) for family in found) > _VARIABLES:
        found = list(families(result.problem, 1))
    shown = found[: _VARIABLES if len(found) <= _VARIABLES else _FAMILIES]
    for family in shown:
        for limit in family.named:
            yield f"{limit.subject} is {limit.position}", limit.effect
        if family.rest:
            yield "", f"  {family.rest}"
    if len(found) > len(shown):
        yield "", f"and {len(found) - len(shown):,} more, which the report lists"
    if apart := kept_apart(result):
        yield "", f"not shown: the own limits of {counted(len(apart), 'discipline')} started apart"
