"""Sparse automatic differentiation of a tape: builds tapes for its Jacobian and its Hessian.

Each node carries a sparse list of derivative terms, which the chain rule propagates to its
neighbours. No colouring is used: the work is proportional to the nonzeros, and a dense row or
column costs only its own length. The Hessian is computed by edge pushing (Gower and Mello, "A new
framework for the computation of Hessians").
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from coopt.numerics.batched.graph import (
    ADD,
    CONST,
    FIRST_VARIABLE,
    IF_ELSE_ZERO,
    MUL,
    ONE,
    SUB,
    ZERO,
    combined,
    fields,
    leaf,
    new_graph,
    replay,
)
from coopt.numerics.batched.interpreter import Tape
from coopt.numerics.batched.operations import Op
from coopt.numerics.batched.scheduling import tape_of
from coopt.numerics.compiler.kernels import kernel
from coopt.numerics.compiler.parts import helper, subroutine
from coopt.numerics.linalg.sparse import Indices, Pattern

# Initial capacity in nodes and terms, per instruction. Sparse models use half. It grows as needed.
CAPACITY = 16
WEIGHTS = 2  # the argument of the Hessian's tape that holds the outputs' weights
# Each node has three lists of terms: its derivatives by the variables (forward mode), the outputs'
# derivatives by it (reverse mode), and its second-order edges.
GRADIENT, ROWS, PAIRS = range(3)


class Derivatives(NamedTuple):
    values: Tape
    jacobian: tuple[Pattern, Tape]
    hessian: tuple[Pattern, Tape]  # lower triangle, for the outputs weighted by the third argument


class _Terms(NamedTuple):
    """Linked lists of (key, node of the value, next term), in which a key may repeat."""

    heads: Any  # (3 lists, nodes)
    links: Any
    size: Any
    met: Any  # work space of `_merge`: by key, the first term that has it


def differentiated(
    tape: Any, variables: int, outputs: int, rules: Mapping[int, Any]
) -> Derivatives:
    """Differentiate `tape` with respect to its first argument.

    `rules` has a tape for each operation f(a, b), from (a, b) to (f_a, f_b, f_aa, f_ab, f_bb).
    """
    by_op = [rules.get(op, tape[:0]) for op in range(len(Op))]
    rule_starts, all_rules = np.cumsum([0, *map(len, by_op)]), np.concatenate(by_op)
    most = FIRST_VARIABLE + variables + 2 * len(tape)
    capacity = CAPACITY * (len(tape) + variables + 16)
    while True:
        graph, results = new_graph(variables, capacity), np.zeros(outputs, np.int64)
        terms = _Terms(
            np.zeros((3, most), np.int64),
            np.zeros((capacity, 3), np.int32),
            np.ones(1, np.int64),
            np.zeros(most + outputs, np.int64),
        )
        slots = np.zeros(max(len(tape), len(all_rules)) + 1, np.int64)
        partials, by_node = np.zeros((most, 5), np.int64), np.zeros((4, most), np.int64)
        arguments = tape, all_rules, rule_starts, variables, results
        _differentiate(graph, terms, *arguments, slots, partials, by_node)
        if max(graph.size[0], terms.size[0]) < capacity - 1:
            break
        capacity *= 4

    def matrix(kind: int, height: int) -> tuple[Pattern, Tape]:
        owners, keys, values = _listed(terms, terms.heads[kind, FIRST_VARIABLE:][:variables])
        rows, columns = (keys, owners) if kind == ROWS else (owners, keys - FIRST_VARIABLE)
        order = np.argsort(rows * variables + columns)
        pattern = Pattern((height, variables), rows[order], columns[order])
        return pattern, tape_of(graph, values[order])

    values = tape_of(graph, results)
    return Derivatives(values, matrix(ROWS, outputs), matrix(PAIRS, variables))


def _listed(terms: _Terms, heads: Indices) -> tuple[Indices, Indices, Indices]:
    """The owner, key and value of each term in the lists that begin at `heads`."""
    found = [np.zeros((0, 3), np.int64)]
    owners = np.flatnonzero(heads)
    at = heads[owners]
    while len(at):
        links = terms.links[at]
        found.append(np.column_stack([owners, links[:, :2]])[links[:, 1] != ZERO])
        owners, at = owners[links[:, 2] > 0], links[links[:, 2] > 0, 2]
    owners, keys, values = np.concatenate(found).T
    return owners, keys, values


@kernel
def _differentiate(
    graph: Any,
    terms: Any,
    tape: Any,
    rules: Any,
    rule_starts: Any,
    variables: int,
    results: Any,
    slots: Any,
    partials: Any,
    by_node: Any,
) -> None:
    reads, feeds, adjoints, operands = by_node[0], by_node[1], by_node[2], by_node[3]
    replay(graph, tape, slots, operands[:0], results)
    first, end = FIRST_VARIABLE + variables, graph.size[0]
    for node in range(FIRST_VARIABLE, first):
        reads[node] = 1 << node % 64
    for node in range(first, end):
        op, a, b = fields(graph.nodes, node)
        if op > CONST and reads[a] | reads[b]:
            reads[node], operands[0], operands[1] = reads[a] | reads[b], a, b
            rule = rules[rule_starts[op] : rule_starts[op + 1]]
            replay(graph, rule, slots, operands[:2], partials[node])
            if op == IF_ELSE_ZERO:
                partials[node, 1] = combined(graph, op, a, ONE)
            if not reads[a]:
                partials[node, 0] = partials[node, 2] = partials[node, 3] = ZERO
            if not reads[b]:
                partials[node, 1] = partials[node, 3] = partials[node, 4] = ZERO
    for row in range(len(results)):
        node = results[row]
        feeds[node] |= 1 << row % 64
        _add(terms, ROWS, node, row, ONE)
        adjoints[node] = _plus(graph, adjoints[node], leaf(graph, WEIGHTS, row))
    _jacobian(graph, terms, partials, first, end, reads, feeds, variables < len(results))
    for node in range(end - 1, FIRST_VARIABLE - 1, -1):
        _merge(graph, terms, PAIRS, node)
        if node >= first and reads[node] and graph.nodes[node, 0] > CONST:
            _push_pairs(graph, terms, node, partials[node], adjoints)


@helper
def _jacobian(
    graph: Any, terms: Any, partials: Any, first: int, end: int, reads: Any, feeds: Any, tall: bool
) -> None:
    """Forward mode at nodes that depend on fewer variables than they affect outputs, else reverse.

    `reads` and `feeds` are those two sets, hashed into 64-bit masks. The masks are inexact, but
    their sizes still change monotonically along every path.
    """
    for node in range(end - 1, first - 1, -1):
        if reads[node]:
            feeds[graph.nodes[node, 2]] |= feeds[node]
            feeds[graph.nodes[node, 3]] |= feeds[node]
    for node in range(FIRST_VARIABLE, end):
        if node < first:
            _add(terms, GRADIENT, node, node, ONE)
        elif reads[node] and _goes_forwards(reads[node], feeds[node], tall):
            for side in range(2):
                operand = graph.nodes[node, 2 + side]
                _propagate(graph, terms, GRADIENT, operand, node, partials[node, side])
            _merge(graph, terms, GRADIENT, node)
    for node in range(end - 1, FIRST_VARIABLE - 1, -1):
        _merge(graph, terms, ROWS, node)
        if node < first or not reads[node]:
            continue
        if _goes_forwards(reads[node], feeds[node], tall):
            term = terms.heads[GRADIENT, node]
            while term:
                variable, value, term = _term(terms, term)
                _propagate(graph, terms, ROWS, node, variable, value)
        else:
            for side in range(2):
                operand = graph.nodes[node, 2 + side]
                _propagate(graph, terms, ROWS, node, operand, partials[node, side])


@subroutine
def _goes_forwards(reads: int, feeds: int, tall: bool) -> bool:
    """Whether `reads` has fewer bits set than `feeds`. A full `feeds` counts as more if `tall`."""
    if tall and feeds == -1:
        return True
    while reads and feeds:
        reads &= reads - 1
        feeds &= feeds - 1
    return feeds != 0


@helper
def _push_pairs(graph: Any, terms: Any, node: int, partials: Any, adjoints: Any) -> None:
    """Edge pushing: replace `node` by its operands. An edge is stored under its later node."""
    _, a, b = fields(graph.nodes, node)
    adjoint, f_a, f_b = adjoints[node], partials[0], partials[1]
    term = terms.heads[PAIRS, node]
    while term:
        other, value, term = _term(terms, term)
        by_a, by_b = _times(graph, value, f_a), _times(graph, value, f_b)
        if other == node:
            _add(terms, PAIRS, a, a, _times(graph, by_a, f_a))
            _add(terms, PAIRS, b, b, _times(graph, by_b, f_b))
            _add_pair(graph, terms, a, b, _times(graph, by_a, f_b))
        else:
            _add_pair(graph, terms, a, other, by_a)
            _add_pair(graph, terms, b, other, by_b)
    _add(terms, PAIRS, a, a, _times(graph, adjoint, partials[2]))
    _add_pair(graph, terms, a, b, _times(graph, adjoint, partials[3]))
    _add(terms, PAIRS, b, b, _times(graph, adjoint, partials[4]))
    adjoints[a] = _plus(graph, adjoints[a], _times(graph, adjoint, f_a))
    adjoints[b] = _plus(graph, adjoints[b], _times(graph, adjoint, f_b))


@subroutine
def _add_pair(graph: Any, terms: Any, one: int, other: int, value: int) -> None:
    """Add a Hessian entry and its transpose, which on the diagonal means adding it twice."""
    if one == other:
        value = _plus(graph, value, value)
    _add(terms, PAIRS, one if one > other else other, other if one > other else one, value)


@helper
def _term(terms: Any, term: int) -> Any:
    links = terms.links
    return links[term, 0], links[term, 1], links[term, 2]


@subroutine
def _add(terms: Any, kind: int, node: int, key: int, value: int) -> None:
    term = terms.size[0]
    if value != ZERO and term < len(terms.links):
        terms.links[term, 0], terms.links[term, 1] = key, value
        terms.links[term, 2], terms.heads[kind, node] = terms.heads[kind, node], term
        terms.size[0] += 1


@subroutine
def _propagate(graph: Any, terms: Any, kind: int, source: int, target: int, factor: int) -> None:
    """Add each term in the list of `source`, times `factor`, to the list of `target`."""
    term = terms.heads[kind, source]
    while term and factor != ZERO:
        key, value, term = _term(terms, term)
        _add(terms, kind, target, key, _times(graph, value, factor))


@subroutine
def _merge(graph: Any, terms: Any, kind: int, node: int) -> None:
    """Add up the terms of one list that have the same key."""
    term, previous = terms.heads[kind, node], ZERO
    while term:
        key, value, following = _term(terms, term)
        kept = terms.met[key]
        if kept:
            terms.links[kept, 1] = _plus(graph, terms.links[kept, 1], value)
            terms.links[previous, 2] = following
        else:
            terms.met[key], previous = term, term
        term = following
    term = terms.heads[kind, node]
    while term:
        key, _, term = _term(terms, term)
        terms.met[key] = 0


@subroutine
def _times(graph: Any, a: int, b: int) -> Any:
    """The node a·b. Conditions move outermost, so that NaN in an untaken branch is harmless."""
    condition = ONE
    for _ in range(2):
        negative = graph.nodes[a, 0] == Op.NEG
        op, guard, inner = fields(graph.nodes, graph.nodes[a, 2] if negative else a)
        if op == IF_ELSE_ZERO:
            a = combined(graph, SUB, ZERO, inner) if negative else inner
            same = (condition == ONE) | (condition == guard)
            condition = guard if same else combined(graph, IF_ELSE_ZERO, condition, guard)
        a, b = b, a
    product = combined(graph, MUL, a, b)
    return product if condition == ONE else combined(graph, IF_ELSE_ZERO, condition, product)


@subroutine
def _plus(graph: Any, a: int, b: int) -> Any:
    """The node a + b. If both are under the same condition, so is their sum."""
    op_a, guard_a, inner_a = fields(graph.nodes, a)
    op_b, guard_b, inner_b = fields(graph.nodes, b)
    if op_a == IF_ELSE_ZERO and op_b == IF_ELSE_ZERO and guard_a == guard_b:
        return combined(graph, IF_ELSE_ZERO, guard_a, combined(graph, ADD, inner_a, inner_b))
    return combined(graph, ADD, a, b)
