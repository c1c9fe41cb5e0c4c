"""Converts a dataclass of arrays to the plain data of a checkpoint, and back.

The stored keys are those of the class's `SCHEMA`, so its fields can be renamed. A field that is
added needs a default, for older checkpoints. A stored key that is no longer declared is ignored.
"""

from typing import Any, TypeVar

import numpy as np

from coopt.protocol.forms import schema_of
from coopt.protocol.limits import Malformed

State = TypeVar("State")


def saved(state: Any) -> dict[str, Any]:
    """A checkpoint holds only float arrays, so each is stored beside the name of its type."""
    values = {key: getattr(state, field) for key, field in schema_of(type(state))[1].items()}
    return {
        key: [value.dtype.name, value.astype(np.float64)]
        if isinstance(value, np.ndarray)
        else value
        for key, value in values.items()
    }


def restored(kind: type[State], plain: Any, **sizes: int) -> State:
    """Raises `Malformed` if `plain` is no such record. `sizes` gives array fields' lengths."""
    name, fields = schema_of(kind)
    try:
        state = kind(**{field: _value(plain[key]) for key, field in fields.items() if key in plain})
    except (TypeError, ValueError) as error:
        raise Malformed(f"the stored {name} of the differences cannot be read: {error}") from None
    for field, size in sizes.items():
        if (value := getattr(state, field)) is not None and np.shape(value) != (size,):
            raise Malformed(f"the stored {name} of the differences is of another size")
    return state


def _value(stored: Any) -> Any:
    if not isinstance(stored, list | tuple):
        return stored
    dtype, numbers = stored
    return np.array(numbers).astype(dtype)
