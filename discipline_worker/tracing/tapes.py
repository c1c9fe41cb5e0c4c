"""Extracts the instruction tape of a CasADi function, and CasADi's differentiation rules."""

from functools import cache
from typing import Any

import casadi
import numpy as np

from coopt.discipline_worker.tracing.instructions import instructions_of
from coopt.numerics.batched.differentiation import Derivatives, differentiated
from coopt.numerics.batched.operations import BINARY, Op

_OURS = {getattr(casadi, f"OP_{op.name}"): op for op in Op}


def tapes(function: Any) -> Derivatives | None:
    """Tapes of a function and its derivatives, or None if the interpreter lacks an operation."""
    tape = _tape(function)
    if tape is None:
        return None
    present = {*np.unique(tape[:, 0]).tolist(), Op.ADD, Op.SUB, Op.NEG}
    rules = {op: _rule(op) for op in present if op > Op.CONST}
    return differentiated(tape, function.nnz_in(0), function.nnz_out(0), rules)


@cache
def _rule(op: int) -> Any:
    """The tape of one operation's first and second derivatives by its two operands."""
    code, operands = getattr(casadi, f"OP_{Op(op).name}"), casadi.SX.sym("operand", 2)
    if op in BINARY:
        result = casadi.SX.binary(code, operands[0], operands[1])
    else:
        result = casadi.SX.unary(code, operands[0])
    second, first = casadi.hessian(result, operands)
    partials = casadi.vertcat(first, second[0, 0], second[0, 1], second[1, 1])
    return _tape(casadi.Function("rule", [operands], [casadi.densify(partials)]))


def _tape(function: Any) -> Any:
    if (tape := instructions_of(function)) is None:
        return None
    codes, which = np.unique(tape[:, 0], return_inverse=True)
    if not _OURS.keys() >= set(codes.tolist()):
        return None
    tape[:, 0] = np.array([_OURS[code] for code in codes.tolist()])[which]
    return tape
