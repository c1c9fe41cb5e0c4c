"""Turns a dataclass of arrays into the plain data of a checkpoint, and back."""

import dataclasses
from typing import Any, TypeVar

import numpy as np

State = TypeVar("State")


def saved(state: Any) -> dict[str, Any]:
    """A checkpoint holds only float arrays, so each is stored beside the name of its type."""
    values = {field.name: getattr(state, field.name) for field in dataclasses.fields(state)}
    return {
        name: [value.dtype.name, value.astype(np.float64)]
        if isinstance(value, np.ndarray)
        else value
        for name, value in values.items()
    }


def restored(kind: type[State], plain: dict[str, Any]) -> State:
    return kind(
        **{
            name: np.array(value[1]).astype(value[0]) if isinstance(value, list | tuple) else value
            for name, value in plain.items()
        }
    )
