"""Builds a result's `problem` from the declarations, and names the history's shared values."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from coopt.coordinator.setup.merging import Merged
from coopt.protocol.declarations import Declaration, Floats, Quantity
from coopt.protocol.values import to_plain

Row = dict[str, Any]

# A row of the history holds at most this many shared entries, since every row is stored.
FOLLOWED_ENTRIES = 300


def outline(method: str, merged: Merged, declarations: Sequence[Declaration]) -> dict[str, Any]:
    """The problem as plain data, with nothing that a worker started apart does not declare."""
    return {
        "method": method,
        "shared": {name: _limits(quantity) for name, quantity in merged.shared.items()},
        "links": {name: _limits(quantity) for name, quantity in merged.links.items()},
        "followed": [quantity.name for quantity in followed(merged.shared.values())],
        "disciplines": {
            d.name: {
                "reads": list(d.reads),
                "produces": list(d.produces),
                "links": [link.name for link in d.links],
            }
            for d in sorted(declarations, key=lambda d: d.name)
        },
    }


def followed(shared: Iterable[Quantity]) -> list[Quantity]:
    """The variables whose values the history records: in order, each one that still fits."""
    chosen, room = [], FOLLOWED_ENTRIES
    for variable in shared:
        if variable.size <= room:
            chosen.append(variable)
            room -= variable.size
    return chosen


def by_name(row: Row, problem: dict[str, Any]) -> Row:
    """A history row with its shared values by name. Internally they are one flat array."""
    if "shared" not in row:
        return dict(row)
    values, stop = {}, 0
    for name in problem["followed"]:
        shape = problem["shared"][name]["shape"]
        at = slice(stop, stop := stop + math.prod(shape))
        values[name] = row["shared"][at].reshape(shape).tolist()
    return row | {"shared": values}


def _limits(quantity: Quantity) -> dict[str, Any]:
    return {
        "shape": list(quantity.shape),
        "units": quantity.units,
        "lower": _compact(quantity.lower, quantity.shape),
        "upper": _compact(quantity.upper, quantity.shape),
    }


def _compact(limits: Floats, shape: tuple[int, ...]) -> Any:
    """One number where all entries agree."""
    if len(limits) == 1 or len(np.unique(limits)) == 1:
        return to_plain(float(limits[0]))
    return to_plain(limits.reshape(shape))
