"""Sets a baseline, such as today's design, beside the new one."""

import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from coopt.coordinator.result import Result
from coopt.coordinator.results.what_if import SUM, goal_of
from coopt.coordinator.results.wording import amount, number
from coopt.discipline_worker.violations import LISTED
from coopt.protocol.errors import ProblemError
from coopt.report.markup import Content, Markup, folded, long_table, note, table, tag
from coopt.report.quantities import Quantity, quantities

_ROWS, _ALL_ROWS = 20, 1000
# A change below this share of the value is the solver's tolerance.
_UNCHANGED = 1e-7
_ROLES = {"variable": "Variables", "coupling": "Couplings", "link": "Links", "output": "Outputs"}


def check_comparable(baseline: Result, results: Sequence[Result], name: str) -> None:
    """Refuse a baseline with no design, or of another problem."""
    if math.isnan(baseline.objective) and not baseline.shared:
        raise ProblemError(f"the baseline {name} holds no design: it ended {baseline.status}")
    own, others = quantities(baseline), next(filter(None, map(quantities, results)), {})
    if own and others and own.keys().isdisjoint(others):
        raise ProblemError(
            f"the baseline {name} is of another problem: it has none of these variables or outputs"
        )


def comparison(baseline: Result, result: Result, new: str = "new") -> Iterator[Markup]:
    """A result that breaks a limit is followed by its best feasible design, if it has one."""
    if math.isnan(result.objective):
        yield note("The run has no design to compare.")
        return
    designs = {"baseline": baseline, new: result}
    if result.feasible is False and result.best:
        designs["best feasible"] = result.best
    goals = [goal_of(own.problem) for own in designs.values()]
    goal = goals[-1] if len(set(goals)) == 1 else goal_of({})
    name = "objective" if goal.name == SUM else goal.name
    objectives = [
        Quantity(name, name, d.objective / goal.weight, goal.units) for d in designs.values()
    ]
    yield tag("p", "", tag("b", "", _headline(objectives[0], objectives[-1], len(designs) > 2)))
    heads, numbers = ["", *designs, "change", "", ""], range(1, len(designs) + 3)
    verdicts: list[list[Content]] = [
        ["status", *(own.status for own in designs.values()), "", "", ""],
        ["feasible", *map(_feasible, designs.values()), "", "", ""],
    ]
    yield tag("div", "compared", table(heads, [_row(objectives), *verdicts], numbers))
    yield from _limits(designs)
    every = [quantities(own) for own in designs.values()]
    names = {key: None for own in reversed(every) for key in own}
    for role, title in _ROLES.items():
        keys = [key for key in names if key[0] == role][:_ALL_ROWS]
        if rows := [_row([own.get(key) for own in every]) for key in keys]:
            shown = tag("div", "compared", long_table([title, *heads[1:]], rows, _ROWS, numbers))
            yield folded(title, shown) if len(rows) > _ROWS and role != "variable" else shown


def _headline(before: Quantity, after: Quantity, of_best: bool) -> str:
    change, share = _change(before, after)
    start, end = (amount(own.value, own.units) for own in (before, after))
    if not change:
        return f"{after.name} stays at {end}"
    if math.isnan(change):
        return f"{after.name} is {end}"
    by = f", by {abs(share):.3g}%" if math.isfinite(share) else ""
    where = ", in the best feasible design" if of_best else ""
    return f"{after.name} {'rises' if change > 0 else 'falls'} from {start} to {end}{by}{where}"


def _feasible(result: Result) -> Content:
    if result.feasible is None:
        return "not known"
    return "yes" if result.feasible else tag("span", "trouble", "no")


def _change(before: Quantity | None, after: Quantity | None) -> tuple[float, float]:
    """Absolute, and in per cent. NaN if they cannot be compared."""
    if before is None or after is None or before.units != after.units:
        return math.nan, math.nan
    change = after.value - before.value
    if abs(change) <= _UNCHANGED * abs(before.value):
        return 0.0, 0.0
    is_zero = abs(before.value) <= _UNCHANGED * abs(change)
    return change, math.nan if is_zero else 100 * change / abs(before.value)


def _row(values: Sequence[Quantity | None]) -> list[Content]:
    known = [own for own in values if own]
    units = known[0].units if len({own.units for own in known}) == 1 else None
    cells = [amount(own.value, None if units else own.units, 6) if own else "-" for own in values]
    change, share = _change(values[0], values[-1])
    row: list[Content] = [known[0].label + (f" ({units})" if units else ""), *cells]
    row.append(
        ""
        if math.isnan(change)
        else f"{change:+.{4 if abs(change) < 1000 else 6}g}"
        if change
        else "none"
    )
    if not (change and math.isfinite(share)):
        return [*row, "", ""]
    bar = tag("i", "", style=f"width:{min(abs(share), 100):.1f}%")
    sides = tag("div", "lower", [bar] * (share < 0)), tag("div", "higher", [bar] * (share > 0))
    percent = f"{share:+,.0f}%" if abs(share) >= 100 else f"{share:+.3g}%"
    return [*row, percent, tag("div", "tug", sides)]


def _limits(designs: dict[str, Result]) -> Iterator[Markup]:
    """Each limit that any of the designs breaks, and how it stands in the others."""
    broken = [
        {(v["discipline"], v["name"], tuple(v["entry"] or ())): v for v in own.violations or ()}
        for own in designs.values()
    ]
    rows: list[list[Content]] = []
    for who, name, entry in {key: None for own in broken for key in own}:
        label = f"{name}{list(entry) if entry else ''}" if name else "a limit"
        cells = (
            _standing(result, own.get((who, name, entry)), who, name, entry)
            for result, own in zip(designs.values(), broken, strict=True)
        )
        rows.append([f"{label} of {who}" if who else f"the link {label}", *cells])
    if rows:
        yield tag("div", "broken", long_table(["Broken limits", *designs], rows, _ROWS))
    elif all(own.feasible for own in designs.values()):
        yield note("Neither design breaks a limit.")


def _standing(
    result: Result,
    broken: dict[str, Any] | None,
    who: str | None,
    name: str,
    entry: tuple[int, ...],
) -> Content:
    if broken and broken["value"] is not None:
        side = "above" if broken["value"] > broken["limit"] else "below"
        text = f"{number(broken['value'], 6)}, {side} the required {number(broken['limit'], 6)}"
        return tag("span", "trouble", text)
    if broken:
        return tag("span", "trouble", "broken")
    if result.violations is None:
        return "not known"
    links = {name: link.get("total") for name, link in result.links.items()}
    value = np.asarray((result.outputs.get(who, {}) if who else links).get(name, []))
    fits = value.ndim == len(entry) and all(map(operator.lt, entry, value.shape))
    # A result lists only the worst entries of each discipline.
    listed = sum(other["discipline"] == who for other in result.violations)
    word = "met" if listed < LISTED else "not among the worst"
    return f"{word}: {number(value[entry], 6)}" if fits else word
