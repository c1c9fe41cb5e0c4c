"""Python's operators, subscripts and a few of its functions, as LLVM instructions.

Integers have 64 bits and wrap around. `//` and `%` take no negative operand, an index may be
negative only as a literal, and no index is checked.
"""

import ast
import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from coopt.numerics.compiler.code import BOOL, FLOAT, INT, Array, Code, Record, Scalar

# For each: how Python computes it, its instruction for integers, and that for floats.
_BINARY: dict[type, tuple[Callable[[Any, Any], Any], str, str]] = {
    ast.Add: (operator.add, "add", "fadd"),
    ast.Sub: (operator.sub, "sub", "fsub"),
    ast.Mult: (operator.mul, "mul", "fmul"),
    ast.Div: (operator.truediv, "", "fdiv"),
    ast.FloorDiv: (operator.floordiv, "udiv", ""),
    ast.Mod: (operator.mod, "urem", ""),
    ast.LShift: (operator.lshift, "shl", ""),
    ast.RShift: (operator.rshift, "ashr", ""),
    ast.BitAnd: (operator.and_, "and", ""),
    ast.BitOr: (operator.or_, "or", ""),
    ast.BitXor: (operator.xor, "xor", ""),
    ast.Eq: (operator.eq, "icmp eq", "fcmp oeq"),
    ast.NotEq: (operator.ne, "icmp ne", "fcmp une"),
    ast.Lt: (operator.lt, "icmp slt", "fcmp olt"),
    ast.LtE: (operator.le, "icmp sle", "fcmp ole"),
    ast.Gt: (operator.gt, "icmp sgt", "fcmp ogt"),
    ast.GtE: (operator.ge, "icmp sge", "fcmp oge"),
}
_OF_THE_C_LIBRARY = (
    "acos acosh asin asinh atan atan2 atanh ceil copysign cos cosh erf exp expm1 floor fmod hypot "
    "log log1p pow sin sinh tan tanh"
)


def binary(code: Code, op: type, left: Any, right: Any) -> Any:
    in_python, on_integers, on_floats = _BINARY[op]
    if not isinstance(left, Scalar) and not isinstance(right, Scalar):
        return in_python(left, right)
    kind = code.common(left, right, False if on_integers in ("and", "or", "xor") else 0)
    if not on_integers:
        kind = code.common(left, right, 0.0)
    instruction = on_integers if kind in (BOOL, INT) else on_floats
    operands = f"{code.cast(left, kind)}, {code.cast(right, kind).name}"
    return code.value(BOOL if "cmp" in instruction else kind, f"{instruction} {operands}")


def negated(code: Code, value: Any) -> Any:
    if not isinstance(value, Scalar):
        return -value
    if value.kind in (BOOL, INT):
        return binary(code, ast.Sub, 0, value)
    return code.value(value.kind, f"fneg {value}")


def part_of(code: Code, array: Array, index: Any) -> Array:
    """`array[index]`, as an array with fewer axes, or none."""
    for each in index.items if isinstance(index, Record) else (index,):
        data = code.offset(array.element, array.data, _entries_before(code, array, each))
        array = Array(array.element, data, array.shape[1:])
    return array


def sliced(code: Code, array: Array, start: Any, end: Any) -> Array:
    length = binary(code, ast.Sub, array.shape[0] if end is None else end, start or 0)
    data = part_of(code, array, start or 0).data
    return Array(array.element, data, (code.cast(length, INT), *array.shape[1:]))


def fetched(code: Code, place: Array) -> Scalar:
    value = code.value(place.element, f"load {place.element}, {place.data}")
    if place.element in (FLOAT, INT):
        return value
    return code.value(INT, f"{'zext' if place.element == 'i16' else 'sext'} {value} to i64")


def put(code: Code, place: Array, value: Any) -> None:
    value = code.cast(value, FLOAT if place.element == FLOAT else INT)
    if value.kind != place.element:
        value = code.value(place.element, f"trunc {value} to {place.element}")
    code.do(f"store {value}, {place.data}")


def _entries_before(code: Code, array: Array, index: Any) -> Any:
    if isinstance(index, int) and index < 0:
        index = binary(code, ast.Add, array.shape[0], index)
    return reduce(partial(binary, code, ast.Mult), array.shape[1:], index)


def _extreme(beats: type, code: Code, best: Any, *others: Any) -> Any:
    for other in others:
        kind, better = code.common(best, other), code.cast(binary(code, beats, other, best), BOOL)
        choices = f"{code.cast(other, kind)}, {code.cast(best, kind)}"
        best = code.value(kind, f"select {better}, {choices}")
    return best


def _whole(code: Code, value: Scalar) -> Scalar:
    return (
        code.value(INT, f"fptosi {value} to i64") if value.kind == FLOAT else code.cast(value, INT)
    )


def _in_c(name: str, code: Code, *arguments: Any) -> Scalar:
    return code.call(FLOAT, name, *(code.cast(argument, FLOAT) for argument in arguments))


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    abs: partial(_in_c, "llvm.fabs.f64"),
    int: _whole,
    len: lambda code, array: array.shape[0],
    max: partial(_extreme, ast.Gt),
    min: partial(_extreme, ast.Lt),
    **{getattr(math, name): partial(_in_c, name) for name in _OF_THE_C_LIBRARY.split()},
}
