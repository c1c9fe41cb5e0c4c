"""Digests of what a discipline is, the same in every process, on every machine, in any folder."""

import dataclasses
import functools
import hashlib
import inspect
import os
import textwrap
import weakref
from collections.abc import Iterable, Mapping
from enum import Enum
from numbers import Number
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from coopt.discipline_worker.discipline import Discipline, layout_of

# Objects among the parameters are followed this deep, which also ends a cycle.
_DEPTH = 8
# Below this size an array is hashed faster than it is looked up.
_MEMOISED_BYTES = 4096

_array_digests: dict[int, tuple[bytearray | None, str]] = {}


def fingerprint(discipline: Discipline) -> dict[str, str]:
    """A digest for each part that a message can name. No key holds a variable's name."""
    layout = layout_of(discipline)
    quantities = layout.local, layout.reads, layout.constraints, layout.couplings, layout.links
    objectives = [(o.name, float(o.weight), o.priority, o.units) for o in layout.objectives]
    declared = [quantities, objectives, layout.link_weights, discipline.rename]
    return {"declarations": text_digest(_describe(declared)), **_model(discipline)}


def model_digest(discipline: Discipline) -> str:
    """One digest of whatever decides the function's answers: not its bounds, starts or roles."""
    layout = layout_of(discipline)
    shapes = [list(slots.shapes.items()) for slots in (layout.model_inputs, layout.model_outputs)]
    return text_digest(_describe([shapes, _model(discipline)]))


def _model(discipline: Discipline) -> dict[str, str]:
    parts = {
        "parameters": text_digest(_describe(discipline.parameters)),
        "version": text_digest(repr(discipline.version)),
    }
    if callable(own := getattr(discipline.function, "fingerprint", None)):
        return {**own(), **parts}
    code = discipline.function, discipline.jacobian, discipline.hessian
    return {**parts, "code": _digest(_code(part, 0) for part in code)}


def text_digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


def _digest(parts: Iterable[str]) -> str:
    return text_digest("\0".join(parts))


def _describe(value: Any, depth: int = 0) -> str:
    """Text that differs where values differ, and holds no address."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bytes | Number | range | slice | Enum):
        return repr(value)
    if isinstance(value, np.ndarray):
        return _describe(value.tolist(), depth + 1) if value.dtype.hasobject else _array(value)
    if isinstance(value, os.PathLike):
        return str(os.path.basename(value))  # its folder may move
    if depth > _DEPTH:
        return type(value).__name__
    if isinstance(value, Mapping):
        pairs = (f"{_describe(k, depth + 1)}:{_describe(v, depth + 1)}" for k, v in value.items())
        return "{" + ",".join(sorted(pairs)) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(_describe(member, depth + 1) for member in value) + "]"
    if isinstance(value, set | frozenset):
        return "{" + ",".join(sorted(_describe(member, depth + 1) for member in value)) + "}"
    if isinstance(value, FunctionType | MethodType | functools.partial | type):
        return _code(value, depth + 1)
    return type(value).__name__ + _describe(_contents(value), depth + 1)


def _contents(value: Any) -> Any:
    """The data of an object that is no plain container."""
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    if hasattr(value, "tocsr"):
        matrix = value.tocsr()
        return [matrix.shape, matrix.data, matrix.indices, matrix.indptr]
    if hasattr(value, "__array__"):
        return np.array(value)
    return {k: v for k, v in getattr(value, "__dict__", {}).items() if not k.startswith("_")}


def _array(array: np.ndarray[Any, Any]) -> str:
    """Many scenarios share one large array, which may yet be changed in place between two of them.

    So an array that is met again is copied, as comparing is ten times as fast as hashing.
    """
    portable = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    content = portable.reshape(-1).view(np.uint8)
    copy, digest = _array_digests.get(id(array), (None, ""))
    if copy is None or copy != content.data:
        digest = hashlib.sha256(content.data).hexdigest()
        if id(array) in _array_digests:
            _array_digests[id(array)] = bytearray(content.data), digest
        elif array.nbytes >= _MEMOISED_BYTES:
            _array_digests[id(array)] = None, ""
            weakref.finalize(array, _array_digests.pop, id(array), None)
    return f"{portable.dtype.str}{array.shape}{digest}"


def _code(function: Any, depth: int) -> str:
    """A callable's source, with the constants that it was built around."""
    if not callable(function) or depth > _DEPTH:
        return repr(function) if isinstance(function, bool | None) else type(function).__name__
    if isinstance(function, functools.partial):
        bound = [*function.args, *(v for _, v in sorted(function.keywords.items()))]
        return _code(function.func, depth + 1) + _constants(bound, depth)
    if isinstance(function, MethodType):
        return _code(function.__func__, depth + 1)
    if isinstance(function, FunctionType):
        return _source(function.__code__) + _constants(_captured(function), depth)
    if (wrapped := getattr(function, "__wrapped__", None)) is not None:
        return _code(wrapped, depth + 1)
    if isinstance(call := type(function).__call__, FunctionType):
        return _code(call, depth + 1)
    return str(getattr(function, "__name__", type(function).__name__))


def _captured(function: FunctionType) -> list[Any]:
    """Defaults and closure values, less the cells that the function itself assigns to."""
    values = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    assigned = _assigned(function.__code__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            if name not in assigned and cell.cell_contents is not function:
                values.append(cell.cell_contents)
        except ValueError:  # an empty cell
            continue
    return values


def _constants(values: Iterable[Any], depth: int) -> str:
    """Only what cannot change as the function runs: a list or an array may be a counter."""
    return ",".join(_constant(value, depth + 1) for value in values)


def _constant(value: Any, depth: int) -> str:
    if isinstance(value, FunctionType | functools.partial):
        return _code(value, depth)
    if isinstance(value, tuple):
        return f"({_constants(value, depth)})"
    if isinstance(value, str) and os.path.isabs(value):
        return os.path.basename(value)
    return _describe(value) if isinstance(value, str | Number | Enum | np.generic) else ""


@functools.lru_cache(maxsize=1024)
def _assigned(code: CodeType) -> frozenset[str]:
    import dis

    names = {step.argval for step in dis.get_instructions(code) if step.opname == "STORE_DEREF"}
    return frozenset(names.union(*(_assigned(c) for c in code.co_consts if type(c) is CodeType)))


@functools.lru_cache(maxsize=1024)
def _source(code: CodeType) -> str:
    """A lambda's source is its whole line, bounds and all, so its bytecode stands for it."""
    if code.co_name != "<lambda>":
        try:
            return text_digest(textwrap.dedent(inspect.getsource(code)))
        except (OSError, SyntaxError):
            pass
    return _bytecode(code)


def _bytecode(code: CodeType) -> str:
    constants = (_bytecode(c) if type(c) is CodeType else _describe(c) for c in code.co_consts)
    return _digest([code.co_code.hex(), *code.co_names, *constants])
