"""The kernels' vectors of floats, which LLVM keeps in vector registers.

Kernels use ordinary arithmetic on them, as in `a * b + c`. `load` and `store` access a kernel's own
buffers, which hold one vector at each index. `read` and `write` access a *tile*, the `WIDTH`
consecutive lanes of one vector, in an array of shape (n, lanes).
"""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from coopt.numerics.compiler.code import BOOL, FLOAT, INT, Array, Code, Scalar
from coopt.numerics.compiler.kernels import Kernel
from coopt.numerics.compiler.parts import primitive
from coopt.numerics.linalg.sparse import Floats

WIDEST = 16
_WIDTHS = (1, 4, 8, WIDEST)
_LINE = 8  # floats in a cache line


def width_for(lanes: int) -> int:
    """The lanes of a batch's vectors. Unused ones would take their share of the cache."""
    return 1 if lanes == 1 else 4 if lanes <= 4 else 8 if lanes <= 8 else WIDEST


class _Scratch(threading.local):
    buffer: Floats = np.empty(0)


_scratch = _Scratch()


class VectorKernel:
    """A kernel for each width. `kernel[lanes]` is the one for a batch of so many lanes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._by_width = {width: Kernel(function, width) for width in _WIDTHS}

    def __getitem__(self, lanes: int) -> Kernel:
        return self._by_width[width_for(lanes)]


def vectors(count: int, width: int) -> Floats:
    """A buffer for `count` vectors, none of which straddles two cache lines."""
    spare = np.empty(count * width + _LINE)
    first = -spare.ctypes.data // spare.itemsize % _LINE
    return spare[first : first + count * width]


def scratch(count: int, lanes: int) -> Floats:
    """Work space for one call of a kernel. All of a thread's calls share it, so it stays cached."""
    if len(_scratch.buffer) < count * width_for(lanes):
        _scratch.buffer = vectors(count, width_for(lanes))
    return _scratch.buffer


def plain(array: Floats) -> Floats:
    """The array as C-contiguous float64, which is what kernels take."""
    return np.ascontiguousarray(array, np.float64)


@primitive
def load(code: Code, buffer: Array, index: Any) -> Scalar:
    place = code.offset(code.vector, buffer.data, index)
    return code.value(code.vector, f"load {code.vector}, {place}, align 8")


@primitive
def store(code: Code, buffer: Array, index: Any, value: Any) -> None:
    place = code.offset(code.vector, buffer.data, index)
    code.do(f"store {code.cast(value, code.vector)}, {place}, align 8")


@primitive
def read(code: Code, array: Array, row: Any, first: Any) -> Scalar:
    """`array[row, first:first + WIDTH]`, with ones in the lanes past its end."""
    place, left = _tile(code, array, row, first)
    masked = place, Scalar("i32", "8"), _existing(code, left), code.cast(1.0, code.vector)
    return code.call(code.vector, f"llvm.masked.load.v{code.width}f64.p0", *masked)


@primitive
def write(code: Code, array: Array, row: Any, first: Any, value: Any) -> None:
    """Store a tile. A masked store is slow on some processors, so it is the last resort."""
    (place, left), value = _tile(code, array, row, first), code.cast(value, code.vector)
    whole, part, end = code.fresh(), code.fresh(), code.fresh()
    code.branch(code.value(BOOL, f"icmp sge {left}, {code.width}"), whole, part)
    with code.block(whole, end):
        code.do(f"store {value}, {place}, align 8")
    with code.block(part, end):
        masked = value, place, Scalar("i32", "8"), _existing(code, left)
        code.call("void", f"llvm.masked.store.v{code.width}f64.p0", *masked)
    code.begin(end)


@primitive
def spread(code: Code, value: Any) -> Scalar:
    """Broadcast a scalar to all lanes."""
    return code.cast(value, code.vector)


@primitive
def if_less(code: Code, a: Any, b: Any, chosen: Any, otherwise: Any) -> Scalar:
    return _selected(code, _compared(code, "olt", a, b), chosen, otherwise)


