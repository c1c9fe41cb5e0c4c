"""A kernel is a function that is compiled for the types of its arguments, when it is called.

It takes ints, floats, C-contiguous arrays, and tuples of those. It returns an int or nothing, and
cannot allocate.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from coopt.numerics.compiler.parts import MISMATCH, Helper


class Kernel:
    """Its vectors have `width` lanes."""

    def __init__(self, function: Callable[..., Any], width: int) -> None:
        self._function, self._width = function, width
        self._compiled: dict[Any, Callable[..., int]] = {}
        self._last: Callable[..., int] = lambda *arguments: MISMATCH

    def __call__(self, *arguments: Any) -> int:
        result = self._last(arguments, np.ndarray)
        if result == MISMATCH:
            result = self._compiled_for(arguments)(arguments, np.ndarray)
            if result == MISMATCH:
                raise TypeError(f"{self._function.__name__} takes plain, C-contiguous arrays")
        return result

    def _compiled_for(self, arguments: tuple[Any, ...]) -> Callable[..., int]:
        from coopt.numerics.compiler.library import loaded

        function = self._function
        hints = [
            function.__annotations__[n] for n in function.__code__.co_varnames[: len(arguments)]
        ]
        pairs = zip(hints, arguments, strict=True)
        signature = _signature(tuple(0.0 if hint is float else value for hint, value in pairs))
        if signature not in self._compiled:
            self._compiled[signature] = loaded(Helper(function, True), signature, self._width)
        last = self._last = self._compiled[signature]
        return last


def kernel(function: Callable[..., Any]) -> Kernel:
    """One that uses no vectors."""
    return Kernel(function, 1)


def _signature(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.dtype.char, value.ndim
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), tuple(map(_signature, value))
    return "float" if isinstance(value, float) else "int"
