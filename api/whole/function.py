"""The function of a block: its terms, evaluated with CasADi, all those of one shape at once."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from coopt.adapters.digests import digest
from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.whole.operators import LEAF, NAMES, NUMBER, Shape, operands_of

CONSTANTS = "constants"  # the parameter that holds the numbers in which like blocks differ


@dataclass(frozen=True)
class Form:
    """A block without its numbers. Its values are its inputs, defined variables and outputs."""

    inputs: tuple[int, ...]  # the size of each
    defined: int
    outputs: tuple[int, ...]  # the objective is last
    runs: tuple[tuple[Shape, int], ...] = field(repr=False)  # terms of one shape, and their count
    targets: bytes = field(repr=False)  # `Indices`, as bytes so that a form can be a key
    leaves: bytes = field(repr=False)


@dataclass(frozen=True, eq=False)
class BlockFunction:
    """It takes symbols or numbers. Being plain data, equal ones are traced once and batched."""

    form: Form
    constants: Floats = field(repr=False)  # the terms' weights, their numbers, and the offset
    varying: Indices = field(repr=False)  # the constants that the parameter replaces

    is_generated = True

    def __call__(self, inputs: dict[str, Any]) -> dict[str, Any]:
        import casadi

        form = self.form
        given = [inputs[input_name(k)] for k in range(len(form.inputs))]
        kind = casadi.SX if any(isinstance(v, casadi.SX) for v in inputs.values()) else casadi.DM
        constants = kind(casadi.DM(self.constants))
        if len(self.varying):
            constants[self.varying.tolist()] = kind(inputs[CONSTANTS])
        values = casadi.vertcat(*map(kind, given), kind.zeros(form.defined + sum(form.outputs)))
        targets, leaves = (np.frombuffer(raw, np.int64) for raw in (form.targets, form.leaves))
        term, leaf, number = 0, 0, len(targets)
        for shape, count in form.runs:
            wide, numbers = shape.count(LEAF), shape.count(NUMBER)
            read = leaves[leaf : leaf + count * wide].reshape(count, wide).T.tolist()
            end = number + count * numbers
            terms = constants[term : term + count] * _evaluated(
                shape,
                [values[column] for column in read],
                [constants[number + k : end : numbers] for k in range(numbers)],
            )
            sums, rows = np.unique(targets[term : term + count], return_inverse=True)
            adding = casadi.Sparsity(len(sums), count, list(range(count + 1)), rows.tolist())
            values[sums.tolist()] += casadi.mtimes(kind(adding, 1), casadi.densify(terms))
            term, leaf, number = term + count, leaf + count * wide, end
        values[-1] += constants[-1]
        ends = accumulate(form.outputs, initial=sum(form.inputs) + form.defined)
        values = values if kind is casadi.SX else values.full().ravel()
        return {output_name(k): values[first:end] for k, (first, end) in enumerate(pairwise(ends))}

    def fingerprint(self) -> dict[str, str]:
        return {"model": self._digest}

    @functools.cached_property
    def _digest(self) -> str:
        form = self.form
        arrays = [np.frombuffer(raw, np.int64) for raw in (form.targets, form.leaves)]
        sizes = repr((form.inputs, form.defined, form.outputs, form.runs))
        return digest(sizes, *arrays, self.constants, self.varying)


def input_name(place: int) -> str:
    return f"input {place}"


def output_name(place: int) -> str:
    return f"output {place}"


def _evaluated(shape: Shape, leaves: list[Any], numbers: list[Any]) -> Any:
    stack = []
    for token in reversed(shape):
        if token in (LEAF, NUMBER):
            stack.append((leaves if token == LEAF else numbers).pop())
            continue
        operands = [stack.pop() for _ in range(operands_of(token))]
        if isinstance(token, tuple):
            stack.append(functools.reduce(_operations()[token[0]], operands))
        else:
            stack.append(_operations()[token](*operands))
    return stack.pop() if shape else 1


@functools.cache
def _operations() -> dict[int, Callable[..., Any]]:
    import casadi

    own: dict[str, Callable[..., Any]] = {
        "negate": operator.neg,
        "less": lambda a, b: casadi.fmax(a - b, 0),
        "div": lambda a, b: casadi.sign(a / b) * casadi.floor(casadi.fabs(a / b)),
        "logistic": lambda a: 0.5 + 0.5 * casadi.tanh(a / 2),
        "signpow": lambda a, b: casadi.sign(a) * casadi.fabs(a) ** b,
    }
    return {code: own.get(name) or getattr(casadi, name) for code, name in NAMES.items()}
