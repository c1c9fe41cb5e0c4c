"""The text of one LLVM function, and the values that a kernel can hold."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

BOOL, INT, FLOAT = "i1", "i64", "double"


class Scalar(NamedTuple):
    """One register. Besides the three kinds above, it may be a vector of floats."""

    kind: str
    name: str

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


class Array(NamedTuple):
    """A C-contiguous array of `element`, which is "double", "i64", "i32" or the unsigned "i16"."""

    element: str
    data: Scalar
    shape: tuple[Scalar, ...]


class Record(NamedTuple):
    """A tuple. `names` are its fields, if it has any."""

    names: tuple[str, ...]
    items: tuple[Any, ...]


class Code:
    """`declared` gathers what the function needs from outside its module."""

    def __init__(self, width: int, declared: set[str]) -> None:
        self.width, self.vector = width, f"<{width} x double>"
        self._declared, self._count = declared, 0
        self._slots: list[str] = []
        self._lines: list[str] = []

    def text(self, header: str) -> str:
        return "\n".join([header + " {", *self._slots, *self._lines, "unreachable", "}"])

    def fresh(self) -> str:
        self._count += 1
        return f"%v{self._count}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def value(self, kind: str, instruction: str) -> Scalar:
        name = self.fresh()
        self.do(f"{name} = {instruction}")
        return Scalar(kind, name)

    def slot(self, kind: str) -> Scalar:
        """A variable's place in memory. LLVM will keep it in a register."""
        name = self.fresh()
        self._slots.append(f"{name} = alloca {kind}")
        return Scalar(kind, name)

    def begin(self, label: str) -> None:
        """Begin a block. The one before it must have been left."""
        self.do(f"unreachable\n{label[1:]}:")

    def leave(self, instruction: str) -> None:
        """End the block. Whatever is written before the next `begin` never runs."""
        self.do(f"{instruction}\n{self.fresh()[1:]}:")

    def branch(self, condition: Any, then: str, otherwise: str) -> None:
        self.leave(f"br {self.cast(condition, BOOL)}, label {then}, label {otherwise}")

    @contextmanager
    def block(self, label: str, following: str) -> Iterator[None]:
        self.begin(label)
        yield
        self.leave(f"br label {following}")

    def call(self, kind: str, function: str, *arguments: Scalar) -> Scalar:
        """Call a function of LLVM's own, of the C library or of Python's."""
        self._declared.add(f"declare {kind} @{function}({', '.join(a.kind for a in arguments)})")
        return self.invoke(kind, function, *arguments)

    def invoke(self, kind: str, function: str, *arguments: Scalar) -> Scalar:
        instruction = f"call {kind} @{function}({', '.join(map(str, arguments))})"
        if kind != "void":
            return self.value(kind, instruction)
        self.do(instruction)
        return Scalar(kind, "")

    def offset(self, element: str, data: Scalar, index: Any) -> Scalar:
        return self.value("ptr", f"getelementptr {element}, {data}, {self.cast(index, INT)}")

    def repeated(self, scalar: Scalar) -> Scalar:
        kind = f"<{self.width} x {scalar.kind}>"
        first = self.value(kind, f"insertelement {kind} poison, {scalar}, i32 0")
        mask = f"<{self.width} x i32> zeroinitializer"
        return self.value(kind, f"shufflevector {first}, {kind} poison, {mask}")

    def common(self, *values: Any) -> str:
        """The narrowest kind that holds all these values."""
        return max((scalar_of(value).kind for value in values), key=self._kinds.index)

    def cast(self, given: Any, kind: str) -> Scalar:
        """Widen a value, or test it for not being zero. A float is never cut to an integer."""
        value = scalar_of(given)
        if value.kind == kind:
            return value
        if kind == BOOL and value.kind in (INT, FLOAT):
            test = f"icmp ne {value}, 0" if value.kind == INT else f"fcmp une {value}, 0.0"
            return self.value(BOOL, test)
        if self.common(value, Scalar(kind, "")) != kind:
            raise TypeError(f"{value.kind} does not fit into {kind}")
        if kind == self.vector:
            return self.repeated(self.cast(value, FLOAT))
        if kind == FLOAT:
            return self.value(FLOAT, f"sitofp {self.cast(value, INT)} to double")
        return self.value(INT, f"zext {value} to i64")

    @property
    def _kinds(self) -> list[str]:
        return [BOOL, INT, FLOAT, self.vector]


def scalar_of(value: Any) -> Scalar:
    if isinstance(value, Scalar):
        return value
    if isinstance(value, bool):
        return Scalar(BOOL, str(value).lower())
    if isinstance(value, float):
        return Scalar(FLOAT, f"0x{struct.pack('>d', value).hex()}")
    return Scalar(INT, str(value.__index__()))


def flattened(value: Any) -> list[Scalar]:
    """The registers of a value."""
    if isinstance(value, Array):
        return [value.data, *value.shape]
    if isinstance(value, Record):
        return [scalar for item in value.items for scalar in flattened(item)]
    return [scalar_of(value)]


def rebuilt(like: Any, scalars: Iterator[Scalar]) -> Any:
    """The reverse of `flattened`."""
    if isinstance(like, Array):
        return Array(like.element, next(scalars), tuple(next(scalars) for _ in like.shape))
    if isinstance(like, Record):
        return Record(like.names, tuple(rebuilt(item, scalars) for item in like.items))
    return next(scalars)
