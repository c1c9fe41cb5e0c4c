"""From a type hint to its form: how such a value is put into msgpack's types, and checked.

A record is a dataclass that declares `SCHEMA = "Name: key key"`: its name on the wire or on disk,
and a key for each field in turn. So a class or a field can be renamed, and the format stays.
A key that was added to a stored record ends in `?`, and takes its default where it is missing.
"""

import dataclasses
import functools
import types
import typing
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from coopt.protocol import limits
from coopt.protocol.arrays import pack_array
from coopt.protocol.limits import Malformed

_NONE = type(None)
_PLAIN_SCALARS = (_NONE, bool, int, float, str, bytes)
_QUOTED_CHARACTERS = 80  # of a peer's text in an error


class Form(NamedTuple):
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]
    holds: tuple[type, ...]  # the types that a union writes in this form
    arrives_as: type  # the type that a union reads in this form


@functools.cache
def form_of(hint: Any) -> Form:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if hint is Any:
        return Form(_write_plain, _read_plain, (object,), object)
    if hint in _SCALARS:
        return _SCALARS[hint]
    if origin is Literal:
        return _literal(arguments)
    if origin in (types.UnionType, typing.Union):
        return _union(arguments)
    if origin is tuple and arguments[-1] is Ellipsis:
        return _sequence(form_of(arguments[0]))
    if origin is dict and arguments[0] is str:
        return _mapping(form_of(arguments[1]))
    if origin is np.ndarray:
        return _array(np.dtype(typing.get_args(arguments[1])[0]))
    if getattr(origin, "__name__", "") == "NDArray":  # a `type` alias, in newer numpy
        return _array(np.dtype(arguments[0]))
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return _record(hint)
    raise TypeError(f"a message cannot hold {hint}")


def schema_of(kind: Any) -> tuple[str, dict[str, str]]:
    """A record's declared name, and its field for each key."""
    return _schema(kind)


def by_key(record: Any) -> dict[str, Any]:
    """A record's values, under their declared keys."""
    return {key: getattr(record, field) for key, field in schema_of(type(record))[1].items()}


@functools.cache
def _schema(kind: Any) -> tuple[str, dict[str, str]]:
    name, _, keys = vars(kind).get("SCHEMA", "").partition(":")
    fields = [field.name for field in dataclasses.fields(kind) if field.init]
    if not name or len(keys.split()) != len(fields):
        raise TypeError(f"{kind.__name__} needs a SCHEMA, with a name and a key for each field")
    return name, dict(zip(keys.replace("?", "").split(), fields, strict=True))


def tagged(kinds: Sequence[type]) -> Form:
    """One of several dataclasses, as `[its name, its fields]`."""
    by_name = {schema_of(kind)[0]: kind for kind in kinds}
    names = {kind: name for name, kind in by_name.items()}
    if len(by_name) < len(set(kinds)):
        raise TypeError(f"two messages have one name, among {sorted(by_name)}")

    def write(value: Any) -> Any:
        kind: Any = type(value)
        if kind not in names:
            raise TypeError(f"{kind.__name__} is not among the messages")
        return [names[kind], form_of(kind).write(value)]

    def read(value: Any) -> Any:
        if type(value) is not list or len(value) != 2 or type(value[0]) is not str:
            raise _unexpected(value, "[name, fields]")
        if value[0] not in by_name:
            raise Malformed(f"the message {value[0][:_QUOTED_CHARACTERS]!r} is unknown")
        return form_of(by_name[value[0]]).read(value[1])

    return Form(write, read, tuple(kinds), list)


def _unexpected(value: Any, wanted: str) -> Malformed:
    return Malformed(f"expected {wanted}, found {type(value).__name__}")


def _exactly(kind: type) -> Callable[[Any], Any]:
    def read(value: Any) -> Any:
        if type(value) is not kind:
            raise _unexpected(value, kind.__name__)
        return value

    return read


def _read_float(value: Any) -> float:
    if type(value) not in (float, int):  # some languages write 2.0 as 2
        raise _unexpected(value, "float")
    return float(value)


_SCALARS = {
    _NONE: Form(_exactly(_NONE), _exactly(_NONE), (_NONE,), _NONE),
    bool: Form(bool, _exactly(bool), (bool, np.bool_), bool),
    int: Form(int, _exactly(int), (int, np.integer), int),
    float: Form(float, _read_float, (float, np.floating), float),
    str: Form(str, _exactly(str), (str,), str),
    bytes: Form(bytes, _exactly(bytes), (bytes,), bytes),
}


def _literal(choices: tuple[str, ...]) -> Form:
    def read(value: Any) -> Any:
        if type(value) is not str or value not in choices:
            raise Malformed(f"expected one of {', '.join(choices)}")
        return value

    return Form(str, read, (str,), str)


