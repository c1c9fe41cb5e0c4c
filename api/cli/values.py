"""Reads the names and values of `--change`, `--lower`, `--upper`, `--over` and the budgets."""

import itertools
import re
from argparse import Namespace
from collections.abc import Sequence
from typing import Any, get_args

import numpy as np

from coopt.cli.targets import guessed
from coopt.coordinator.cases.changes import SIDES, are_limits
from coopt.coordinator.cases.names import Names
from coopt.protocol.cases import Role
from coopt.protocol.errors import ProblemError

Key = tuple[str, str | None]  # a name, and the side of its limits if it is one that is changed

# Such as 1,5 or (200) or 12 kg. As a parameter's text it would fail in the model, or mislead it.
_NEARLY_A_NUMBER = re.compile(r"[\W\d_]*\d[\W\d_]*(\s\S+)?")


def changes_of(options: Namespace) -> dict[Any, Any]:
    changes: dict[Any, Any] = {}
    for side in (None, *SIDES):
        for name, text in getattr(options, side or "change"):
            try:
                add_change(changes, (name, side), value_of(text))
            except ProblemError as error:
                raise ProblemError(f"--{side or 'change'} {name}: {error}") from None
    return changes


def add_change(changes: dict[Any, Any], key: Key, value: object) -> None:
    name, side = key
    if name in changes and not (side and are_limits(changes[name]) and side not in changes[name]):
        raise ProblemError(f'"{name}" is changed twice')
    changes[name] = {**changes.get(name, {}), side: value} if side else value


def value_of(text: str) -> Any:
    text = text.strip()
    if not text:
        raise ProblemError("the value is missing")
    value = guessed(plain := text.replace("\u2212", "-"))
    is_nan = isinstance(value, float) and np.isnan(value)
    if is_nan or (value == plain and _NEARLY_A_NUMBER.fullmatch(text)):
        raise ProblemError(
            f'"{text}" is no number: write one as 1234.5, with no units, an array as [1, 2], and '
            f"text as '{text}'"
        )
    return value


def key_of(text: str, names: Names) -> Key:
    """`NAME.lower` and `NAME.upper` are limits, unless that is a whole name."""
    name, _, side = text.rpartition(".")
    try:
        names.find(text, get_args(Role))
    except ProblemError:
        if not (name and side in SIDES):
            raise
        names.find(name, get_args(Role))
        return name, side
    return text, None


def is_known(text: str, names: Names) -> bool:
    try:
        key_of(text, names)
    except ProblemError:
        return False
    return True


def axes_of(pairs: Sequence[tuple[str, str]]) -> list[tuple[str, list[Any]]]:
    """Each `--over`, with its values."""
    axes = []
    for name, text in pairs:
        try:
            axes.append((name, _range(text) if _is_range(text) else _items(text)))
        except ProblemError as error:
            raise ProblemError(f"--over {name}: {error}") from None
    return axes


def grid_of(axes: Sequence[tuple[str, list[Any]]], names: Names) -> list[dict[Any, Any]]:
    keys = [key_of(name, names) for name, _ in axes]
    cases: list[dict[Any, Any]] = []
    for values in itertools.product(*(values for _, values in axes)):
        cases.append({})
        for key, value in zip(keys, values, strict=True):
            add_change(cases[-1], key, value)
    return cases


def budget_of(given: Sequence[tuple[str | None, int]]) -> int | dict[str, int] | None:
    """Each `--max-evaluations`: one number, or one for each discipline that is named."""
    named = {name: count for name, count in given if name is not None}
    if len(given) > max(len(named), 1):
        raise ProblemError("--max-evaluations takes one N for all, or DISCIPLINE=N once for each")
    return named or (given[0][1] if given else None)


def _is_range(text: str) -> bool:
    return ":" in text and _is_number(guessed(text.partition(":")[0].partition(",")[0]))


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def _items(text: str) -> list[Any]:
    """Split at the commas that no bracket encloses."""
    items: list[str] = []
    for piece in text.split(","):
        if items and sum(map(items[-1].count, "[{")) > sum(map(items[-1].count, "]}")):
            items[-1] += f",{piece}"
        else:
            items.append(piece)
    return [value_of(item) for item in items]


def _range(text: str) -> list[Any]:
    """Whole numbers stay whole, for a parameter that counts."""
    parts = [guessed(part) for part in text.split(":")]
    if not (len(parts) == 3 and all(map(_is_number, parts)) and np.isfinite(parts).all()):
        raise ProblemError(f'"{text}" is not FROM:TO:COUNT, such as 0.5:2:4')
    first, last, count = parts
    if not (isinstance(count, int) and count >= 2):
        raise ProblemError(f"COUNT is how many values there are, 2 or more, and not {count}")
    if isinstance(first + last, int) and (last - first) % (count - 1) == 0:
        return [first + k * (last - first) // (count - 1) for k in range(count)]
    spread = ((first * (count - 1 - k) + last * k) / (count - 1) for k in range(count))
    return [float(f"{value:.15g}") for value in spread]
