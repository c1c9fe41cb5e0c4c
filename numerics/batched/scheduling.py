"""Instruction scheduling: turns the part of a graph that given results need into a fast tape.

Depth-first order uses values soon after they are computed, so they stay in the cache. But each
instruction then depends on the previous one, and needs a dispatch of its own. So within each window
of that order, independent instructions are grouped by operation.
"""

from typing import Any

import numpy as np

from coopt.numerics.batched.graph import CONST, OUTPUT, Graph, fields
from coopt.numerics.batched.interpreter import Program, Tape
from coopt.numerics.batched.operations import Fused, Op
from coopt.numerics.compiler.kernels import kernel
from coopt.numerics.compiler.parts import helper
from coopt.numerics.linalg.sparse import Indices

# The window's length in instructions. Longer ones have longer runs, and more values in use at once.
WINDOW = 1024
_OPERATIONS = len(Op) + len(Fused)


def tape_of(graph: Graph, results: Indices) -> Tape:
    nodes = graph.nodes[: graph.size[0]]
    listed = np.empty((len(nodes) + len(results), 5), np.int32)  # op, target and three operands
    uses, stage, stack = np.zeros((3, len(nodes) + 1), np.int32)
    keys = np.empty(len(listed), np.int64)
    length = _depth_first(nodes, np.array(results, np.int64), uses, stage, stack, listed, keys)
    length = _fuse(nodes, uses, listed[:length], keys)
    listed = listed.take(np.argsort(keys[:length], kind="stable"), 0)
    _assign_slots(listed, uses, stage, stack)
    ops, rows = listed[:, 0], listed[:, 1:]
    constant = np.flatnonzero(ops == CONST)
    constants = np.ascontiguousarray(rows[constant, 1:3]).view(np.float64).ravel()
    rows[constant, 1], rows[constant, 2:] = np.arange(len(constant)), 0
    ends = np.flatnonzero(np.diff(ops, append=-1))
    runs = np.column_stack([ops[ends], ends + 1]).astype(np.int32)
    short = rows.max(initial=0) <= np.iinfo(np.uint16).max  # the rows compete for the cache too
    return Tape(Program(runs, rows.astype(np.uint16 if short else np.int32, order="C"), constants))


@kernel
def _depth_first(
    nodes: Any, results: Any, uses: Any, stage: Any, stack: Any, tape: Any, stages: Any
) -> Any:
    """List the instructions depth first, with nodes as operands, each staged after its operands."""
    length = 0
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
            _put(tape, length, op, node, a, b, b)
            stages[length] = stage[node] = ready + 1
            length += 1
            depth -= 1
        _put(tape, length, OUTPUT, OUTPUT, result, k, k)
        uses[result] += 1
        stages[length] = length - length % WINDOW + WINDOW
        length += 1
    return length


@kernel
def _fuse(nodes: Any, uses: Any, tape: Any, keys: Any) -> int:
    """Join each sum with a product that nothing else uses, and turn the stages into sort keys."""
    for k in range(len(tape)):
        op, a, b = fields(tape, k)
        if op == Op.ADD or op == Op.SUB:
            second = _is_lone_product(nodes, uses, b)
            if second or _is_lone_product(nodes, uses, a):
                product, other = b if second else a, a if second else b
                op = Fused.PRODUCT_PLUS if op == Op.ADD else Fused.PRODUCT_MINUS + second
                _put(tape, k, op, tape[k, 1], nodes[product, 2], nodes[product, 3], other)
                uses[product] = 0
        elif op == Op.SQ or op == Op.TWICE:
            tape[k, 0] = Op.MUL if op == Op.SQ else Op.ADD
    length = 0
    for k in range(len(tape)):
        if tape[k, 0] == OUTPUT or uses[tape[k, 1]]:
            keys[length] = keys[k] * _OPERATIONS + tape[k, 0]
            _put(tape, length, tape[k, 0], tape[k, 1], tape[k, 2], tape[k, 3], tape[k, 4])
            length += 1
    return length


@helper
def _is_lone_product(nodes: Any, uses: Any, node: int) -> Any:
    return uses[node] == 1 and (nodes[node, 0] == Op.MUL or nodes[node, 0] == Op.SQ)


@helper
def _put(tape: Any, k: int, op: int, target: int, a: int, b: int, c: int) -> None:
    tape[k, 0], tape[k, 1], tape[k, 2], tape[k, 3], tape[k, 4] = op, target, a, b, c


@kernel
def _assign_slots(tape: Any, uses: Any, slot: Any, free: Any) -> None:
    """Register allocation: replace nodes by slots, reusing the most recently freed slot."""
    slots = spare = 0
    for k in range(len(tape)):
        op = tape[k, 0]
        operands = 3 if op >= Fused.PRODUCT_PLUS else 2 if op > CONST else op == OUTPUT
        for field in range(2, 2 + operands):
            node = tape[k, field]
            tape[k, field] = slot[node]
            uses[node] -= 1
            if not uses[node]:
                free[spare] = slot[node]
                spare += 1
        if operands < 3:
            tape[k, 4] = 0
        if op != OUTPUT:
            if not spare:
                free[0], spare, slots = slots, 1, slots + 1
            spare -= 1
            slot[tape[k, 1]] = free[spare]
            tape[k, 1] = free[spare]
