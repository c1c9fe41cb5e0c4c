"""A hash-consed graph of scalar expressions, built from one tape and scheduled into another.

A node is the index of its row, and comes after its operands. A row has the form of a tape's
instruction, but its target field links the nodes of one hash bucket.
"""

from typing import Any, NamedTuple

import numpy as np

from coopt.numerics.batched.operations import Op
from coopt.numerics.compiler.parts import helper, subroutine

ZERO, ONE = 0, 1
FIRST_VARIABLE = 2

INPUT, OUTPUT, CONST = Op.INPUT, Op.OUTPUT, Op.CONST
ADD, SUB, MUL, NEG, IF_ELSE_ZERO = Op.ADD, Op.SUB, Op.MUL, Op.NEG, Op.IF_ELSE_ZERO


class Graph(NamedTuple):
    nodes: Any
    numbers: Any  # the same memory as floats, where column 1 is a constant's value
    buckets: Any
    size: Any  # the node count, in an array. It sticks at the last row if the graph is full


def new_graph(variables: int, room: int) -> Graph:
    """A graph for `room` nodes, holding 0, 1 and then the first argument's entries."""
    nodes = np.zeros((room, 4), np.int32)
    size = FIRST_VARIABLE + variables
    nodes[:FIRST_VARIABLE, 0] = CONST
    nodes.view(np.float64)[ONE, 1] = 1
    nodes[FIRST_VARIABLE:size, 0] = INPUT
    nodes[FIRST_VARIABLE:size, 3] = np.arange(variables)
    buckets = np.zeros(1 << (room // 4).bit_length(), np.int32)
    return Graph(nodes, nodes.view(np.float64), buckets, np.array([size]))


@helper
def fields(rows: Any, k: int) -> Any:
    """An instruction's operation and operands."""
    return rows[k, 0], rows[k, 2], rows[k, 3]


@subroutine
def _stored(graph: Any, op: int, a: int, b: int) -> Any:
    """The node for this instruction, added if it is new. A full graph gives ZERO."""
    mixed = ((a * 1_000_003 + b) * 64 + op) * 0x2545F4914F6CDD1D
    bucket = (mixed >> 32) & (len(graph.buckets) - 1)
    node = graph.buckets[bucket]
    while node:
        if graph.nodes[node, 0] == op and graph.nodes[node, 2] == a and graph.nodes[node, 3] == b:
            return node
        node = graph.nodes[node, 1]
    node = graph.size[0]
    if node == len(graph.nodes) - 1:
        return ZERO
    graph.size[0] += 1
    graph.nodes[node, 0], graph.nodes[node, 1] = op, graph.buckets[bucket]
    graph.nodes[node, 2], graph.nodes[node, 3] = a, b
    graph.buckets[bucket] = node
    return node


@subroutine
def _signed(graph: Any, negative: bool, node: int) -> Any:
    if not negative or node == ZERO:
        return node
    op, a, _ = fields(graph.nodes, node)
    return a if op == NEG else _stored(graph, NEG, node, node)


@subroutine
def _constant(graph: Any, value: float) -> Any:
    size = abs(value)
    if size == 0 or size == 1:
        return _signed(graph, value < 0, int(size))
    spare = len(graph.nodes) - 1
    graph.numbers[spare, 1] = size
    _, low, high = fields(graph.nodes, spare)
    return _signed(graph, value < 0, _stored(graph, CONST, low, high))


@subroutine
def combined(graph: Any, op: int, a: Any, b: Any) -> Any:
    """The simplified node `a op b`. Negations move outwards, to cancel or become subtractions."""
    if op == NEG:
        return _signed(graph, op == NEG, a)
    if op != ADD and op != SUB and op != MUL:
        return ZERO if op == IF_ELSE_ZERO and b == ZERO else _stored(graph, op, a, b)
    minus_a, minus_b = graph.nodes[a, 0] == NEG, graph.nodes[b, 0] == NEG
    a, b = graph.nodes[a, 2] if minus_a else a, graph.nodes[b, 2] if minus_b else b
    minus_b ^= op == SUB
    if a > b:
        a, b, minus_a, minus_b = b, a, minus_b, minus_a
    if graph.nodes[a, 0] == CONST and graph.nodes[b, 0] == CONST:
        x = -graph.numbers[a, 1] if minus_a else graph.numbers[a, 1]
        y = -graph.numbers[b, 1] if minus_b else graph.numbers[b, 1]
        return _constant(graph, x * y if op == MUL else x + y)
    if op == MUL:
        product = ZERO if a == ZERO else b if a == ONE else _stored(graph, MUL, a, b)
        return _signed(graph, minus_a != minus_b, product)
    if a == ZERO:
        return _signed(graph, minus_b, b)
    if minus_a == minus_b:
        return _signed(graph, minus_a, _stored(graph, ADD, a, b))
    return _stored(graph, SUB, b if minus_a else a, a if minus_a else b)


@helper
def leaf(graph: Any, argument: int, entry: int) -> Any:
    return FIRST_VARIABLE + entry if argument == 0 else _stored(graph, INPUT, argument, entry)


@subroutine
def replay(graph: Any, tape: Any, slots: Any, given: Any, results: Any) -> None:
    """Add a tape's expressions. Its inputs are the nodes `given`, or else the graph's leaves."""
    for k in range(len(tape)):
        op, a, b = fields(tape, k)
        if op == OUTPUT:
            results[b] = slots[a]
        elif op == INPUT:
            slots[tape[k, 1]] = given[b] if len(given) else leaf(graph, a, b)
        elif op == CONST:
            spare = len(graph.nodes) - 1
            graph.nodes[spare, 2], graph.nodes[spare, 3] = a, b
            slots[tape[k, 1]] = _constant(graph, graph.numbers[spare, 1])
        else:
            slots[tape[k, 1]] = combined(graph, op, slots[a], slots[b])
