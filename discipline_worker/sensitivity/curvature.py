"""The Hessian of a discipline's Lagrangian by differences, for one that has none of its own.

With an exact Jacobian it takes two of those for each input. Without, it takes n·(n + 1) runs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from coopt.discipline_worker.derivatives.digits import Digits
from coopt.discipline_worker.derivatives.steps import IRREGULAR, LONGEST
from coopt.discipline_worker.evaluator import FailedEvaluation
from coopt.discipline_worker.sensitivity.parameters import NoDerivative
from coopt.discipline_worker.sensitivity.plain import Plain, along
from coopt.discipline_worker.sensitivity.quotient import Line, Quotient, relative_noise, sampled
from coopt.numerics.linalg.sparse import Floats

# The most inputs for second differences of values, which then take 2,550 runs.
MAX_INPUTS = 50
# A step is taken again if it bends the Lagrangian this many times as much as it was meant to.
OVERBENT = 100.0


def differenced_hessian(plain: Plain) -> Floats:
    """Dense, by the inputs in the merged units, and zero for fixed ones."""
    site = plain.site
    hessian = np.zeros((len(site.point), len(site.point)))
    if not site.rows.any():
        for column in site.box.free:
            hessian[column] = _of_gradients(plain, column)
        hessian = (hessian + hessian.T) / 2
    elif len(site.box.free) > MAX_INPUTS:
        raise NoDerivative(
            f"{_name(plain)}: with more than {MAX_INPUTS} variables, its Hessian would take "
            "thousands of runs: give it a jacobian or a hessian, or trace it"
        )
    else:
        _of_values(plain, hessian)
    return np.asarray(hessian / plain.factor / plain.factor[:, None])


def _of_gradients(plain: Plain, column: int) -> Floats:
    site, weights = plain.site, plain.outputs.weights

    def gradient(point: Floats) -> Floats:
        exact = plain.evaluator.site(point, Digits.unseen(len(weights))).exact
        terms = exact.values * weights[exact.rows]
        return np.bincount(exact.columns, terms, len(point)).astype(np.float64)

    def run(offsets: Sequence[float]) -> Iterator[Floats | None]:
        for offset in offsets:
            try:
                yield gradient(site.moved(offset * (np.arange(len(site.point)) == column)))
            except FailedEvaluation:
                yield None

    line = replace(along(site, column), run=run)
    step = _share(plain, 1 / 3) * line.length
    return _sampled(plain, line, gradient(site.point), step).slope() * site.box.movable


def _of_values(plain: Plain, hessian: Floats) -> None:
    site, weights = plain.site, plain.outputs.weights
    axes = {int(column): _axis(plain, column) for column in site.box.free}
    for column, axis in axes.items():
        hessian[column, column] = weights @ axis.curvature()
    corners = [(pair, side) for pair in combinations(axes, 2) for side in (0, 1)]

    def corner(pair: tuple[int, int], side: int) -> Floats:
        move = np.zeros(len(site.point))
        move[list(pair)] = [axes[column].offsets[side] for column in pair]
        return site.moved(move)

    answers = site.runs.probe(corner(*each) for each in corners)
    for ((i, j), side), values in zip(corners, answers, strict=True):
        if values is None:
            raise _no_answer(plain)
        twist = values - site.values - axes[i].changes[side] - axes[j].changes[side]
        mixed = weights @ twist / (axes[i].offsets[side] * axes[j].offsets[side])
        hessian[[i, j], [j, i]] += mixed / 2


def _axis(plain: Plain, column: int) -> Quotient:
    """An input's magnitude may be far above its span, as that of a rate which started at 0."""
    outputs, line, share = plain.outputs, along(plain.site, column), _share(plain, 1 / 4)
    if min(-line.room[0], line.room[1]) < share * line.length:
        share = _share(plain, 1 / 3)  # a one-sided formula leaves out a lower order
    found = _sampled(plain, line, outputs.values, share * line.length)
    prices = np.abs(outputs.weights)
    bend, size = prices @ np.abs(found.curvature()) * line.length**2, prices @ outputs.size
    value = abs((plain.site.point - plain.site.box.origin)[column])
    if bend > OVERBENT * size:
        length = max(line.length * (size / bend) ** 0.5, value, share * line.length)
        if length < line.length / 2:
            return _sampled(plain, line, outputs.values, share * length)
    return found


def _share(plain: Plain, power: float) -> float:
    """The relative step that balances the noise against what the formula leaves out."""
    return float(IRREGULAR * min(2 * relative_noise(plain.outputs) ** power, LONGEST))


def _sampled(plain: Plain, line: Line, values: Floats, step: float) -> Quotient:
    found = sampled(line, values, step)
    if found is None or len(found.offsets) < 2:
        raise _no_answer(plain)
    return found


def _no_answer(plain: Plain) -> NoDerivative:
    return NoDerivative(
        f"{_name(plain)}: no answer beside the optimum, where its Hessian needs one"
    )


def _name(plain: Plain) -> str:
    return plain.evaluator.disciplines[0].name
