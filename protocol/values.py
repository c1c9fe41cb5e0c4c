"""Users' values by name, and their form in strict JSON, where NaN and infinity are null."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from coopt.protocol.declarations import Floats, Quantity

Named = dict[str, float | Floats]


def to_plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: to_plain(member) for name, member in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else to_plain(value.tolist())
    if isinstance(value, list | tuple):
        return [to_plain(member) for member in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def from_plain(value: Any) -> Any:
    """Undo `to_plain` for nested dicts of numbers and arrays."""
    if isinstance(value, dict):
        return {name: from_plain(member) for name, member in value.items()}
    if isinstance(value, list):
        return np.array(value, dtype=np.float64)
    return math.nan if value is None else value


def flat_values(named: Named, quantities: Iterable[Quantity]) -> Floats:
    """These quantities' values as one vector, with NaN where one is missing or changed size."""
    parts = [np.zeros(0)]
    for quantity in quantities:
        values = np.ravel(named.get(quantity.name, ()))
        parts.append(values if values.size == quantity.size else np.full(quantity.size, np.nan))
    return np.concatenate(parts)
