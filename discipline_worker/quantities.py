"""Validates one variable, constraint or link, and turns it into flat arrays."""

import math
from collections.abc import Iterable
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from coopt.discipline_worker.roles import Constraint, Link, Size, Variable
from coopt.protocol.declarations import NO_BOUND, Floats, Quantity
from coopt.protocol.errors import ProblemError
from coopt.protocol.values import is_count


def checked_name(name: object, what: str) -> str:
    if not isinstance(name, str) or not name:
        raise ProblemError(f"{what} needs a name that is text, not {name!r}")
    return name


def checked_weight(weight: object, what: str) -> float:
    if not isinstance(weight, Real) or not math.isfinite(weight):
        raise ProblemError(f"{what} needs a finite number as its weight, not {weight!r}")
    return float(weight)


def check_entries(
    declared: Iterable[Variable | Constraint | Link], owner: str, what: str, limit: int
) -> None:
    """Before any memory is taken for them."""
    count = sum(math.prod(_shape(each.size, _called(each, owner))) for each in declared)
    if count > limit:
        raise ProblemError(
            f"{owner}: its {what} have {count:,} entries, over the limit of {limit:,}"
        )


def _called(declared: Variable | Constraint | Link, owner: str) -> str:
    kind = type(declared).__name__.lower()
    return f'{owner}: {kind} "{checked_name(declared.name, f"{owner}: a {kind}")}"'


def quantity(declared: Variable | Constraint | Link, owner: str) -> Quantity:
    """Check what `owner` (a discipline's name) declared."""
    what = _called(declared, owner)
    shape = _shape(declared.size, what)
    lower, upper = _limits(declared, shape, what)
    start = _entries(getattr(declared, "start", None), shape, what, "start")
    if start is not None and not np.isfinite(start).all():
        raise ProblemError(f"{what} has an infinite start")
    scale = _entries(declared.scale, shape, what, "scale")
    if scale is not None and not (np.isfinite(scale) & (scale > 0)).all():
        raise ProblemError(f"{what} needs a positive, finite scale: its typical magnitude")
    if declared.units is not None and not isinstance(declared.units, str):
        raise ProblemError(f"{what} needs its units as text, not {declared.units!r}")
    return Quantity(declared.name, shape, lower, upper, start, scale, declared.units)


def _shape(size: Size, what: str) -> tuple[int, ...]:
    if size is None:
        return ()
    shape = tuple(size) if isinstance(size, tuple | list) else (size,)
    if not all(is_count(n, 1) for n in shape):
        raise ProblemError(f"{what} has the size {size!r}: give a positive int, or a tuple of them")
    return tuple(int(n) for n in shape)


def _limits(
    declared: Variable | Constraint | Link, shape: tuple[int, ...], what: str
) -> tuple[Floats, Floats]:
    equals = _entries(getattr(declared, "equals", None), shape, what, "equals")
    lower = _entries(declared.lower, shape, what, "lower")
    upper = _entries(declared.upper, shape, what, "upper")
    if equals is not None:
        if lower is not None or upper is not None:
            raise ProblemError(f"{what} has both equals and a lower or upper limit: give one kind")
        lower = upper = equals
    if isinstance(declared, Constraint) and lower is None and upper is None:
        raise ProblemError(f"{what} has no limit: give lower, upper or equals")
    unbounded = np.full(math.prod(shape), np.inf)
    lower = -unbounded if lower is None else np.where(lower <= -NO_BOUND, -np.inf, lower)
    upper = unbounded if upper is None else np.where(upper >= NO_BOUND, np.inf, upper)
    crossed = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if len(crossed):
        k = crossed[0]
        where = f" at entry {k}" if shape else ""
        raise ProblemError(
            f"{what} has crossed bounds{where}: no value lies between "
            f"lower {lower[k]:g} and upper {upper[k]:g}"
        )
    return lower, upper


def _entries(
    given: ArrayLike | None, shape: tuple[int, ...], what: str, field: str
) -> Floats | None:
    if given is None:
        return None
    try:
        values = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise ProblemError(f"{what} needs numbers as its {field}, not {given!r}") from None
    if np.isnan(values).any():
        raise ProblemError(f"{what} has NaN in its {field}")
    if values.size == 1:
        return np.full(math.prod(shape), values.item())
    if values.shape == (math.prod(shape),):
        return values
    try:
        return np.broadcast_to(values, shape).flatten()
    except ValueError:
        declared = f"the shape {shape}" if shape else "no size, so it is one number"
        raise ProblemError(
            f"{what} has {declared}, but its {field} has the shape {values.shape}"
        ) from None
