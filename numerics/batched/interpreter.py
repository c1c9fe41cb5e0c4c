"""Interprets a tape on all lanes of a vector at once, with one dispatch for a run of like rows."""

import math
from typing import Any, NamedTuple

import numpy as np

from coopt.numerics.batched.elementary import LARGEST_ANGLE, LARGEST_EXPONENT, exponential, sine
from coopt.numerics.batched.lanes import (
    VectorKernel,
    any_above,
    fabs,
    if_equal,
    load,
    plain,
    read,
    scratch,
    spread,
    sqrt,
    store,
    write,
)
from coopt.numerics.batched.operations import Fused, Op
from coopt.numerics.compiler.parts import WIDTH, helper
from coopt.numerics.linalg.sparse import Floats


class Program(NamedTuple):
    """Straight-line code. The operands of INPUT are (argument, entry), those of OUTPUT are (slot,
    entry), and that of CONST is its place among the `constants`."""

    runs: Any  # an operation, and the end of the rows that have it
    rows: Any  # the target's slot, and those of three operands
    constants: Floats


class Tape:
    """A program of up to three arguments."""

    def __init__(self, program: Program) -> None:
        self._program = program
        ops, counts = program.runs[:, 0], np.diff(program.runs[:, 1], prepend=0)
        self._results = int(counts[ops == Op.OUTPUT].sum())
        self._height = int(program.rows[:, 0].max(initial=0)) + 1

    def __call__(self, *arguments: Floats) -> Floats:
        lanes = arguments[0].shape[1]
        results = np.empty((self._results, lanes))
        first, second, third = [*map(plain, arguments), results, results][:3]
        _run[lanes](self._program, scratch(self._height, lanes), (first, second, third), results)
        return results


@VectorKernel
def _run(program: Any, slots: Any, arguments: Any, results: Any) -> None:
    for lane in range(0, results.shape[1], WIDTH):
        begin = 0
        for run in range(len(program.runs)):
            op, end = program.runs[run, 0], program.runs[run, 1]
            rows, begin = program.rows[begin:end], end
            if op == Op.OUTPUT:
                for k in range(len(rows)):
                    write(results, rows[k, 2], lane, load(slots, rows[k, 1]))
            elif op == Op.INPUT:
                for k in range(len(rows)):
                    store(slots, rows[k, 0], _input(arguments, rows[k, 1], rows[k, 2], lane))
            elif op == Op.CONST:
                for k in range(len(rows)):
                    store(slots, rows[k, 0], spread(program.constants[rows[k, 1]]))
            else:
                _compute(op, rows, slots, min(WIDTH, results.shape[1] - lane))


@helper
def _input(arguments: Any, argument: int, entry: int, lane: int) -> Any:
    if argument == 0:
        return read(arguments[0], entry, lane)
    return read(arguments[1], entry, lane) if argument == 1 else read(arguments[2], entry, lane)


# Each of these gets a loop of its own, in which LLVM knows the operation.
_FREQUENT = (Op.MUL, Op.ADD, Op.SUB, Op.NEG, Op.DIV, *Fused)


@helper
def _compute(op: int, rows: Any, slots: Any, lanes: int) -> None:
    for frequent in _FREQUENT:
        if op == frequent:
            for k in range(len(rows)):
                a, b, c = load(slots, rows[k, 1]), load(slots, rows[k, 2]), load(slots, rows[k, 3])
                store(slots, rows[k, 0], _arithmetic(frequent, a, b, c))
            return
    for k in range(len(rows)):
        _other(op, slots, rows[k, 0], rows[k, 1], rows[k, 2], lanes)


@helper
def _arithmetic(op: int, a: Any, b: Any, c: Any) -> Any:
    """A fused operation rounds twice, as the two that it stands for would."""
    if op == Op.MUL:
        return a * b
    if op == Op.ADD:
        return a + b
    if op == Op.SUB:
        return a - b
    if op == Op.NEG:
        return -a
    if op == Op.DIV:
        return a / b
    if op == Fused.PRODUCT_PLUS:
        return a * b + c
    return a * b - c if op == Fused.PRODUCT_MINUS else c - a * b


@helper
def _other(op: int, slots: Any, target: int, a: int, b: int, lanes: int) -> None:
    value = load(slots, a)
    if op == Op.INV:
        value = 1.0 / value
    elif op == Op.SQRT:
        value = sqrt(value)
    elif op == Op.FABS:
        value = fabs(value)
    elif op == Op.IF_ELSE_ZERO:
        value = if_equal(value, 0.0, 0.0, load(slots, b))
    elif (op == Op.SIN or op == Op.COS) and not any_above(fabs(value), LARGEST_ANGLE):
        value = sine(value, 1.0 if op == Op.COS else 0.0)
    elif op == Op.EXP and not any_above(fabs(value), LARGEST_EXPONENT):
        value = exponential(value)
    else:
        for i in range(lanes):
            slots[target * WIDTH + i] = _scalar(op, slots[a * WIDTH + i], slots[b * WIDTH + i])
        return
    store(slots, target, value)


@helper
def _scalar(op: int, x: float, y: float) -> Any:
    if op == Op.POW or op == Op.CONSTPOW:
        return math.pow(x, y)
    if op == Op.LOG:
        return math.log(x)
    if op == Op.EXP:
        return math.exp(x)
    if op == Op.SIN:
        return math.sin(x)
    if op == Op.COS:
        return math.cos(x)
    if op == Op.TAN:
        return math.tan(x)
    if op == Op.ASIN:
        return math.asin(x)
    if op == Op.ACOS:
        return math.acos(x)
    if op == Op.ATAN:
        return math.atan(x)
    if op == Op.ATAN2:
        return math.atan2(x, y)
    if op == Op.SINH:
        return math.sinh(x)
    if op == Op.COSH:
        return math.cosh(x)
    if op == Op.TANH:
        return math.tanh(x)
    if op == Op.ASINH:
        return math.asinh(x)
    if op == Op.ACOSH:
        return math.acosh(x)
    if op == Op.ATANH:
        return math.atanh(x)
    if op == Op.LOG1P:
        return math.log1p(x)
    if op == Op.EXPM1:
        return math.expm1(x)
    if op == Op.HYPOT:
        return math.hypot(x, y)
    if op == Op.ERF:
        return math.erf(x)
    if op == Op.LT:
        return 1.0 if x < y else 0.0
    if op == Op.LE:
        return 1.0 if x <= y else 0.0
    if op == Op.EQ:
        return 1.0 if x == y else 0.0
    if op == Op.NE:
        return 1.0 if x != y else 0.0
    if op == Op.NOT:
        return 1.0 if x == 0 else 0.0
    if op == Op.AND:
        return 1.0 if x != 0 and y != 0 else 0.0
    if op == Op.OR:
        return 1.0 if x != 0 or y != 0 else 0.0
    if op == Op.FLOOR:
        return math.floor(x)
    if op == Op.CEIL:
        return math.ceil(x)
    if op == Op.FMOD:
        return math.fmod(x, y)
    if op == Op.SIGN:
        return -1.0 if x < 0 else 1.0 if x > 0 else x
    if op == Op.COPYSIGN:
        return math.copysign(x, y)
    if op == Op.FMIN:
        return y if y < x or x != x else x
    if op == Op.FMAX:
        return y if y > x or x != x else x
    return x
