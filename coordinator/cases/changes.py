"""Reads a user's `changes`, and a `start` by names, as edits."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from coopt.coordinator.cases.names import Names, Target, spelt
from coopt.protocol.cases import Edit, Role
from coopt.protocol.declarations import NO_BOUND, Floats
from coopt.protocol.editing import edited
from coopt.protocol.errors import ProblemError
from coopt.protocol.tagged import tagged

SIDES = ("lower", "upper")

_FOR_LIMITS: tuple[Role, ...] = ("constraint", "link", "variable", "coupling", "objective")


def are_limits(value: object) -> bool:
    return isinstance(value, Mapping) and bool(value) and set(value) <= set(SIDES)


def edits_of(name: object, value: Any, names: Names) -> list[tuple[Edit, Target]]:
    limits = are_limits(value)
    roles: tuple[Role, ...] = (*_FOR_LIMITS, "parameter") if limits else ("parameter", *_FOR_LIMITS)
    targets = names.find(name, roles)
    text = _as_text(name, value) if any(t.role == "parameter" for t in targets) else ""
    found = []
    for t in targets:
        if t.role == "parameter":
            found.append((Edit(t.discipline, t.role, t.name, t.entry, value=text), t))
            continue
        found.append((edit := _edit(name, t, value), t))
        if t.role == "constraint" and (t.discipline, t.name) in names.doubled:
            found.append((_of_the_coupling(edit, names), t))
    return found


def _of_the_coupling(edit: Edit, names: Names) -> Edit:
    """Moves those of its bounds that this edit moves as a constraint's limits."""
    old = next(q for q in names.declarations[str(edit.discipline)].shared if q.name == edit.name)
    new, merged = edited(old, edit), names.merged.shared[edit.name]
    lower = np.where(new.lower == old.lower, merged.lower, new.lower)
    upper = np.where(new.upper == old.upper, merged.upper, new.upper)
    at = slice(None) if edit.entry is None else slice(edit.entry, edit.entry + 1)
    return Edit(None, "coupling", edit.name, edit.entry, lower[at], upper[at])


def starts_of(start: Mapping[Any, Any], names: Names) -> list[Edit]:
    found = [
        Edit(t.discipline, t.role, t.name, t.entry, start=_numbers(name, t, value))
        for name, value in start.items()
        for t in names.find(name, ("variable", "coupling"))
    ]
    return sorted(found, key=lambda edit: edit.entry is not None)


def _as_text(name: object, value: object) -> str:
    try:
        return tagged(value)
    except TypeError as error:
        raise ProblemError(
            f"the parameter {spelt(name)} can be changed to numbers, text, arrays, lists and "
            f'dicts of them, but not to the type "{error}"'
        ) from None


def _edit(name: object, target: Target, value: object) -> Edit:
    place = target.discipline, target.role, target.name, target.entry
    if isinstance(value, Mapping):
        if not are_limits(value):
            raise ProblemError(f'{spelt(name)} takes the keys "lower" and "upper", not {value!r}')
        lower, upper = (
            _numbers(name, target, sign * math.inf if value[side] is None else value[side], True)
            if side in value
            else None
            for side, sign in zip(SIDES, (-1, 1), strict=True)
        )
        return Edit(*place, lower=lower, upper=upper)
    if target.role == "coupling":
        raise ProblemError(
            f"{spelt(name)} is a coupling, which its discipline computes, so it cannot be fixed: "
            'limit it with {"lower": ..., "upper": ...}'
        )
    if target.role == "objective":
        side = "lower" if target.weight < 0 else "upper"
        raise ProblemError(
            f'{spelt(name)} is an objective: limit it with {{"{side}": ...}} (--{side} on the '
            "command line)"
        )
    numbers = _numbers(name, target, value)
    if target.role == "variable":
        return Edit(*place, lower=numbers, upper=numbers)
    return Edit(*place, limit=numbers)


def _numbers(name: object, target: Target, value: Any, unbounded: bool = False) -> Floats:
    try:
        numbers = np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ProblemError(f"{spelt(name)} takes numbers, not {value!r}") from None
    if np.isnan(numbers).any() or not (unbounded or np.isfinite(numbers).all()):
        raise ProblemError(f"{spelt(name)} takes finite numbers, not {value!r}")
    shape = target.shape if target.entry is None else ()
    if numbers.size != 1 and numbers.shape != (math.prod(shape),):
        try:
            numbers = np.broadcast_to(numbers, shape)
        except ValueError:
            has = f"has the shape {shape}" if shape else "is one number"
            raise ProblemError(f"{spelt(name)} {has}, not the shape {numbers.shape}") from None
    if unbounded:
        numbers = np.where(np.abs(numbers) >= NO_BOUND, np.copysign(np.inf, numbers), numbers)
    by = target.conversion
    return np.array(numbers * by.factor + by.offset if by else numbers).ravel()
