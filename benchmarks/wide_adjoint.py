"""The cases of `wide.py` as adjoint codes, and their peer: MDF with a coupled adjoint."""

import itertools
from contextlib import suppress

import numpy as np

from coopt import Discipline, Problem

SIZES, PRECISIONS = (100.0, 10.0, 1000.0, 1.0), (1e-3, 1e-5)  # of the objective, of an adjoint


class Products:
    """Each counts once in the tally. They are read off a complex step's Jacobian, which is free."""

    def __init__(self, case, tally):
        self.case, self.tally, self.last = case, tally, {}

    def __call__(self, code, v, weights):
        key = b"".join(np.asarray(v[k], float).tobytes() for k in code.inputs)
        if self.last.get(code.name, [None])[0] != key:
            self.last[code.name] = key, self.case.derive(code, v)
        self.tally.calls[1] += 1
        blocks = self.last[code.name][1]
        return {k: sum(np.ravel(weights[o]) @ blocks[o][k] for o in blocks) for k in code.inputs}


def with_products(cases, case, tally):
    products, plain = Products(case, tally), cases.problem(case, tally).disciplines
    return Problem(
        Discipline(
            d.name,
            d.function,
            vjp=lambda v, weights, code=code: products(code, v, weights),
            shared=d.shared,
            local=d.local,
            outputs=d.outputs,
        )
        for d, code in zip(plain, case.codes, strict=True)
    )


class CoupledAdjoint:
    """In place of the `exact` of an `Mdf`: Gauss-Seidel sweeps in reverse for each function, from
    its last design's adjoint. Anderson's columns are kept over all the functions of one design."""

    def __init__(self, mdf, precision):
        self.mdf, self.case, self.precision = mdf, mdf.case, precision
        self.products = Products(mdf.case, mdf.tally)
        self.functions = [(k, j) for k in mdf.wanted for j in range(mdf.case.sizes[k])]
        self.adjoints = np.zeros((len(self.functions), mdf.y.size))

    def __call__(self):
        columns, gradients, unit = [], [], self.mdf.unit
        for function, adjoint in zip(self.functions, self.adjoints, strict=True):
            before = None
            for _ in range(200):
                swept, gradient = self.sweep(function, adjoint)
                residual = (swept - adjoint) * unit
                if np.linalg.norm(residual) <= self.precision * np.linalg.norm(swept * unit):
                    break
                if before is not None:
                    secant = np.array([residual - before[0], adjoint * unit - before[1]])
                    columns.append(secant / np.linalg.norm(secant[0]))
                before, move = (residual, adjoint * unit), 0.7 * residual
                if columns:
                    changes, moves = np.transpose(columns[-100:], (1, 2, 0))
                    mix = np.linalg.lstsq(changes, -residual, rcond=1e-9)[0]
                    move = moves @ mix + 0.7 * (residual + changes @ mix)
                adjoint += move / unit
            gradients.append(gradient)
        return None, np.array(gradients)

    def sweep(self, function, adjoint):
        case = self.case
        weights = {k: np.zeros(size) for k, size in case.sizes.items()}
        weights |= dict(zip(case.guess, np.split(adjoint.copy(), self.mdf.cuts), strict=True))
        weights[function[0]][function[1]] += 1
        pulls = {k: np.zeros(case.sizes[k]) for k in (*case.guess, *case.design)}
        for code, v in zip(case.codes[::-1], self.mdf.read[::-1], strict=True):
            if any(weights[k].any() for k in code.outputs):
                for k, pull in self.products(code, v, weights).items():
                    (pulls if k in pulls else weights)[k] += pull
        return [np.concatenate([pulls[k] for k in names]) for names in (case.guess, case.design)]


def best_adjoint(cases, case, optimum, budget):
    """The fewest runs and products together, and the set-up that needed those."""
    found = None, None
    for mixing, precision, size, by_range in itertools.product(
        ("anderson", "aitken"), PRECISIONS, SIZES, (True, False)
    ):
        tally = cases.Tally(case, optimum, sum(found[0]) - 0.1 if found[0] else budget)
        mdf = cases.Mdf(case, tally, True, mixing, 1e-7)
        mdf.exact = CoupledAdjoint(mdf, precision)
        with suppress(cases.Stop):
            cases.slsqp(case, mdf, by_range, size)
        if tally.reached:
            unit = "range" if by_range else "magnitude"
            found = tally.reached, f"{mixing} {precision:g} f*{size:g} {unit}"
    return found
