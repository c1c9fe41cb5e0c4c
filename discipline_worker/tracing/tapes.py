"""Extracts the instruction tape of a CasADi function, and CasADi's differentiation rules."""

from functools import cache
from typing import Any

import casadi
import numpy as np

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
    theirs = _serialised(function)
    if theirs is None:
        theirs = [_instruction(function, k) for k in range(function.n_instructions())]
    tape = np.array(theirs, np.int32).reshape(-1, 4)
    codes, which = np.unique(tape[:, 0], return_inverse=True)
    if not _OURS.keys() >= set(codes.tolist()):
        return None
    tape[:, 0] = np.array([_OURS[code] for code in codes.tolist()])[which]
    return tape


def _instruction(function: Any, k: int) -> list[int]:
    """One instruction as CasADi stores it: operation, target and two operands."""
    code = function.instruction_id(k)
    fields = function.instruction_output(k)[:1]
    if code == casadi.OP_CONST:
        fields += np.array([function.instruction_constant(k)]).view(np.int32).tolist()
    elif code == casadi.OP_OUTPUT:
        fields += function.instruction_input(k) + function.instruction_output(k)[1:]
    else:
        fields += function.instruction_input(k) * 2
    return [code, *fields, 0, 0, 0][:4]


def _serialised(function: Any) -> Any:
    """Parse all instructions from `serialize()`, four times faster than asking for each.

    It writes each byte as two letters, and each instruction as 16 bytes. That format is
    undocumented, so we search for the first instructions and check a sample of the rest. Returns
    None if they are not as expected.
    """
    count = function.n_instructions()
    if count == 0:
        return np.zeros((0, 4), np.int32)
    letters = np.frombuffer(function.serialize().encode(), np.uint8) - np.uint8(ord("a"))
    raw = (letters[0:-1:2] | letters[1::2] << 4).tobytes()
    sample = sorted({*range(min(count, 8)), *np.linspace(0, count - 1, 64).astype(int).tolist()})
    expected = np.array([_instruction(function, k) for k in sample], np.int32)
    first = raw.rfind(expected[:8].tobytes(), 0, len(raw) - 16 * max(0, count - 8))
    if first < 0:
        return None
    instructions = np.frombuffer(raw, np.int32, 4 * count, first).reshape(count, 4)
    return instructions if np.array_equal(instructions[sample], expected) else None
