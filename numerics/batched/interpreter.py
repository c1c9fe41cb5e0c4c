"""Interprets a tape of scalar instructions on eight lanes at once, to amortise the dispatch."""

import math
from typing import Any

import numpy as np

from coopt.numerics.batched.elementary import LARGEST_ANGLE, LARGEST_EXPONENT, exponential, sine
from coopt.numerics.batched.lanes import (
    WIDTH,
    any_above,
    fabs,
    helper,
    if_equal,
    kernel,
    load,
    plain,
    read,
    spread,
    sqrt,
    store,
    vectors,
    write,
)
from coopt.numerics.batched.operations import Op
from coopt.numerics.linalg.sparse import Floats


class Tape:
    """A straight-line program. Each row is (operation, target slot, operand slot, operand slot).

    The operands of INPUT are (argument, entry), those of OUTPUT are (slot, entry), and those of
    CONST are the two 32-bit halves of its value. A tape takes up to three arguments.
    """

    def __init__(self, instructions: Any) -> None:
        self._instructions = np.array(instructions, np.int32, order="C")
        self._constants = self._instructions.view(np.float64)
        self._slots = vectors(self._instructions[:, 1].max(initial=0) + 1)
        self._results = int((self._instructions[:, 0] == Op.OUTPUT).sum())

    def __call__(self, *arguments: Floats) -> Floats:
        results = np.empty((self._results, arguments[0].shape[1]))
        first, second, third = [*map(plain, arguments), results, results][:3]
        _run(self._instructions, self._constants, self._slots, first, second, third, results)
        return results


@kernel
def _run(
    tape: Any, constants: Any, slots: Any, first: Any, second: Any, third: Any, results: Any
) -> None:
    for lane in range(0, results.shape[1], WIDTH):
        for k in range(len(tape)):
            op, target, a, b = tape[k, 0], tape[k, 1], tape[k, 2], tape[k, 3]
            if op == Op.MUL:
                value = load(slots, a) * load(slots, b)
            elif op == Op.ADD:
                value = load(slots, a) + load(slots, b)
            elif op == Op.SUB:
                value = load(slots, a) - load(slots, b)
            elif op == Op.CONST:
                value = spread(constants[k, 1])
            elif op == Op.OUTPUT:
                write(results, b, lane, load(slots, a))
                continue
            elif op == Op.INPUT:
                value = read(first if a == 0 else second if a == 1 else third, b, lane)
            elif op == Op.NEG:
                value = spread(-1.0) * load(slots, a)
            elif op == Op.SQ:
                value = load(slots, a) * load(slots, a)
            elif op == Op.TWICE:
                value = load(slots, a) + load(slots, a)
            elif op == Op.DIV:
                value = load(slots, a) / load(slots, b)
            elif op == Op.INV:
                value = spread(1.0) / load(slots, a)
            elif op == Op.SQRT:
                value = sqrt(load(slots, a))
            elif op == Op.FABS:
                value = fabs(load(slots, a))
            elif op == Op.IF_ELSE_ZERO:
                value = if_equal(load(slots, a), spread(0.0), spread(0.0), load(slots, b))
            elif (op == Op.SIN or op == Op.COS) and not any_above(
                fabs(load(slots, a)), LARGEST_ANGLE
            ):
                value = sine(load(slots, a), 1.0 if op == Op.COS else 0.0)
            elif op == Op.EXP and not any_above(fabs(load(slots, a)), LARGEST_EXPONENT):
                value = exponential(load(slots, a))
            else:
                for i in range(min(WIDTH, results.shape[1] - lane)):
                    slots[target * WIDTH + i] = _scalar(
                        op, slots[a * WIDTH + i], slots[b * WIDTH + i]
                    )
                continue
            store(slots, target, value)


@helper
def _scalar(op: int, x: float, y: float) -> Any:
    if op == Op.POW or op == Op.CONSTPOW:
        return x**y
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
        return np.floor(x)
    if op == Op.CEIL:
        return np.ceil(x)
    if op == Op.FMOD:
        return np.fmod(x, y)
    if op == Op.SIGN:
        return -1.0 if x < 0 else 1.0 if x > 0 else x
    if op == Op.COPYSIGN:
        return math.copysign(x, y)
    if op == Op.FMIN:
        return y if y < x or x != x else x
    if op == Op.FMAX:
        return y if y > x or x != x else x
    return x
