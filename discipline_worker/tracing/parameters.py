"""Extracts the floats from a discipline's parameters, and substitutes symbols for them.

Floats are found at any depth in lists, tuples and dicts. The function gets the same nesting.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from coopt.discipline_worker.tracing.sameness import Labels
from coopt.numerics.linalg.sparse import Floats

Shape = tuple[int, ...]
Cut = Callable[[slice, Shape], Any]  # a part of a flat vector of symbols, in a given shape


def _is_float(value: object) -> bool:
    if type(value) is np.ndarray:
        return value.dtype.kind == "f" and value.size > 0
    return isinstance(value, float | np.floating)


def _shape(value: object) -> Shape:
    return getattr(value, "shape", ())


def floats_in(value: Any) -> Iterator[Any]:
    if _is_float(value):
        yield value
    elif type(value) in (list, tuple, dict):
        for member in value.values() if type(value) is dict else value:
            yield from floats_in(member)


def outline(value: Any, labels: Labels) -> Hashable:
    """A key that is equal for two parameters that differ at most in their floats."""
    if _is_float(value):
        return _shape(value)
    if type(value) is dict:
        return "dict", tuple((labels.of(key), outline(v, labels)) for key, v in value.items())
    if type(value) in (list, tuple):
        return type(value).__name__, tuple(outline(member, labels) for member in value)
    return labels.of(value)


def flattened(parameters: Mapping[str, Any], names: Iterable[str]) -> Floats:
    """The floats of the named parameters, one after another."""
    parts = [np.ravel(part) for name in names for part in floats_in(parameters[name])]
    return np.concatenate(parts, dtype=np.float64) if parts else np.zeros(0)


def with_symbols(parameters: Mapping[str, Any], names: Iterable[str], cut: Cut) -> dict[str, Any]:
    """The parameters, with symbols for the floats that `flattened` lists."""
    used = 0

    def replaced(value: Any) -> Any:
        nonlocal used
        if _is_float(value):
            first, used = used, used + math.prod(_shape(value))
            return cut(slice(first, used), _shape(value))
        if type(value) is dict:
            return {key: replaced(member) for key, member in value.items()}
        return type(value)(map(replaced, value)) if type(value) in (list, tuple) else value

    return {**parameters, **{name: replaced(parameters[name]) for name in names}}
