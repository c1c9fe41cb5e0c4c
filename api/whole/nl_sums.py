"""Reads the expressions of an .nl file as sums of terms, with no recursion."""

from dataclasses import replace

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.whole import operators as op
from coopt.whole.model import Terms
from coopt.whole.nl_cursors import Cursor
from coopt.whole.nl_header import Unsupported
from coopt.whole.operators import LEAF, NUMBER, OPERANDS, Shape, Token

CONSTANT, LINEAR = 0, 1  # the numbers of those two shapes
_SIGNS = {op.PLUS: (1.0, 1.0), op.MINUS: (-1.0, 1.0), op.NEGATE: (-1.0,)}  # the last operand first


class Sums:
    def __init__(self, cursor: Cursor, readable: int) -> None:
        self.leaves: list[int] = []
        self._cursor, self._readable = cursor, readable
        self._shapes: dict[Shape, int] = {op.CONSTANT: CONSTANT, op.LINEAR: LINEAR}
        self._numbers: list[float] = []
        self._targets: list[int] = []
        self._shape: list[int] = []
        self._weights: list[float] = []
        self._rereading = cursor.end  # how much may be read twice, which keeps the time linear

    def read(self, target: int) -> None:
        """One expression. Sums, differences and their multiples are taken apart."""
        cursor = self._cursor
        pending: list[float | None] = [1.0]  # the weights of the operands to come; None skips one
        while pending:
            weight, (letter, value) = pending.pop(), cursor.node()
            if weight is None:
                continue
            if letter == "n":
                if value:
                    self._add(target, CONSTANT, weight * value)
            elif letter == "v":
                self._leaf(value)
                self._add(target, LINEAR, weight)
            elif value in _SIGNS:
                pending += [sign * weight for sign in _SIGNS[value]]
            elif value == op.SUM:
                pending += [weight] * self._count(len(pending))
            elif value in (op.TIMES, op.DIVIDE):
                pending += self._product(target, value, weight)
            else:
                tokens: list[Token] = []
                self._operands(tokens, self._operator(tokens, value))
                self._add_shape(target, tokens, weight)

    def terms(self, targets: Indices, leaves: Indices, weights: Floats) -> Terms:
        """Those that were read, and these linear ones."""
        shapes = list(self._shapes)
        shape = np.concatenate([np.array(self._shape, np.int64), np.full(len(leaves), LINEAR)])
        leaf_count = np.array([each.count(LEAF) for each in shapes])[shape]
        number_count = np.array([each.count(NUMBER) for each in shapes])[shape]
        return Terms(
            shapes,
            np.concatenate([np.array(self.leaves, np.int64), leaves]),
            np.array(self._numbers, np.float64),
            np.concatenate([np.array(self._targets, np.int64), targets]),
            shape,
            np.concatenate([self._weights, weights]),
            np.cumsum(leaf_count) - leaf_count,
            leaf_count,
            np.cumsum(number_count) - number_count,
            number_count,
        )

    def _product(self, target: int, code: int, weight: float) -> list[float | None]:
        """Add it as a term, or if it is a multiple, return the weights of what is still to read."""
        cursor, tokens = self._cursor, list[Token]([code])
        at, leaves, numbers = cursor.at, len(self.leaves), len(self._numbers)
        self._operands(tokens, 1)
        if code == op.TIMES and tokens[1] == NUMBER:
            return [weight * self._numbers.pop()]
        right = len(tokens)
        self._operands(tokens, 1)
        if tokens[right] == NUMBER and self._numbers[-1] and self._rereading > 0:
            factor = self._numbers[-1]
            self._rereading -= cursor.at - at
            cursor.at = at
            del self.leaves[leaves:], self._numbers[numbers:]
            return [None, weight * factor if code == op.TIMES else weight / factor]
        self._add_shape(target, tokens, weight)
        return []

    def _operands(self, tokens: list[Token], wanted: int) -> None:
        node = self._cursor.node
        while wanted:
            letter, value = node()
            wanted -= 1
            if letter == "v":
                tokens.append(LEAF)
                self._leaf(value)
            elif letter == "n":
                tokens.append(NUMBER)
                self._numbers.append(value)
            else:
                wanted += self._operator(tokens, value)

    def _operator(self, tokens: list[Token], code: int) -> int:
        """Append it, and return the count of its operands."""
        if code in OPERANDS:
            tokens.append(code)
            return OPERANDS[code]
        if code in op.LISTS:
            tokens.append((code, count := self._count(0)))
            return count
        if code in op.REFUSED:
            raise Unsupported(f'the operator "{op.REFUSED[code]}", which is not smooth')
        raise ValueError(f"there is no operator {code}")

    def _count(self, promised: int) -> int:
        count = self._cursor.count()
        if count < 1:
            raise ValueError(f"a list cannot have {count} operands")
        if count + promised > self._cursor.end - self._cursor.at:
            raise IndexError
        return count

    def _leaf(self, index: int) -> None:
        if not 0 <= index < self._readable:
            raise ValueError(f"there is no variable {index}")
        self.leaves.append(index)

    def _add_shape(self, target: int, tokens: list[Token], weight: float) -> None:
        self._add(target, self._shapes.setdefault(tuple(tokens), len(self._shapes)), weight)

    def _add(self, target: int, shape: int, weight: float) -> None:
        self._targets.append(target)
        self._shape.append(shape)
        self._weights.append(weight)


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
