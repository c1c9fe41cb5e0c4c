"""Reads the instruction tape out of a CasADi function."""

from typing import Any

import casadi
import numpy as np

from coopt.numerics.batched.interpreter import Tape
from coopt.numerics.batched.operations import Op


def vectorised(function: Any) -> Tape | None:
    """The function as a tape for the vector kernel, or None if it has an instruction we lack."""
    theirs = _serialised(function)
    if theirs is None:
        theirs = np.array([_instruction(function, k) for k in range(function.n_instructions())])
    codes = np.full(theirs[:, 0].max(initial=0) + 1, -1, np.int32)
    for op in Op:
        if (code := getattr(casadi, f"OP_{op.name}", len(codes))) < len(codes):
            codes[code] = op
    instructions = np.column_stack([codes[theirs[:, 0]], theirs[:, 1:]])
    if (instructions[:, 0] < 0).any():
        return None
    return Tape(instructions, function.sz_w(), function.nnz_out(0))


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
    """All instructions at once, a hundred times faster, or None where they are not as expected.

    `serialize` writes each byte as two letters, and the instructions as 16 bytes each. That is no
    documented format, so we look for the first ones, and check a sample of the rest.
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
