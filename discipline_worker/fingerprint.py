"""Digests of what a discipline is, the same in every process, on every machine, in any folder.

Stored runs hold these digests, so the text that is hashed must never change. A record of ours
therefore declares `HASHED_AS = "Name: key key"`, and may then be renamed or given optional fields.
"""

import dataclasses
import functools
import hashlib
import os
import weakref
from collections.abc import Callable, Iterable, Mapping
from enum import Enum
from numbers import Number
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.source_text import source_of
from coopt.protocol import catalogues
from coopt.protocol.identity import halves, paired

Hasher = Callable[[CodeType], str]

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
    parts = {"declarations": text_digest(_describe(declared, 0, _source))}
    if layout.catalogues:
        parts[catalogues.PART] = text_digest(_describe(layout.catalogues, 0, _source))
    return parts | _model(discipline)


def model_digests(discipline: Discipline) -> tuple[str, str]:
    """Of whatever decides the function's answers (not its bounds, starts or roles): with its code
    taken as source, and as the first release took it."""
    layout, parts = layout_of(discipline), _model(discipline)
    shapes = [list(slots.shapes.items()) for slots in (layout.model_inputs, layout.model_outputs)]
    source, bytecode = (
        text_digest(_describe([shapes, {k: halves(d)[half] for k, d in parts.items()}], 0, _source))
        for half in (0, 1)
    )
    return source, bytecode


def _model(discipline: Discipline) -> dict[str, str]:
    parts = {
        "parameters": _pair(lambda hasher: _describe(discipline.parameters, 0, hasher)),
        "version": text_digest(repr(discipline.version)),
    }
    if callable(own := getattr(discipline.function, "fingerprint", None)):
        return {**own(), **parts}
    code = [discipline.function, discipline.jacobian, discipline.hessian]
    code += [discipline.vjp] if discipline.vjp else []  # any other's digest is the first release's
    return {**parts, "code": _pair(lambda hasher: "\0".join(_code(c, 0, hasher) for c in code))}


def _pair(describe: Callable[[Hasher], str]) -> str:
    """A description's digest. If it meets a lambda, it is paired with that of the first release."""
    names = set()

    def hasher(code: CodeType) -> str:
        names.add(code.co_name)
        return _source(code)

    digest = text_digest(describe(hasher))
    return paired(digest, text_digest(describe(_first_release))) if "<lambda>" in names else digest


def is_same_value(one: object, other: object) -> bool:
    return _describe(one, 0, _source) == _describe(other, 0, _source)


def rules_digest(rules: object) -> str:
    """Of plain values, tuples, dicts and records."""
    return text_digest(repr(_with_declared_names(rules)))


class _Text(str):
    __repr__ = str.__str__


def _with_declared_names(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_with_declared_names, value))
    if not dataclasses.is_dataclass(value):
        return value
    name, fields = _record(value)
    listed = ", ".join(f"{key}={_with_declared_names(field)!r}" for key, field in fields.items())
    return _Text(f"{name}({listed})")


def _record(record: Any) -> tuple[str, dict[str, Any]]:
    """Its declared name and values. A field that has no key counts unless it has its default."""
    name, _, declared = record.HASHED_AS.partition(":")
    keys, values = declared.split(), {}
    for place, field in enumerate(dataclasses.fields(record)):
        value = getattr(record, field.name)
        if place < len(keys):
            values[keys[place]] = value
        elif type(value) is not type(field.default) or value != field.default:
            values[str(place)] = value
    return name, values


def text_digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


def _digest(parts: Iterable[str]) -> str:
    return text_digest("\0".join(parts))


def _describe(value: Any, depth: int, hasher: Hasher) -> str:
    """Text that differs where values differ, and holds no address."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bytes | Number | range | slice | Enum):
        return repr(value)
    if isinstance(value, np.ndarray):
        return (
            _describe(value.tolist(), depth + 1, hasher) if value.dtype.hasobject else _array(value)
        )
    if isinstance(value, os.PathLike):
        return str(os.path.basename(value))  # its folder may move
    if depth > _DEPTH:
        return type(value).__name__
    if isinstance(value, Mapping):
        pairs = (
            f"{_describe(k, depth + 1, hasher)}:{_describe(v, depth + 1, hasher)}"
            for k, v in value.items()
        )
        return "{" + ",".join(sorted(pairs)) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(_describe(member, depth + 1, hasher) for member in value) + "]"
    if isinstance(value, set | frozenset):
        return (
            "{" + ",".join(sorted(_describe(member, depth + 1, hasher) for member in value)) + "}"
        )
    if isinstance(value, FunctionType | MethodType | functools.partial | type):
        return _code(value, depth + 1, hasher)
    if "HASHED_AS" in vars(type(value)):
        name, fields = _record(value)
        return name + _describe(fields, depth + 1, hasher)
    return type(value).__name__ + _describe(_contents(value), depth + 1, hasher)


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


def _code(function: Any, depth: int, hasher: Hasher) -> str:
    """A callable's source, with the constants that it was built around."""
    if not callable(function) or depth > _DEPTH:
        return repr(function) if isinstance(function, bool | None) else type(function).__name__
    if isinstance(function, functools.partial):
        bound = [*function.args, *(v for _, v in sorted(function.keywords.items()))]
        return _code(function.func, depth + 1, hasher) + _constants(bound, depth, hasher)
    if isinstance(function, MethodType):
        return _code(function.__func__, depth + 1, hasher)
    if isinstance(function, FunctionType):
        return hasher(function.__code__) + _constants(_captured(function), depth, hasher)
    if (wrapped := getattr(function, "__wrapped__", None)) is not None:
        return _code(wrapped, depth + 1, hasher)
    if isinstance(call := type(function).__call__, FunctionType):
        return _code(call, depth + 1, hasher)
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


def _constants(values: Iterable[Any], depth: int, hasher: Hasher) -> str:
    """Only what cannot change as the function runs: a list or an array may be a counter."""
    return ",".join(_constant(value, depth + 1, hasher) for value in values)


def _constant(value: Any, depth: int, hasher: Hasher) -> str:
    if isinstance(value, FunctionType | functools.partial):
        return _code(value, depth, hasher)
    if isinstance(value, tuple):
        return f"({_constants(value, depth, hasher)})"
    if isinstance(value, str) and os.path.isabs(value):
        return os.path.basename(value)
    return (
        _describe(value, 0, hasher) if isinstance(value, str | Number | Enum | np.generic) else ""
    )


@functools.lru_cache(maxsize=1024)
def _assigned(code: CodeType) -> frozenset[str]:
    import dis

    names = {step.argval for step in dis.get_instructions(code) if step.opname == "STORE_DEREF"}
    return frozenset(names.union(*(_assigned(c) for c in code.co_consts if type(c) is CodeType)))


def _source(code: CodeType) -> str:
    """Bytecode stands in only for code that has no file, such as that typed at a prompt."""
    source = source_of(code)
    return _bytecode(code) if source is None else text_digest(source)


def _first_release(code: CodeType) -> str:
    return _bytecode(code) if code.co_name == "<lambda>" else _source(code)


@functools.lru_cache(maxsize=1024)
def _bytecode(code: CodeType) -> str:
    constants = (
        _bytecode(c) if type(c) is CodeType else _describe(c, 0, _source) for c in code.co_consts
    )
    return _digest([code.co_code.hex(), *code.co_names, *constants])
