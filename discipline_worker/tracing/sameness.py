"""Structural equality of functions and constants, which decides when a trace can be shared."""

import dataclasses
import functools
import hashlib
import sys
import types
from typing import Any

import numpy as np

_BY_VALUE = (bool, int, str, bytes, range, type(None), types.CodeType)


class Labels:
    """Interns objects: two get the same number only if no pure function can tell them apart.

    Plain data is compared by contents, a function by its code and its closure, and anything else by
    identity. An object keeps its first label.
    """

    def __init__(self) -> None:
        self._labels: dict[object, int] = {}
        self._seen: dict[int, tuple[object, int]] = {}  # holds the object, so that its id is unique

    def of(self, thing: object) -> int:
        if type(thing) in _BY_VALUE:
            return self._label((type(thing), thing))
        if type(thing) in (float, complex):
            return self._label((type(thing), repr(thing)))
        if id(thing) not in self._seen:
            # Label it by identity first, which ends the recursion if it contains itself.
            self._seen[id(thing)] = thing, self._label(id(thing))
            if (contents := self._contents(thing)) is not None:
                self._seen[id(thing)] = thing, self._label((type(thing), contents))
        return self._seen[id(thing)][1]

    def _label(self, key: object) -> int:
        return self._labels.setdefault(key, len(self._labels))

    def _each(self, *things: object) -> tuple[int, ...]:
        return tuple(map(self.of, things))

    def _contents(self, thing: Any) -> object:
        kind = type(thing)
        if kind is list or (isinstance(thing, tuple) and not hasattr(thing, "__dict__")):
            return self._each(*thing)
        if kind is dict:
            return self._each(*thing, *thing.values())
        if (kind is np.ndarray or isinstance(thing, np.generic)) and not thing.dtype.hasobject:
            return thing.dtype, thing.shape, hashlib.sha256(thing.tobytes()).digest()
        if kind is types.FunctionType:
            cells = [_held(cell) for cell in thing.__closure__ or ()]
            defaults = thing.__defaults__, thing.__kwdefaults__
            return id(thing.__globals__), self._each(thing.__code__, vars(thing), *defaults, *cells)
        if kind is types.MethodType:
            return self._each(thing.__func__, thing.__self__)
        if kind is functools.partial:
            return self._each(thing.func, thing.args, thing.keywords)
        if dataclasses.is_dataclass(kind) and hasattr(thing, "__dict__"):
            fields = [getattr(thing, field.name, None) for field in dataclasses.fields(kind)]
            return self._each(vars(thing), *fields)
        if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(thing):
            listed = thing.tocoo()
            return thing.shape, self._each(listed.data, *listed.coords)
        return None


def _held(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # the enclosing function has not set it
        return cell


def code_of(function: Any) -> object:
    """What a user would call "the same function", whatever data it carries."""
    while isinstance(function, functools.partial):
        function = function.func
    return getattr(function, "__code__", type(function))
