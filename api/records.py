"""Frozen dataclasses whose methods are generated when they are first used.

A process defines hundreds of messages and uses a few dozen. Generating all their methods would take
two thirds of the time to import coopt. This module imports nothing of it, and any layer may use it.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

Kind = TypeVar("Kind", bound=type)


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(dataclasses.field,))
def record(kind: Kind) -> Kind:
    """As `dataclass(frozen=True, eq=False)`, which suits one that holds arrays."""
    return _declared(kind, ("__init__", "__repr__"))


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def comparable(kind: Kind) -> Kind:
    """As `dataclass(frozen=True)`."""
    return _declared(kind, ("__init__", "__repr__", "__eq__", "__hash__"))


def _declared(kind: Kind, methods: tuple[str, ...]) -> Kind:
    assert not hasattr(kind, "__post_init__"), "that needs an ordinary dataclass"
    kind.__doc__ = kind.__doc__ or kind.__name__  # or `dataclass` would work one out
    dataclasses.dataclass(kind, init=False, repr=False, eq=False)
    for name in ("__setattr__", "__delattr__"):
        setattr(kind, name, _refuse)
    for name in (name for name in methods if name not in vars(kind)):
        setattr(kind, name, _on_first_use(kind, name))
    return kind


def _on_first_use(kind: type, name: str) -> Callable[..., Any]:
    def method(*arguments: Any, **keywords: Any) -> Any:
        generated = _initialiser(kind) if name == "__init__" else getattr(_twin(kind, name), name)
        setattr(kind, name, generated)
        return generated(*arguments, **keywords)

    return method


def _initialiser(kind: Any) -> Callable[..., None]:
    """Generates no code, unless a field needs its factory or the call is wrong."""
    fields = dataclasses.fields(kind)
    names = dict.fromkeys(field.name for field in fields)
    defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}

    def initialise(self: object, /, *arguments: Any, **keywords: Any) -> None:
        given = dict(zip(names, arguments, strict=False), **keywords)
        values = defaults | given
        if len(given) == len(arguments) + len(keywords) and values.keys() == names.keys():
            vars(self).update(values)
        else:
            vars(_twin(kind, "__init__"))["__init__"](self, *arguments, **keywords)

    return initialise


@functools.cache
def _twin(kind: Any, method: str) -> type:
    """An ordinary frozen dataclass with the same fields, which has that method."""
    fields = [(field.name, field.type, copy.copy(field)) for field in dataclasses.fields(kind)]
    return dataclasses.make_dataclass(
        kind.__name__,
        fields,
        namespace={"__doc__": kind.__doc__},
        frozen=True,
        init=method == "__init__",
        repr=method == "__repr__",
        eq=method in ("__eq__", "__hash__"),
    )


def _refuse(self: object, name: str, *value: object) -> None:
    raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")