@primitive
def if_equal(code: Code, a: Any, b: Any, chosen: Any, otherwise: Any) -> Scalar:
    return _selected(code, _compared(code, "oeq", a, b), chosen, otherwise)


@primitive
def larger(code: Code, a: Any, b: Any) -> Scalar:
    """max(a, b), or `a` if either is NaN."""
    return _selected(code, _compared(code, "olt", a, b), b, a)


@primitive
def smaller(code: Code, a: Any, b: Any) -> Scalar:
    """min(a, b), or `a` if either is NaN."""
    return _selected(code, _compared(code, "olt", b, a), b, a)


@primitive
def any_above(code: Code, value: Any, limit: Any) -> Scalar:
    above = _compared(code, "ogt", value, limit)
    return code.call(BOOL, f"llvm.vector.reduce.or.v{code.width}i1", above)


@primitive
def two_to_the(code: Code, whole: Scalar) -> Scalar:
    """2ⁿ for whole n from -1022 to 1023: adding 2⁵² leaves the biased exponent in the low bits."""
    biased = code.value(code.vector, f"fadd {whole}, {code.cast(2.0**52 + 1023, code.vector).name}")
    return _on_bits(code, biased, ("shl", 52))


@primitive
def exponent(code: Code, value: Scalar) -> Scalar:
    """⌊log₂⌋ of a positive normal number, by the reverse of `two_to_the`."""
    biased = _on_bits(code, value, ("lshr", 52), ("or", (1023 + 52) << 52))
    return code.value(code.vector, f"fsub {biased}, {code.cast(2.0**52 + 1023, code.vector).name}")


@primitive
def mantissa(code: Code, value: Scalar) -> Scalar:
    """value / 2^exponent(value), in [1, 2), for a positive normal number."""
    return _on_bits(code, value, ("and", 2**52 - 1), ("or", 1023 << 52))


def _of_llvm(name: str) -> Any:
    def emit(code: Code, *values: Any) -> Scalar:
        arguments = (code.cast(value, code.vector) for value in values)
        return code.call(code.vector, f"llvm.{name}.v{code.width}f64", *arguments)

    return primitive(emit)


# fma(a, b, c) is a·b + c, fused where the processor supports it.
fabs, floor, sqrt, fma = map(_of_llvm, ("fabs", "floor", "sqrt", "fmuladd"))


def _tile(code: Code, array: Array, row: Any, first: Any) -> tuple[Scalar, Scalar]:
    """The address of a tile, and how many lanes the array has from there on."""
    lanes, first = array.shape[1], code.cast(first, INT)
    before = code.value(INT, f"mul {code.cast(row, INT)}, {lanes.name}")
    place = code.offset(FLOAT, code.offset(FLOAT, array.data, first), before)
    if code.width == 1:
        return place, code.cast(1, INT)
    return place, code.value(INT, f"sub {lanes}, {first.name}")


def _existing(code: Code, left: Scalar) -> Scalar:
    numbers = ", ".join(f"i64 {lane}" for lane in range(code.width))
    return code.value(f"<{code.width} x i1>", f"icmp sgt {code.repeated(left)}, <{numbers}>")


def _compared(code: Code, how: str, a: Any, b: Any) -> Scalar:
    operands = f"{code.cast(a, code.vector)}, {code.cast(b, code.vector).name}"
    return code.value(f"<{code.width} x i1>", f"fcmp {how} {operands}")


def _selected(code: Code, mask: Scalar, chosen: Any, otherwise: Any) -> Scalar:
    choices = f"{code.cast(chosen, code.vector)}, {code.cast(otherwise, code.vector)}"
    return code.value(code.vector, f"select {mask}, {choices}")


def _on_bits(code: Code, value: Scalar, *steps: tuple[str, int]) -> Scalar:
    kind = f"<{code.width} x i64>"
    bits = code.value(kind, f"bitcast {value} to {kind}")
    for instruction, operand in steps:
        operands = f"{bits}, {code.repeated(code.cast(operand, INT)).name}"
        bits = code.value(kind, f"{instruction} {operands}")
    return code.value(code.vector, f"bitcast {bits} to {code.vector}")
