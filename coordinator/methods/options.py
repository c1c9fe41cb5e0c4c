"""Reads a method's options, from Python or as text, by the types of its `Options` dataclass."""

import math
from collections.abc import Mapping
from typing import Any, Literal, get_args, get_origin, get_type_hints

from coopt.protocol.errors import ProblemError, near_name

SWITCHES = {"true": True, "false": False}


def read_options(method: str, kind: type, given: Mapping[str, Any]) -> Any:
    """Build `kind` from `given`. A field is a bool, int, float or `Literal`, or None for "auto"."""
    if not isinstance(given, Mapping):
        raise ProblemError(f"options takes a dict by name, not {given!r}")
    hints, values = get_type_hints(kind), {}
    for spelling, value in given.items():
        name = str(spelling).replace("-", "_")
        if name not in hints:
            raise ProblemError(
                f'the method "{method}" has no option "{spelling}"{near_name(name, hints)}: '
                f"it takes {', '.join(hints) or 'none'}"
            )
        values[name] = _read(f'the option "{spelling}" of "{method}"', hints[name], value)
    return kind(**values)


def refuse_unless_positive(method: str, **options: float | None) -> None:
    for name, value in options.items():
        if value is not None and not value > 0:
            raise ProblemError(f'the option "{name}" of "{method}" must be positive, not {value:g}')


def _read(what: str, hint: Any, value: object) -> object:
    text = str(value).strip().lower()
    if type(None) in get_args(hint):
        return None if text in ("none", "auto") else _read(what, get_args(hint)[0], value)
    if hint is bool or get_origin(hint) is Literal:
        choices = SWITCHES if hint is bool else {str(c).lower(): c for c in get_args(hint)}
        if text not in choices:
            raise ProblemError(f"{what} takes one of {', '.join(choices)}, not {value!r}")
        return choices[text]
    try:
        number = hint(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ProblemError(f"{what} takes {'an int' if hint is int else 'a number'}, not {value!r}")
    return number
