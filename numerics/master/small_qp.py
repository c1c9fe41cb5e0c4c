"""Solves an elastic QP that one process holds whole, by Mehrotra's predictor and corrector.

    minimise  ½ zᵀHz + gᵀz + aboveᵀp + belowᵀn   subject to  Az + c = p - n,  p, n ≥ 0,  bounds on z

Each row is thus an equality, an upper limit (`below` is 0) or a lower one, under an ℓ1 penalty.
"""

from itertools import pairwise

import numpy as np

from coopt.numerics.linalg.ldl import ldl_for
from coopt.numerics.linalg.sparse import Floats, Pattern, Sparse
from coopt.numerics.master.newton_system import FALL, FIRST_REGULARISATION, RISE
from coopt.numerics.nlp.bounds import longest_step, pushed_inside
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.qp import PUSH
from coopt.records import record

MAX_ITERATIONS = 60
# Complementarity is held to this fraction of the tolerance. That costs one iteration, and keeps the
# barrier from pushing a step along a flat valley.
CLOSER = 1e-3
# The relative rounding of a residual's terms.
ROUNDING = 1e-14
# On the rows' diagonal. Without it, rounding would drive dependent equalities' multipliers apart.
ROW_REGULARISATION = 1e-10
MAX_REGULARISATION = 1e30
# A regularised step does not reach its target, so μ falls by no more than this factor, and stays
# above that fraction of the error in stationarity.
NONCONVEX_CENTRING = 0.2


@record
class SmallQp:
    hessian: Sparse  # one triangle
    gradient: Floats
    jacobian: Sparse
    constant: Floats
    above: Floats
    below: Floats
    lower: Floats  # finite
    upper: Floats


@record
class SmallSolution:
    point: Floats
    multipliers: Floats
    gap: float
    solved: bool
    met_concavity: bool  # on the way
    concave: bool  # at the end


class _System:
    """The Newton system in z and the rows' multipliers, regularised until its inertia is right."""

    def __init__(self, qp: SmallQp) -> None:
        hessian, jacobian = qp.hessian.pattern, qp.jacobian.pattern
        self._rows, size = jacobian.shape
        diagonal = np.arange(order := size + self._rows)
        rows = np.concatenate([diagonal, hessian.rows, jacobian.rows + size])
        columns = np.concatenate([diagonal, hessian.columns, jacobian.columns])
        self._ldl = ldl_for(Pattern((order, order), rows, columns))
        self._values = np.concatenate([qp.hessian.values[:, 0], qp.jacobian.values[:, 0]])
        self.shift = self.last_shift = 0.0

    def factor(self, stiffness: Floats, softness: Floats) -> bool:
        ldl, shift, loosening = self._ldl, 0.0, ROW_REGULARISATION
        while shift < MAX_REGULARISATION and loosening < 1:
            ldl.factor(np.concatenate([stiffness + shift, -softness - loosening, self._values]))
            if ldl.negative == self._rows and not ldl.singular:
                self.shift, self.last_shift = shift, shift or self.last_shift
                return True
            if ldl.negative > self._rows or loosening > 1e-8:
                shift = RISE * shift or FALL * self.last_shift or FIRST_REGULARISATION
            else:
                loosening *= 1e3
        return False

    def solve(self, rhs: Floats) -> Floats:
        return self._ldl.solve(rhs[:, None])[:, 0]


