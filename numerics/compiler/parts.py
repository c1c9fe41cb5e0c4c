"""What kernels are made of. translation.py and operators.py give the rules for their bodies."""

from collections.abc import Callable
from typing import Any, NamedTuple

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
