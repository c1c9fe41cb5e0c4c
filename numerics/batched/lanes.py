"""A numba SIMD type of eight floats, which LLVM keeps in vector registers.

Kernels use ordinary arithmetic on it, as in `a * b + c`. `load` and `store` access a kernel's own
buffers, which hold one vector at each index. `read` and `write` access a *tile*, eight consecutive
lanes, in an array of shape (n, lanes).
"""

import operator
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from coopt.numerics.linalg.sparse import Floats

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = types.int64
_ALIGNMENT = ir.IntType(32)(8)
_SOURCES = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_PART = {**_OPTIONS, "no_cpython_wrapper": True}


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and cache the code on disk if a folder is writable."""
    # numba invalidates its cache only when a kernel's own file changes, and would keep stale
    # helpers. So the cached name includes a checksum of this whole folder.
    function.__qualname__ += f"_{_SOURCES:08x}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """A function that is inlined into kernels. Python cannot call it, and it may not allocate."""
    return numba.njit(forceinline=True, **_PART)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """A helper that is not inlined, because it has so many callers that compiling would be slow."""
    return numba.njit(**_PART)(function)


def vectors(count: int) -> Floats:
    """A buffer for `count` vectors, none of which straddles two cache lines."""
    spare = np.empty((count + 1) * WIDTH)
    first = -spare.ctypes.data // spare.itemsize % WIDTH
    return spare[first : first + count * WIDTH]


def plain(array: Floats) -> Floats:
    """The array as C-contiguous float64, the only array type for which kernels are compiled."""
    if array.flags.carray and array.dtype == np.float64:
        return array
    return np.array(array, np.float64, order="C")


def _primitive(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *values)` callable in kernels. An array arrives as its data pointer."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            values = [
                context.make_array(kind)(context, builder, value)
                if wanted is None
                else context.cast(builder, value, kind, wanted)
                for value, kind, wanted in zip(
                    cgutils.unpack_tuple(builder, packed[0]),
                    signature.args[0],
                    arguments,
                    strict=True,
                )
            ]
            value = emit(builder, *values)
            return context.get_dummy_value() if result is types.none else value

        def typed(_: Any, *given: Any) -> Any:
            return result(types.StarArgTuple.from_types(given)), generate

        typed.__name__ = emit.__name__
        return intrinsic(typed)

    return define


def _llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _repeated(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _slot(builder: Any, buffer: Any, index: Any) -> Any:
    # Our loops have few iterations, so unrolling them slows both compiling and running. LLVM does
    # not unroll a loop that contains inline assembly, even an empty string of it.
    builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
    return builder.gep(builder.bitcast(buffer.data, _VECTOR.as_pointer()), [index])


def _tile(builder: Any, array: Any, row: Any, first: Any) -> tuple[Any, Any]:
    """The address of a tile, and how many lanes the array has from there on."""
    lanes = builder.extract_value(array.shape, 1)
    address = builder.gep(array.data, [builder.add(builder.mul(row, lanes), first)])
    return builder.bitcast(address, _VECTOR.as_pointer()), builder.sub(lanes, first)


def _existing(builder: Any, left: Any) -> Any:
    return builder.icmp_signed("<", _INTEGERS(list(range(WIDTH))), _repeated(builder, left))


@_primitive(_LANES, None, _INDEX)
def load(builder: Any, buffer: Any, index: Any) -> Any:
    return builder.load(_slot(builder, buffer, index), align=8)


@_primitive(types.none, None, _INDEX, _LANES)
def store(builder: Any, buffer: Any, index: Any, value: Any) -> None:
    builder.store(value, _slot(builder, buffer, index), align=8)


@_primitive(_LANES, None, _INDEX, _INDEX)
def read(builder: Any, array: Any, row: Any, first: Any) -> Any:
    """`array[row, first:first + WIDTH]`, with ones in the lanes past its end."""
    address, left = _tile(builder, array, row, first)
    mask, ones = _existing(builder, left), _VECTOR([1.0] * WIDTH)
    return _llvm(builder, "llvm.masked.load.v8f64.p0", _VECTOR, address, _ALIGNMENT, mask, ones)


@_primitive(types.none, None, _INDEX, _INDEX, _LANES)
def write(builder: Any, array: Any, row: Any, first: Any, value: Any) -> None:
    """Store a tile. A masked store is slow on some processors, so it is the last resort."""
    address, left = _tile(builder, array, row, first)
    with builder.if_else(builder.icmp_signed(">=", left, left.type(WIDTH)), True) as (whole, part):
        with whole:
            builder.store(value, address, align=8)
        with part, builder.if_else(builder.icmp_signed("==", left, left.type(4))) as (half, other):
            with half:
                low = ir.VectorType(ir.IntType(32), 4)([0, 1, 2, 3])
                low = builder.shuffle_vector(value, value, low)
                builder.store(low, builder.bitcast(address, low.type.as_pointer()), align=8)
            with other:
                masked = value, address, _ALIGNMENT, _existing(builder, left)
                _llvm(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), *masked)


@_primitive(_LANES, types.float64)
def spread(builder: Any, value: Any) -> Any:
    """Broadcast a scalar to all lanes."""
    return _repeated(builder, value)


@_primitive(_LANES, _LANES, _LANES, _LANES)
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused where the processor supports it."""
    return _llvm(builder, "llvm.fmuladd.v8f64", _VECTOR, a, b, c)


