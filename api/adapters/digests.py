"""Digests of a model's code and data that are the same in every process."""

import hashlib
import inspect
import os
import sys
from collections.abc import Mapping
from functools import cache
from numbers import Number
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from coopt.discipline_worker.source_text import source_of
from coopt.protocol.identity import paired

# Options hold dicts of arrays, but may also lead back to the whole model.
DEPTH = 6
# Their classes count by name, so that an upgrade of one is not a change of the model.
_LIBRARIES = {"coopt", "gemseo", "numpy", "openmdao", "scipy"}
_PYTHONS_FILES = ("<frozen ", os.path.dirname(inspect.__file__))


def digest(*parts: Any) -> str:
    """Numbers, text and containers count by value, code by its source, other objects by class.

    Where there is code, the digest is paired with the first release's, which hashed bytecode.
    """
    return paired(_hash(_text(parts, DEPTH, False)), _hash(_text(parts, DEPTH, True)))


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _text(value: Any, depth: int, as_bytecode: bool) -> str:
    if value is None or isinstance(value, str | bytes | Number):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return f"{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if depth and isinstance(value, Mapping):
        value = {_text(item, depth - 1, as_bytecode) for item in value.items()}
    if depth and isinstance(value, set | frozenset):
        return str(sorted(_text(member, depth - 1, as_bytecode) for member in value))
    if depth and isinstance(value, list | tuple):
        return str([_text(member, depth - 1, as_bytecode) for member in value])
    if inspect.isfunction(value):
        return _code(value.__code__, as_bytecode)
    kind: Any = value if inspect.isclass(value) else type(value)
    return _methods(kind, as_bytecode)


@cache
def _methods(kind: type, as_bytecode: bool) -> str:
    methods = [
        (name, _code(member.__code__, as_bytecode))
        for ancestor in kind.__mro__
        for name, member in sorted(vars(ancestor).items())
        if inspect.isfunction(member) and (as_bytecode or _is_the_users(member))
    ]
    return _hash(repr((kind.__name__, methods)))


def _is_the_users(method: FunctionType) -> bool:
    """Whether it is neither a library's, nor generated, as a dataclass's methods are."""
    code, package = method.__code__, (method.__module__ or "").partition(".")[0]
    is_pythons = package in sys.stdlib_module_names and code.co_filename.startswith(_PYTHONS_FILES)
    return not (package in _LIBRARIES or is_pythons or code.co_qualname.startswith("__create_fn__"))


def _code(code: CodeType, as_bytecode: bool) -> str:
    return (not as_bytecode and source_of(code)) or _instructions(code)


def _instructions(code: CodeType) -> str:
    constants = [
        _instructions(each) if inspect.iscode(each) else _text(each, DEPTH, True)
        for each in code.co_consts
    ]
    return repr((code.co_code, code.co_names, constants))
