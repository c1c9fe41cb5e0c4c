"""Digests of a model's code and data that are the same in every process."""

import hashlib
import inspect
from collections.abc import Mapping
from functools import cache
from numbers import Number
from typing import Any

import numpy as np

# Options hold dicts of arrays, but may also lead back to the whole model.
DEPTH = 6


def digest(*parts: Any) -> str:
    """Numbers, text and containers count by value, code by its bytecode, other objects by class."""
    return hashlib.sha256(_text(parts, DEPTH).encode(errors="replace")).hexdigest()


def _text(value: Any, depth: int) -> str:
    if value is None or isinstance(value, str | bytes | Number):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return f"{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if depth and isinstance(value, Mapping):
        value = {_text(item, depth - 1) for item in value.items()}
    if depth and isinstance(value, set | frozenset):
        return str(sorted(_text(member, depth - 1) for member in value))
    if depth and isinstance(value, list | tuple):
        return str([_text(member, depth - 1) for member in value])
    if inspect.isfunction(value):
        return _instructions(value.__code__)
    kind: type = value if inspect.isclass(value) else type(value)
    return _methods(kind)


@cache
def _methods(kind: type) -> str:
    """A class that reached a worker by pickle has no source there, so its bytecode stands in."""
    methods = [
        (name, _instructions(member.__code__))
        for ancestor in kind.__mro__
        for name, member in sorted(vars(ancestor).items())
        if inspect.isfunction(member)
    ]
    return hashlib.sha256(repr((kind.__name__, methods)).encode()).hexdigest()


def _instructions(code: Any) -> str:
    constants = [
        _instructions(each) if inspect.iscode(each) else _text(each, DEPTH)
        for each in code.co_consts
    ]
    return repr((code.co_code, code.co_names, constants))
