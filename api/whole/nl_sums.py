"""Reads the expressions of an .nl file as sums of terms, all those of one depth at once."""

from dataclasses import replace

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.whole import operators as op
from coopt.whole.model import Terms, ranges
from coopt.whole.nl_records import DATA, CutShort, Fault, Records, refuse_operator
from coopt.whole.operators import LEAF, NUMBER, Shape

CONSTANT, LINEAR = 0, 1  # the numbers of those two shapes

_CODES = 128  # a token is a code below this, plus this times the count of a list's operands
_LIST, _UNKNOWN = -1, -2
_OPERANDS = np.array(
    [op.OPERANDS.get(code, _LIST if code in op.LISTS else _UNKNOWN) for code in range(_CODES)]
)
_IS_NUMBER = np.isin(np.arange(256), list(b"nsl"))


class Expressions:
    """In prefix order, one after another. Each is in the records from its `begin` to its `end`."""

    def __init__(self, records: Records, begin: Indices, end: Indices, readable: int) -> None:
        at = ranges(begin, end - begin)
        letter = records.letter[at]
        is_operator, is_leaf = letter == ord("o"), letter == ord("v")
        code, operands = np.where(is_leaf, LEAF, NUMBER), np.zeros(len(at), np.int64)
        code[is_operator], operands[is_operator], counts = _operators(records, at[is_operator])
        is_node = np.ones(len(at), bool)
        is_node[np.searchsorted(at, counts)] = False
        known = (is_operator | is_leaf | _IS_NUMBER[letter]) & (records.count[at] == 1)
        records.refuse(at, is_node & ~known, "{text} is no part of an expression")
        at, self._code, self._operands = at[is_node], code[is_node], operands[is_node]
        self._value = records.numbers[records.first[at]]
        records.refuse(at, np.isnan(self._value), "{text} is no part of an expression")
        leaves = at[self._code == LEAF]
        self._leaves = records.integers(leaves, 0, "{text} is no part of an expression")
        missing = (self._leaves < 0) | (self._leaves >= readable)
        records.refuse(leaves, missing, "there is no variable {value}", self._leaves)
        # The operands that are still wanted after each node. Each whole expression takes off one.
        self._wanted = np.cumsum(self._operands - 1)
        self._roots = np.searchsorted(at, begin)
        self._check_whole(records, at, end)
        ends = np.flatnonzero(self._operands == 0)
        self._ends = np.sort(self._key(self._wanted[ends], ends))

    def terms(self, targets: Indices, linear: tuple[Indices, Indices, Floats]) -> Terms:
        """Those of each expression's target, and `linear` ones by target, leaf and weight."""
        nodes, targets, weights = self._summands(targets)
        code = self._code[nodes]
        ends, shape = nodes + 1, np.where(code == NUMBER, CONSTANT, LINEAR)
        deep = np.flatnonzero(code >= 0)
        ends[deep] = self._after(nodes[deep], self._operands[nodes[deep]])
        shapes, shape[deep] = self._shapes(nodes[deep], ends[deep])
        leaves, numbers = (np.append(0, np.cumsum(self._code == kind)) for kind in (LEAF, NUMBER))
        ones = np.ones(len(linear[0]), np.int64)
        return Terms(
            shapes,
            np.concatenate([self._leaves, linear[1]]),
            self._value[self._code == NUMBER],
            np.concatenate([targets, linear[0]]),
            np.concatenate([shape, LINEAR * ones]),
            np.concatenate([np.where(code == NUMBER, self._value[nodes], 1) * weights, linear[2]]),
            np.concatenate([leaves[nodes], leaves[-1] + np.arange(len(ones))]),
            np.concatenate([leaves[ends] - leaves[nodes], ones]),
            np.concatenate([numbers[nodes], 0 * ones]),
            np.concatenate([(numbers[ends] - numbers[nodes]) * (code >= 0), 0 * ones]),
        )

    def _check_whole(self, records: Records, at: Indices, end: Indices) -> None:
        lengths = np.diff(self._roots, append=len(at))
        before = np.append(0, self._wanted)
        done = before[:-1] < np.repeat(before[self._roots], lengths)
        records.refuse(at, done, "{text} follows a whole expression")
        short = before[self._roots + lengths] >= before[self._roots]
        for following in end[short][:1].tolist():
            if following == len(records):
                raise CutShort
            raise Fault("the expression before this lacks an operand", records.place(following))

    def _key(self, wanted: Indices, nodes: Indices) -> Indices:
        return nodes - wanted * len(self._code)

    def _after(self, nodes: Indices, operands: Indices | int) -> Indices:
        """The node that follows this many operands of each of the `nodes`, which is at least 1."""
        keys = self._key(self._wanted[nodes] - operands, nodes)
        return self._ends[np.searchsorted(self._ends, keys)] % len(self._code) + 1

    def _summands(self, targets: Indices) -> tuple[Indices, Indices, Floats]:
        """Take sums, differences and their multiples apart, into nodes with targets and weights."""
        nodes, weights = self._roots, np.ones(len(targets))
        found = [(nodes[:0], targets[:0], weights[:0])]
        while len(nodes):
            code = self._code[nodes]
            is_sum = (code == op.PLUS) | (code == op.MINUS) | (code == op.NEGATE) | (code == op.SUM)
            sums, products = (
                np.flatnonzero(is_sum),
                np.flatnonzero((code == op.TIMES) | (code == op.DIVIDE)),
            )
            added, parts, signs = self._parts_of_sums(nodes[sums])
            multiplied, multiples, factors = self._multiples(nodes[products], weights[products])
            parents = np.concatenate([sums[added], products[multiplied]])
            whole = np.ones(len(nodes), bool)
            whole[parents] = False
            found.append((nodes[whole], targets[whole], weights[whole]))
            weights = np.concatenate([weights[sums[added]] * signs, factors])
            nodes, targets = np.concatenate([parts, multiples]), targets[parents]
        nodes, targets, weights = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(nodes, kind="stable")
        return nodes[order], targets[order], weights[order]

    def _parts_of_sums(self, nodes: Indices) -> tuple[Indices, Indices, Floats]:
        """For each operand: its sum's place in `nodes`, its own node, and its sign."""
        counts = self._operands[nodes]
        owner, rank = np.repeat(np.arange(len(nodes)), counts), ranges(0 * counts, counts)
        parents, later = nodes[owner], rank > 0
        parts, code = parents + 1, self._code[parents]
        parts[later] = self._after(parents[later], rank[later])
        return owner, parts, 1.0 - 2 * ((code == op.NEGATE) | ((code == op.MINUS) & later))

    def _multiples(self, nodes: Indices, weights: Floats) -> tuple[Indices, Indices, Floats]:
        """The products and quotients with a number, and their other operand with its weight."""
        left, right, times = nodes + 1, self._after(nodes, 1), self._code[nodes] == op.TIMES
        leads = times & (self._code[left] == NUMBER)
        own = np.flatnonzero(leads | ((self._code[right] == NUMBER) & (self._value[right] != 0)))
        number = self._value[np.where(leads, left, right)]
        weights = np.where(times, weights * number, weights / number)
        return own, np.where(leads, right, left)[own], weights[own]

    def _shapes(self, begin: Indices, end: Indices) -> tuple[list[Shape], list[int]]:
        """All shapes, and the number of each of these runs of nodes."""
        is_list = (self._code >= 0) & (_OPERANDS[self._code] == _LIST)
        raw = (self._code + _CODES * self._operands * is_list).astype(np.int32).tobytes()
        known = {b"": CONSTANT, np.int32(LEAF).tobytes(): LINEAR}
        spans = zip((4 * begin).tolist(), (4 * end).tolist(), strict=True)
        numbers = [known.setdefault(raw[a:b], len(known)) for a, b in spans]
        tokens = (np.frombuffer(key, np.int32).tolist() for key in known)
        shapes = [
            tuple(t if t < _CODES else (t % _CODES, t // _CODES) for t in ts) for ts in tokens
        ]
        return shapes, numbers


def _operators(records: Records, at: Indices) -> tuple[Indices, Indices, Indices]:
    """Their codes and their counts of operands, and the records in which lists give that count."""
    codes = records.integers(at, 0, "{text} is no part of an expression")
    operands = np.where(codes < 0, _UNKNOWN, _OPERANDS.take(codes, mode="clip"))
    for code in codes[operands == _UNKNOWN][:1].tolist():
        refuse_operator(code)
    records.refuse(at, operands == _UNKNOWN, "there is no operator {value}", codes)
    counts = at[operands == _LIST] + 1
    if (counts == len(records)).any():
        raise CutShort
    records.refuse(counts, records.letter[counts] != DATA, "{text} is not a count of operands")
    listed = records.integers(counts, 0, "{text} is not a count of operands")
    impossible = (listed < 1) | (listed > min(len(records), 2**31 // _CODES - 1))
    records.refuse(counts, impossible, "a list cannot have {value} operands", listed)
    operands[operands == _LIST] = listed
    return codes, operands, counts


def inlined(terms: Terms, variables: int, depth: Indices) -> Terms:
    """Dissolve each defined variable whose only use is as a term of a sum.

    A total cost that is defined over all scenarios would otherwise tie them together.
    """
    uses = np.bincount(terms.leaves, minlength=len(depth))
    linear = np.flatnonzero(terms.shape == LINEAR)
    leaves = terms.leaf_pool[terms.first_leaf[linear]]
    lone = (leaves >= variables) & (uses[leaves] == 1)
    if not lone.any():
        return terms
    linear, leaves = linear[lone], leaves[lone]
    target, factor = np.arange(len(depth)), np.ones(len(depth))
    for k in np.argsort(-depth[leaves]).tolist():
        user = terms.target[linear[k]]
        target[leaves[k]], factor[leaves[k]] = target[user], factor[user] * terms.weight[linear[k]]
    moved = replace(terms, target=target[terms.target], weight=factor[terms.target] * terms.weight)
    return moved[np.delete(np.arange(len(terms)), linear)]