class _Iterate:
    """`gaps` are z - lower, upper - z, p and n, and `prices` their multipliers."""

    def __init__(self, qp: SmallQp) -> None:
        """On the central path, but for stationarity (Wächter and Biegler (33), (34))."""
        self.point = pushed_inside(np.zeros_like(qp.lower), qp.lower, qp.upper, PUSH)
        rows = qp.constant + qp.jacobian.times(self.point[:, None])[:, 0]
        costs = np.where(rows > 0, qp.above, qp.below)
        barrier = max(1.0, 0.1 * largest(costs * np.minimum(np.abs(rows), 1e6)))
        half = barrier / (qp.above + qp.below)
        smaller = half + half * half / (np.hypot(half, rows / 2) + np.abs(rows) / 2)
        elastic = smaller + np.maximum(rows, 0), smaller + np.maximum(-rows, 0)
        self.gaps = np.concatenate([self.point - qp.lower, qp.upper - self.point, *elastic])
        self.prices = barrier / self.gaps
        size, count = len(qp.lower), len(rows)
        ends = np.cumsum([0, size, size, count, count])
        self._parts = [slice(*pair) for pair in pairwise(ends)]
        self._qp = qp

    def parted(self, by_gap: Floats) -> list[Floats]:
        return [by_gap[part] for part in self._parts]

    def multipliers(self) -> Floats:
        """From the nearer of their two limits, or their middle, whichever rounds least."""
        _, _, over, under = self.parted(self.prices)
        return np.where(over < under, self._qp.above - over, under - self._qp.below)

    def direction(self, system: _System, residual: Floats, target: Floats) -> list[Floats]:
        """The step of (z, multipliers), of the gaps and of the prices, to these products."""
        size, change = len(self.point), target - self.gaps * self.prices
        low, high, _, _ = self.parted(change / self.gaps)
        _, _, over, under = self.parted(elastic := change / self.prices)
        step = system.solve(np.concatenate([low - high, over - under]) - residual)
        prices = np.concatenate([np.zeros(2 * size), -step[size:], step[size:]])
        gaps = elastic - self.gaps / self.prices * prices
        gaps[:size], gaps[size : 2 * size] = step[:size], -step[:size]
        prices[: 2 * size] = ((change - self.prices * gaps) / self.gaps)[: 2 * size]
        return [step, gaps, prices]

    def reach(self, gaps: Floats, prices: Floats, fraction: float) -> float:
        return longest_step(np.concatenate([gaps / self.gaps, prices / self.prices]), fraction)


def solve_small(qp: SmallQp, tolerance: float, violation: float) -> SmallSolution:
    """To that `tolerance` in stationarity and complementarity. It gives a local minimum."""
    at, system, size = _Iterate(qp), _System(qp), len(qp.lower)
    multipliers, solved = at.multipliers(), not len(at.gaps)
    sizes = [Sparse(each.pattern, np.abs(each.values)) for each in (qp.hessian, qp.jacobian)]
    for _ in range(MAX_ITERATIONS * (not solved)):
        point, weights = at.point[:, None], multipliers[:, None]
        low, high, _, _ = at.parted(at.prices)
        _, _, over, under = at.parted(at.gaps)
        slope = (qp.hessian.symmetric_times(point) + qp.jacobian.transposed_times(weights))[:, 0]
        slope += qp.gradient - low + high
        rows = qp.jacobian.times(point)[:, 0] + qp.constant - over + under
        products = at.gaps * at.prices
        if products.max() <= CLOSER * tolerance:
            terms = sizes[0].symmetric_times(abs(point)) + sizes[1].transposed_times(abs(weights))
            row_terms = sizes[1].times(abs(point))[:, 0] + over + under
            solved = bool(
                (np.abs(slope) <= tolerance + ROUNDING * (terms[:, 0] + low + high)).all()
                and (np.abs(rows) <= violation + ROUNDING * row_terms).all()
            )
        low, high, _, _ = at.parted(at.prices / at.gaps)
        _, _, over, under = at.parted(at.gaps / at.prices)
        if solved or not system.factor(low + high, over + under):
            break
        residual, mean = np.concatenate([slope, rows]), float(products.mean())
        least = 0.1 * CLOSER * tolerance
        held = min(mean, NONCONVEX_CENTRING * largest(slope))
        target = np.full_like(products, max(NONCONVEX_CENTRING * mean, held, least))
        if not system.shift:
            _, gaps, prices = at.direction(system, residual, 0 * products)
            length = at.reach(gaps, prices, 1.0)
            after = np.vdot(at.gaps + length * gaps, at.prices + length * prices) / len(gaps)
            target = max(mean * min(after / mean, 1.0) ** 3, least) - length * gaps * prices
        step, gaps, prices = at.direction(system, residual, target)
        length = at.reach(gaps, prices, min(max(0.99, 1.0 - mean), 1.0 - 1e-6))
        if not (np.isfinite(step).all() and length > 0):
            break
        at.point = at.point + length * step[:size]
        multipliers = multipliers + length * step[size:]
        at.gaps, at.prices = at.gaps + length * gaps, at.prices + length * prices
    gap = float(np.vdot(at.gaps, at.prices))
    concavity = bool(system.last_shift), bool(system.shift)
    return SmallSolution(at.point, multipliers, gap, solved, *concavity)