def _array(dtype: np.dtype[Any]) -> Form:
    def read(value: Any) -> Any:
        if type(value) is not np.ndarray or value.dtype != dtype:
            raise _unexpected(value, f"an array of {dtype}")
        return value

    return Form(lambda value: pack_array(np.asarray(value, dtype)), read, (np.ndarray,), np.ndarray)


def _sequence(member: Form) -> Form:
    as_they_are = {member.arrives_as} if member in _SCALARS.values() else set()

    def read(value: Any) -> Any:
        if type(value) is not list:
            raise _unexpected(value, "a list")
        if as_they_are.issuperset(map(type, value)):
            return tuple(value)
        return tuple(map(member.read, value))

    def write(value: Any) -> Any:
        if as_they_are.issuperset(map(type, value)):
            return list(value)
        return list(map(member.write, value))

    return Form(write, read, (tuple, list), list)


def _mapping(member: Form) -> Form:
    def write(value: Any) -> Any:
        return {_key(key): member.write(entry) for key, entry in value.items()}

    def read(value: Any) -> Any:
        if type(value) is not dict:
            raise _unexpected(value, "a map")
        return {_key(key): member.read(entry) for key, entry in value.items()}

    return Form(write, read, (dict,), dict)


def _key(key: Any) -> str:
    if not isinstance(key, str):
        raise _unexpected(key, "text as a map's key")
    return key


def _record(kind: type) -> Form:
    (name, keys), hints = schema_of(kind), typing.get_type_hints(kind)
    forms = [(key, field, form_of(hints[field])) for key, field in keys.items()]
    # A scalar that has exactly its type needs no call.
    members = [(*row, row[2].arrives_as if row[2] in _SCALARS.values() else None) for row in forms]
    added = {key[:-1] for key in vars(kind)["SCHEMA"].split() if key.endswith("?")}
    is_bare = not hasattr(kind, "__post_init__") and len(keys) == len(dataclasses.fields(kind))

    def write(value: Any) -> Any:
        fields = vars(value)
        return {
            key: fields[field] if type(fields[field]) is exact else form.write(fields[field])
            for key, field, form, exact in members
        }

    def read(value: Any) -> Any:
        is_whole = type(value) is dict and value.keys() == keys.keys()
        if not is_whole and (type(value) is not dict or value.keys() | added != keys.keys()):
            raise Malformed(f"{name} is a map of exactly: {', '.join(keys)}")
        fields = {}
        try:
            for key, field, form, exact in members:
                if key in value:
                    member = value[key]
                    fields[field] = member if type(member) is exact else form.read(member)
        except Malformed as error:
            raise Malformed(f"{name}.{key}: {error}") from None
        if not (is_bare and is_whole):
            return kind(**fields)
        record: object = object.__new__(kind)  # a frozen class's own `__init__` is slow
        vars(record).update(fields)
        return record

    return Form(write, read, (kind,), dict)


def _union(hints: tuple[Any, ...]) -> Form:
    records = [hint for hint in hints if isinstance(hint, type) and dataclasses.is_dataclass(hint)]
    forms = [form_of(hint) for hint in hints if len(records) < 2 or hint not in records]
    if len(records) > 1:
        forms.append(tagged(records))
    readers = {form.arrives_as: form.read for form in forms}
    if len(readers) < len(forms):
        raise TypeError(f"the members of {hints} look alike on the wire")
    if float in readers:
        readers.setdefault(int, _read_float)
    # What fits no member exactly, such as an int for a float, is left to the first to convert.
    first = next(form for form in forms if form.arrives_as is not _NONE)

    writers = {kind: form.write for form in reversed(forms) for kind in form.holds}

    def write(value: Any) -> Any:
        if type(value) in writers:
            return writers[type(value)](value)
        for form in forms:
            if isinstance(value, form.holds):
                return form.write(value)
        return first.write(value)

    def read(value: Any) -> Any:
        if type(value) not in readers:
            raise _unexpected(value, " or ".join(kind.__name__ for kind in readers))
        return readers[type(value)](value)

    return Form(write, read, (object,), object)


def _write_plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return pack_array(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        return {_key(key): _write_plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_write_plain, value))
    if not isinstance(value, _PLAIN_SCALARS):
        raise TypeError(f"a message cannot hold {type(value).__name__}")
    return value


def _read_plain(value: Any, depth: int = 0) -> Any:
    if depth > limits.NESTING:
        raise Malformed(f"it is nested more than {limits.NESTING} deep")
    if type(value) is dict:
        return {_key(key): _read_plain(entry, depth + 1) for key, entry in value.items()}
    if type(value) is list:
        return [_read_plain(entry, depth + 1) for entry in value]
    if type(value) not in _PLAIN_SCALARS and type(value) is not np.ndarray:
        raise _unexpected(value, "a scalar, an array, a list or a map")
    return value
