"""A parameter's value as JSON text, from which arrays, tuples and any keys come back the same."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

_KINDS = "biufU"  # of numpy's types: truth values, numbers and text


def tagged(value: object) -> str:
    """Raises TypeError for what is not plain data."""
    return json.dumps(_written(value))


def untagged(text: str) -> Any:
    return json.loads(text, object_hook=_read)


def _written(value: object) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in _KINDS:
        return {"array": value.tolist()}
    if isinstance(value, Mapping):
        return {"dict": [[_written(key), _written(member)] for key, member in value.items()]}
    if isinstance(value, list | tuple):
        members = [_written(member) for member in value]
        return members if isinstance(value, list) else {"tuple": members}
    raise TypeError(type(value).__name__)


def _read(tag: dict[str, Any]) -> Any:
    ((kind, members),) = tag.items()
    return {"array": np.array, "dict": dict, "tuple": tuple}[kind](members)  # type: ignore[operator]
