"""Converts an earlier result to this problem's merged units, for a warm start.

The merged units can change when a discipline is added or renamed, or declares other units.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from coopt.coordinator.result import Result
from coopt.coordinator.setup.merging import Merged
from coopt.coordinator.setup.units import Inconvertible, conversion, quoted
from coopt.protocol.conversation import Conversion
from coopt.protocol.declarations import Quantity
from coopt.protocol.errors import ProblemError


def restated(earlier: Result, merged: Merged) -> Result:
    shared = _changes(earlier.problem.get("shared", {}), merged.shared)
    links = _changes(earlier.problem.get("links", {}), merged.links)
    if not (shared or links):
        return earlier

    def prices(named: Mapping[str, Any], changes: Mapping[str, Conversion]) -> dict[str, Any]:
        return {
            name: np.divide(price, changes[name].factor) if name in changes else price
            for name, price in named.items()
        }

    values = {
        name: np.multiply(value, by.factor) + by.offset if (by := shared.get(name)) else value
        for name, value in earlier.shared.items()
    }
    of_links = prices({name: link["multiplier"] for name, link in earlier.links.items()}, links)
    return replace(
        earlier,
        shared=values,
        links={name: {"multiplier": price} for name, price in of_links.items()},
        bound_multipliers=prices(earlier.bound_multipliers, shared),
        sensitivities={who: prices(own, shared) for who, own in earlier.sensitivities.items()},
    )


def _changes(then: Mapping[str, Any], now: Mapping[str, Quantity]) -> dict[str, Conversion]:
    changes = {}
    for name, quantity in now.items():
        units = then.get(name, {}).get("units")
        if isinstance(units, str) and quantity.units is not None and units != quantity.units:
            try:
                changes[name] = conversion(units, quantity.units)
            except Inconvertible as reason:
                raise ProblemError(
                    f'"{name}" is in {quoted(units)} in the result to start from, and in '
                    f"{quoted(quantity.units)} now, which do not convert: {reason}"
                ) from None
    return changes
