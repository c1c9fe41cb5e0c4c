"""Reads the instructions of a CasADi function into an array."""

from typing import Any

import casadi
import numpy as np


def instructions_of(function: Any) -> Any:
    """Rows of an operation, a target and two operands. None if it calls another function."""
    theirs = _serialised(function)
    if theirs is None:
        theirs = [_instruction(function, k) for k in range(function.n_instructions())]
    tape = np.array(theirs, np.int32).reshape(-1, 4)
    return None if (tape[:, 0] == casadi.OP_CALL).any() else tape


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
