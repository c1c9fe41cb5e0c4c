"""Instruction scheduling: turns the part of a graph that given results need into a fast tape.

Depth-first order uses values soon after they are computed, so they stay in the cache. But each
instruction then depends on the previous one, and the interpreter's branches are hard to predict. So
within each window of that order, independent instructions are grouped by operation.
"""

from typing import Any

import numpy as np

from coopt.numerics.batched.graph import CONST, OUTPUT, Graph, fields
from coopt.numerics.batched.lanes import helper, kernel
from coopt.numerics.batched.operations import Op
from coopt.numerics.linalg.sparse import Indices

# The window's length in instructions. It halved the time on power grids, and longer ones gained no
# more.
WINDOW = 4096


def tape_of(graph: Graph, results: Indices) -> Any:
    nodes = graph.nodes[: graph.size[0]]
    tape = np.empty((len(nodes) + len(results), 4), np.int32)
    uses, stage, stack = np.zeros((3, len(nodes) + 1), np.int64)
    stages = np.empty(len(tape), np.int64)
    length = _depth_first(nodes, np.array(results, np.int64), uses, stage, stack, tape, stages)
    tape = tape.take(np.argsort(stages[:length] * len(Op) + tape[:length, 0], kind="stable"), 0)
    _assign_slots(tape, uses, stage, stack)
    return tape


@kernel
def _depth_first(
    nodes: Any, results: Any, uses: Any, stage: Any, stack: Any, tape: Any, stages: Any
) -> Any:
    """List the instructions depth first, with nodes as operands, each staged after its operands."""
    length = np.int64(0)
    for k in range(len(results)):
        result = results[k]
        stack[0], depth = result, 0 if stage[result] else 1
        while depth:
            node = stack[depth - 1]
            op, a, b = fields(nodes, node)
            ready = length - length % WINDOW
            if op > CONST:
                if not (stage[a] and stage[b]):
                    stack[depth] = a if not stage[a] and (stage[b] or a > b) else b
                    depth += 1
                    continue
                uses[a] += 1
                uses[b] += 1
                ready = max(ready, stage[a], stage[b])
            _put(tape, length, op, node, a, b)
            stages[length] = stage[node] = ready + 1
            length += 1
            depth -= 1
        _put(tape, length, OUTPUT, OUTPUT, result, k)
        uses[result] += 1
        stages[length] = length - length % WINDOW + WINDOW
        length += 1
    return length


@helper
def _put(tape: Any, k: int, op: int, target: int, a: int, b: int) -> None:
    tape[k, 0], tape[k, 1], tape[k, 2], tape[k, 3] = op, target, a, b


@kernel
def _assign_slots(tape: Any, uses: Any, slot: Any, free: Any) -> None:
    """Register allocation: replace nodes by slots, reusing the most recently freed slot."""
    slots = spare = 0
    for k in range(len(tape)):
        op = tape[k, 0]
        for field in range(2, 4 if op > CONST else 3 if op == OUTPUT else 2):
            node = tape[k, field]
            tape[k, field] = slot[node]
            uses[node] -= 1
            if not uses[node]:
                free[spare] = slot[node]
                spare += 1
        if op != OUTPUT:
            if not spare:
                free[0], spare, slots = slots, 1, slots + 1
            spare -= 1
            slot[tape[k, 1]] = free[spare]
            tape[k, 1] = free[spare]
