"""Formats names, numbers and counts as short text, with control characters escaped."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from coopt.protocol.text import printable

_SHOWN_VALUES = 6


def one_line(text: str) -> str:
    return printable(text).replace("\n", "\\n").replace("\t", "\\t")


def number(value: float, digits: int = 7) -> str:
    return "unknown" if np.isnan(value) else f"{value + 0.0:.{digits}g}"  # the sum turns -0 to 0


def amount(value: Any, units: str | None, digits: int = 7) -> str:
    """A number or an array, with its units. A long array is given by its range."""
    values = np.asarray(value, dtype=np.float64)
    if values.ndim == 0:
        text = number(float(values), digits)
    elif values.size <= _SHOWN_VALUES:
        text = f"[{', '.join(number(entry, digits) for entry in values.flat)}]"
    else:
        low, high = (
            number(end, digits)
            for end in (np.fmin.reduce(values, None), np.fmax.reduce(values, None))
        )
        text = f"{values.size:,} values from {low} to {high}"
    return f"{text} {units}" if units else text


def entry_name(name: str, shape: Sequence[int], entry: int) -> str:
    """The name of one index of the flat array, such as `z[1]`."""
    return f"{name}[{', '.join(map(str, np.unravel_index(entry, shape)))}]" if shape else name


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def duration(seconds: float) -> str:
    if 0 < seconds < 0.001:
        return "under 1 ms"
    if seconds < 60 or not np.isfinite(seconds):
        return f"{seconds:.2g} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
