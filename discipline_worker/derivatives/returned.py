"""Checks the outputs that a user's function returned, and copies them into a flat vector."""

import math
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np

from coopt.discipline_worker.layout import Layout
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.errors import ProblemError, near_name

Array = np.ndarray[Any, Any]


class TruthValue(ProblemError):
    """An output with a role is true or false, so it has no slope to follow."""


def numbers(value: object) -> Array | None:
    """`value` as an array of numbers, not always a copy, or None if it is something else."""
    try:
        array = np.asarray(value)
        if array.dtype.hasobject and all(isinstance(member, Number) for member in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError):
        return None
    if array.dtype.kind not in "biufc":
        return None
    if type(value) is not np.ndarray and (mask := getattr(value, "_mask", None)) is not None:
        return np.where(mask, np.nan, array)
    return array


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def by_name(returned: object, what: str, keys: str) -> Mapping[Any, Any]:
    if not isinstance(returned, Mapping):
        found = "None" if returned is None else f"of type {type(returned).__name__}"
        raise ProblemError(f"{what} must be a dict by {keys}, but it is {found}")
    return returned


def refuse_truth_value(value: object, what: str) -> None:
    """A list counts if all its members do, as it would to numpy."""
    if _is_truth_value(value):
        raise TruthValue(
            f"{what} is true or false, which shows no way to improve it: return the number that "
            "is compared, and give its limit as a Constraint's lower or upper"
        )


def _is_truth_value(value: object) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(map(_is_truth_value, value))
    return isinstance(value, bool) or getattr(getattr(value, "dtype", None), "kind", "") == "b"


def flat_outputs(returned: object, layout: Layout, dtype: type = np.float64) -> Array:
    """The outputs that have a role, in the layout's order."""
    outputs = by_name(returned, f"{layout.name}: what its function returns", "output name")
    slots = layout.model_outputs
    flat: Array = np.empty(slots.size, dtype)
    for name, shape in slots.shapes.items():
        if name not in outputs:
            others = [str(key) for key in outputs if key not in slots.shapes]
            hint = near_name(name, others).replace("did you mean", "is it misspelt as")
            raise ProblemError(f'{layout.name}: its function returned no output "{name}"{hint}')
        value = outputs[name]
        if shape or not isinstance(value, float):
            value = _checked(value, shape, f'{layout.name}: output "{name}"', dtype)
        flat[slots.slices[name]] = value
    return flat


def _checked(value: object, shape: tuple[int, ...], what: str, dtype: type) -> Array:
    array = numbers(value)
    if array is None:
        found = "None" if value is None else f"a {type(value).__name__} that is not all numbers"
        raise ProblemError(f"{what} must be a number or an array of numbers, but it is {found}")
    refuse_truth_value(array, what)
    if array.dtype.kind == "c" and dtype is np.float64:
        raise ProblemError(
            f"{what} is complex. Python's ** makes a negative number's root complex: np.sqrt and "
            "np.power give NaN there, which only shortens the step"
        )
    if squeezed(array.shape) not in (squeezed(shape), (math.prod(shape),)):
        declared = f"the shape {shape}" if shape else "one number"
        raise ProblemError(f"{what} has the shape {array.shape}, but was declared as {declared}")
    return array.reshape(-1)


def reported_outputs(returned: Mapping[Any, Any], layout: Layout) -> dict[str, Floats]:
    """Copies of the real numbers and arrays that have no role, by the model's names."""
    others = (
        (name, numbers(value))
        for name, value in returned.items()
        if isinstance(name, str) and name not in layout.model_outputs.shapes
    )
    return {
        name: array.astype(np.float64)
        for name, array in others
        if array is not None and array.dtype.kind != "c"
    }