@_primitive(_LANES, _LANES, _LANES, _LANES, _LANES)
def if_less(builder: Any, a: Any, b: Any, chosen: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), chosen, otherwise)


@_primitive(_LANES, _LANES, _LANES, _LANES, _LANES)
def if_equal(builder: Any, a: Any, b: Any, chosen: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("==", a, b), chosen, otherwise)


@_primitive(_LANES, _LANES, _LANES)
def larger(builder: Any, a: Any, b: Any) -> Any:
    """max(a, b), or `a` if either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), b, a)


@_primitive(_LANES, _LANES, _LANES)
def smaller(builder: Any, a: Any, b: Any) -> Any:
    """min(a, b), or `a` if either is NaN."""
    return builder.select(builder.fcmp_ordered("<", b, a), b, a)


@_primitive(types.boolean, _LANES, types.float64)
def any_above(builder: Any, value: Any, limit: Any) -> Any:
    above = builder.fcmp_ordered(">", value, _repeated(builder, limit))
    return builder.icmp_unsigned("!=", builder.bitcast(above, ir.IntType(8)), ir.IntType(8)(0))


@_primitive(_LANES, _LANES)
def two_to_the(builder: Any, whole: Any) -> Any:
    """2ⁿ for whole n from -1022 to 1023: adding 2⁵² leaves the biased exponent in the low bits."""
    biased = builder.fadd(whole, _VECTOR([2.0**52 + 1023] * WIDTH))
    bits = builder.shl(builder.bitcast(biased, _INTEGERS), _INTEGERS([52] * WIDTH))
    return builder.bitcast(bits, _VECTOR)


@_primitive(_LANES, _LANES)
def exponent(builder: Any, value: Any) -> Any:
    """⌊log₂⌋ of a positive normal number, by the reverse of `two_to_the`."""
    biased = builder.lshr(builder.bitcast(value, _INTEGERS), _INTEGERS([52] * WIDTH))
    bits = builder.or_(biased, builder.bitcast(_VECTOR([2.0**52] * WIDTH), _INTEGERS))
    return builder.fsub(builder.bitcast(bits, _VECTOR), _VECTOR([2.0**52 + 1023] * WIDTH))


@_primitive(_LANES, _LANES)
def mantissa(builder: Any, value: Any) -> Any:
    """value / 2^exponent(value), in [1, 2), for a positive normal number."""
    fraction = builder.and_(builder.bitcast(value, _INTEGERS), _INTEGERS([2**52 - 1] * WIDTH))
    return builder.bitcast(builder.or_(fraction, _INTEGERS([1023 << 52] * WIDTH)), _VECTOR)


def _unary(name: str) -> Any:
    return _primitive(_LANES, _LANES)(lambda b, x: _llvm(b, f"llvm.{name}.v8f64", _VECTOR, x))


fabs, floor, sqrt = map(_unary, ("fabs", "floor", "sqrt"))


def _overload_arithmetic(symbols: list[Callable[..., Any]], instruction: str) -> None:
    on_lanes = _primitive(_LANES, _LANES, _LANES)(lambda b, x, y: getattr(b, instruction)(x, y))

    def choose(a, b):  # type: ignore[no-untyped-def]  # numba compares the signatures
        if a == _LANES and b == _LANES:
            return lambda a, b: on_lanes(a, b)
        return None

    for symbol in symbols:
        overload(symbol, jit_options={"forceinline": True})(choose)


_overload_arithmetic([operator.add, operator.iadd], "fadd")
_overload_arithmetic([operator.sub, operator.isub], "fsub")
_overload_arithmetic([operator.mul], "fmul")
_overload_arithmetic([operator.truediv], "fdiv")
