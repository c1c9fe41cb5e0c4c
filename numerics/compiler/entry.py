"""A kernel's entry from Python: takes the tuple of its arguments apart, and checks their types.

An array's fields are read as NumPy's C interface lays out `PyArrayObject` and `PyArray_Descr`.
"""

import ast
from typing import Any

import numpy as np

from coopt.numerics.compiler.code import FLOAT, INT, Array, Code, Record, Scalar
from coopt.numerics.compiler.operators import binary, fetched, part_of
from coopt.numerics.compiler.parts import MISMATCH, Helper
from coopt.numerics.compiler.translation import Module

_HEAD = f"[{object.__basicsize__ // 8 - 1} x ptr], ptr"  # of any object, which ends with its type
_ARRAY = f"{{{_HEAD}, ptr, i32, ptr, ptr, ptr, ptr, i32}}"
_DESCRIPTION = f"{{{_HEAD}, ptr, i8, i8, i8, i8, i32}}"
_TYPE, _DATA, _AXES, _SHAPE, _DTYPE, _FLAGS, _NUMBER = 1, 2, 3, 4, 7, 8, 7
_C_CONTIGUOUS = 1
_ELEMENTS = {"float64": FLOAT, "int64": INT, "int32": "i32", "uint16": "i16"}


def module_text(symbol: str, helper: Helper, signature: Any, width: int) -> str:
    module = Module(width)
    code = Code(width, module.declared)
    arguments = _unpacked(code, Scalar("ptr", "%arguments"), signature)
    result = module.call(code, helper, arguments.items)
    code.leave(f"ret {code.cast(0 if result is None else result, INT)}")
    return module.text(code.text(f"define i64 @{symbol}(ptr %arguments, ptr %ndarray)"))


def _unpacked(code: Code, item: Scalar, signature: Any) -> Any:
    """Where Python's own functions find a wrong type, they raise as the kernel returns."""
    match signature:
        case "int":
            return _unless_raised(code, code.call(INT, "PyLong_AsLongLong", item))
        case "float":
            return _unless_raised(code, code.call(FLOAT, "PyFloat_AsDouble", item))
        case (str(dtype), int(axes)):
            return _array(code, item, np.dtype(dtype), axes)
    names, members = signature
    _require(code, binary(code, ast.Eq, code.call(INT, "PyTuple_Size", item), len(members)))
    items = (
        _unpacked(code, code.call("ptr", "PyTuple_GetItem", item, code.cast(k, INT)), member)
        for k, member in enumerate(members)
    )
    return Record(names, tuple(items))


def _array(code: Code, item: Scalar, dtype: np.dtype[Any], axes: int) -> Array:
    def field(layout: str, owner: Scalar, number: int, kind: str = "ptr") -> Scalar:
        place = code.value("ptr", f"getelementptr {layout}, {owner}, i32 0, i32 {number}")
        if kind == "ptr":
            return code.value(kind, f"load ptr, {place}")
        return fetched(code, Array(kind, place, ()))

    _require(code, code.value("i1", f"icmp eq {field(_ARRAY, item, _TYPE)}, %ndarray"))
    order = binary(code, ast.BitAnd, field(_ARRAY, item, _FLAGS, "i32"), _C_CONTIGUOUS)
    number = field(_DESCRIPTION, field(_ARRAY, item, _DTYPE), _NUMBER, "i32")
    for found, wanted in (order, 1), (number, dtype.num), (field(_ARRAY, item, _AXES, "i32"), axes):
        _require(code, binary(code, ast.Eq, found, wanted))
    lengths = Array(INT, field(_ARRAY, item, _SHAPE), (code.cast(axes, INT),))
    shape = tuple(fetched(code, part_of(code, lengths, axis)) for axis in range(axes))
    return Array(_ELEMENTS[dtype.name], field(_ARRAY, item, _DATA), shape)


def _unless_raised(code: Code, value: Scalar) -> Scalar:
    _require(code, code.value("i1", f"icmp eq {code.call('ptr', 'PyErr_Occurred')}, null"))
    return value


def _require(code: Code, condition: Scalar) -> None:
    holds, fails = code.fresh(), code.fresh()
    code.branch(condition, holds, fails)
    code.begin(fails)
    code.leave(f"ret i64 {MISMATCH}")
    code.begin(holds)
