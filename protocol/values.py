"""Users' values by name, and their form in strict JSON, where NaN and infinity are null."""

import json
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, TypeGuard

import numpy as np

from coopt.protocol.declarations import Floats, Quantity

Named = dict[str, float | Floats]


def is_count(value: object, least: int = 0) -> TypeGuard[int]:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def blended(designs: Sequence[Mapping[str, Any]], weights: Iterable[float]) -> dict[str, Any]:
    """Their weighted sum. The first design's value stands in where another has none."""
    pairs = list(zip(weights, designs, strict=True))
    return {
        name: sum(weight * np.asarray(own.get(name, value)) for weight, own in pairs)
        for name, value in designs[0].items()
    }


def to_plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: to_plain(member) for name, member in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else to_plain(value.tolist())
    if isinstance(value, list | tuple):
        return [to_plain(member) for member in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def from_plain(value: Any, key: str, depth: int = 0) -> Any:
    """Undo `to_plain` for a number or an array, in dicts nested `depth` deep.

    A ValueError names what is wrong, and its place under `key`.
    """
    if depth:
        if not isinstance(value, dict):
            raise ValueError(f"{key} holds {_quoted(value)}, where names and values belong")
        return {n: from_plain(member, f"{key}.{n}", depth - 1) for n, member in value.items()}
    try:
        numbers = np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{key} holds {_quoted(value)}: write a number such as 3.16, a list of them, or null"
        ) from None
    return numbers if numbers.ndim else float(numbers)


def _quoted(value: Any) -> str:
    return textwrap.shorten(json.dumps(value), 60)


def flat_values(named: Named, quantities: Iterable[Quantity]) -> Floats:
    """These quantities' values as one vector, with NaN where one is missing or changed size."""
    parts = [np.zeros(0)]
    for quantity in quantities:
        values = np.ravel(named.get(quantity.name, ()))
        parts.append(values if values.size == quantity.size else np.full(quantity.size, np.nan))
    return np.concatenate(parts)
