"""Describes each active limit's shadow price: how the optimum changes per unit of the limit."""

from collections.abc import Iterator
from typing import Any

from coopt.coordinator.results.wording import amount, counted, entry_name
from coopt.records import comparable

SUM = "the objective"
_PRICE_DIGITS = 4
# Omit a limit whose weight is below this fraction of the largest. Its multiplier is rounding error,
# like that of a fixed reference angle.
_NEGLIGIBLE = 1e-10


@comparable
class Goal:
    """The quantity that the user optimises: the objective divided by `weight`."""

    name: str
    weight: float
    units: str | None


@comparable
class WhatIf:
    subject: str  # "stress[0] of structures"
    position: str  # "at its upper limit, 3.2e+08 Pa"
    price: float
    effect: str  # "raising the limit lowers fuel by 2e-06 kg per Pa"


@comparable
class Family:
    """The limits of one name and side, over all entries and disciplines."""

    named: list[WhatIf]
    rest: str  # a line that counts the limits not in `named`, or empty


def goal_of(problem: dict[str, Any]) -> Goal:
    """A single objective keeps its own name and sign, so a maximised range is said to rise."""
    known = [own.get("objectives") for own in problem.get("disciplines", {}).values()]
    terms = [] if None in known else [term for own in known for term in own if term["weight"]]
    if len(terms) == 1:
        return Goal(**terms[0])
    units = {term["units"] for term in terms}
    return Goal(SUM, 1.0, units.pop() if len(units) == 1 else None)


def families(problem: dict[str, Any], named: int) -> Iterator[Family]:
    """The largest weight first, and equalities last: they are always active, so they say least."""
    goal = goal_of(problem)
    groups: dict[tuple[object, ...], list[dict[str, Any]]] = {}
    limits = problem.get("binding", ())
    floor = _NEGLIGIBLE * max((limit["weights"][0] for limit in limits), default=0.0)
    limits = [limit for limit in limits if limit["weights"][0] >= floor]
    for limit in sorted(
        limits, key=lambda limit: (limit["side"] == "equals", -limit["weights"][0])
    ):
        key = limit["kind"], limit["name"], limit["side"], limit["discipline"] is None
        groups.setdefault(key, []).append(limit)
    for group in groups.values():
        entries = [(limit, k) for limit in group[:named] for k in range(len(limit["entries"]))]
        entries = sorted(entries, key=lambda pair: -pair[0]["weights"][pair[1]])[:named]
        more = sum(limit["count"] for limit in group) - len(entries)
        where = f", in {counted(len(group), 'discipline')}" if len(group) > 1 else ""
        rest = f"and {more:,} more of {group[0]['name']} likewise{where}"
        yield Family([_what_if(limit, k, goal) for limit, k in entries], rest if more else "")


def _what_if(limit: dict[str, Any], k: int, goal: Goal) -> WhatIf:
    name = entry_name(limit["name"], limit["shape"], limit["entries"][k])
    if limit["kind"] == "link":
        name = f"the link {name}"
    price, units = limit["prices"][k], limit["units"]
    value = amount(limit["limits"][k], units)
    if limit["side"] == "equals":
        position, what = f"held at {value}", "that value"
    else:
        noun = "bound" if limit["kind"] == "bound" else "limit"
        position, what = f"at its {limit['side']} {noun}, {value}", f"the {noun}"
    gain = amount(abs(price / goal.weight), goal.units, _PRICE_DIGITS)
    return WhatIf(
        name if limit["discipline"] is None else f"{name} of {limit['discipline']}",
        position,
        price,
        f"{'lowering' if price > 0 else 'raising'} {what} "
        f"{'lowers' if goal.weight > 0 else 'raises'} {goal.name} by {gain} per {units or 'unit'}",
    )
