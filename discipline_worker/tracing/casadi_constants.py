"""A CasADi function without its constants, and the same function with some of them as symbols."""

from typing import Any

import casadi
import numpy as np

from coopt.discipline_worker.tracing.instructions import instructions_of
from coopt.numerics.batched.operations import BINARY
from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.records import record

CONSTANT = -1
_BINARY = {getattr(casadi, f"OP_{op.name}") for op in BINARY} | {casadi.OP_REMAINDER}


@record
class Skeleton:
    """Each row is an operation and two fields. An operand is an earlier row, or `CONSTANT`.

    CasADi keeps one node for equal constants. Here each use has its own, so that functions stay
    alike whichever of their constants happen to be equal.
    """

    rows: Indices
    constants: Floats  # in the order of their uses


def skeleton_of(function: Any) -> Skeleton | None:
    """None if it calls another function."""
    tape = instructions_of(function)
    if tape is None:
        return None
    code, target, fields = tape[:, 0], tape[:, 1].astype(np.int64), tape[:, 2:].astype(np.int64)
    is_constant, is_output = code == casadi.OP_CONST, code == casadi.OP_OUTPUT
    reads = np.column_stack([~is_constant & (code != casadi.OP_INPUT)] * 2)
    reads[is_output, 1] = False
    # What an operand reads is the last instruction before it that wrote to its slot.
    count, writers = len(tape), np.flatnonzero(~is_output)
    written = np.sort(target[writers] * count + writers)
    sources = written[np.searchsorted(written, fields[reads] * count + reads.nonzero()[0]) - 1]
    sources %= count
    fields[reads] = np.where(is_constant, CONSTANT, np.cumsum(~is_constant) - 1)[sources]
    constants = tape.view(np.float64)[sources[is_constant[sources]], 1]
    return Skeleton(np.column_stack([code, fields])[~is_constant], constants)


def rebuilt(skeleton: Skeleton, arguments: list[Any], varying: Indices, symbols: Any) -> Any:
    """Its results on the `arguments`, with the `symbols` for the `varying` constants."""
    constants = casadi.SX(casadi.DM(skeleton.constants))
    constants[varying.tolist()] = symbols
    waiting, entries = iter(constants.nonzeros()), [each.nonzeros() for each in arguments]
    nodes: list[Any] = []
    results: dict[int, Any] = {}

    def operand(row: int) -> Any:
        return next(waiting) if row == CONSTANT else nodes[row]

    for code, first, second in skeleton.rows.tolist():
        if code == casadi.OP_INPUT:
            nodes.append(entries[first][second])
        elif code == casadi.OP_OUTPUT:
            nodes.append(None)
            results[second] = operand(first)
        elif code in _BINARY:
            nodes.append(casadi.SX.binary(code, operand(first), operand(second)))
        else:  # it has its operand in both fields
            nodes.append(casadi.SX.unary(code, (operand(first), operand(second))[0]))
    return casadi.vertcat(casadi.SX(0, 1), *(results[k] for k in range(len(results))))
