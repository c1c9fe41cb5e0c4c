"""Declares kernels and their parts. A kernel is compiled for the arguments of its first call.

It takes ints, floats, C-contiguous arrays, and tuples of those. It returns an int or nothing, and
cannot allocate. translation.py and operators.py give the rules for its body.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

MISMATCH = -(2**63)  # what a compiled kernel returns for arguments that it was not compiled for
WIDTH: Any = object()  # in a kernel, the lanes of a vector


class Helper(NamedTuple):
    function: Callable[..., Any]
    inlined: bool


class Primitive(NamedTuple):
    emit: Callable[..., Any]


def helper(function: Callable[..., Any]) -> Any:
    """A function that is inlined into kernels. Python cannot call it."""
    return Helper(function, True)


def subroutine(function: Callable[..., Any]) -> Any:
    """A helper that is not inlined, because it has so many callers that compiling would be slow."""
    return Helper(function, False)


def primitive(emit: Callable[..., Any]) -> Any:
    """A kernel's call of it is replaced by what `emit(code, *arguments)` writes."""
    return Primitive(emit)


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
