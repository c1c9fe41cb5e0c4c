"""A result's numbers one by one, under keys by which several results can be set side by side."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from coopt.coordinator.result import Result
from coopt.coordinator.results.wording import entry_name

# A larger array is given by its least and largest entry: a field on a mesh would bury the rest.
ENTRIES = 24

Key = tuple[str, str | None, str]  # the role, the discipline, and the name with its entry


class Quantity(NamedTuple):
    name: str  # with its entry
    label: str  # and with its discipline
    value: float
    units: str | None


def quantities(result: Result) -> dict[Key, Quantity]:
    """The roles are "variable", "coupling", "link" and "output", in that order."""
    problem = result.problem
    disciplines = problem.get("disciplines", {})
    produced = {name for own in disciplines.values() for name in own.get("produces", ())}
    shared, links = (
        {name: own.get("units") for name, own in problem.get(part, {}).items()}
        for part in ("shared", "links")
    )
    chosen = {name: value for name, value in result.shared.items() if name not in produced}
    found = dict(_entries("variable", None, chosen, shared))
    for who, own in result.local.items():
        found.update(_entries("variable", who, own, disciplines.get(who, {}).get("units", {})))
    couplings = {name: value for name, value in result.shared.items() if name in produced}
    found.update(_entries("coupling", None, couplings, shared))
    totals = {name: link.get("total", np.nan) for name, link in result.links.items()}
    found.update(_entries("link", None, totals, links))
    for who, own in result.outputs.items():
        terms = disciplines.get(who, {}).get("objectives") or ()
        outputs = {name: value for name, value in own.items() if name not in produced}
        found.update(_entries("output", who, outputs, {t["name"]: t["units"] for t in terms}))
    return found


def _entries(
    role: str, who: str | None, named: Mapping[str, Any], units: Mapping[str, str | None]
) -> Iterator[tuple[Key, Quantity]]:
    for name, value in named.items():
        values = np.asarray(value, dtype=np.float64)
        if values.size <= ENTRIES:
            parts = {entry_name(name, values.shape, k): own for k, own in enumerate(values.flat)}
        else:
            ends = {"least": np.fmin, "largest": np.fmax}
            parts = {f"{word} {name}": end.reduce(values, None) for word, end in ends.items()}
        for part, own in parts.items():
            label = part if who is None else f"{part} of {who}"
            yield (role, who, part), Quantity(part, label, float(own), units.get(name))
