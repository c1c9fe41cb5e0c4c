"""Each discipline's estimate of the Hessian of its own Lagrangian, by damped BFGS.

Only the sum of the disciplines' Hessians need be positive along the constraints, so one discipline
may well see negative curvature. Damping then lowers its matrix along the step, and keeps it
positive definite.
"""

from functools import cache

import numpy as np

from coopt.numerics.linalg.pivoted import triangle
from coopt.numerics.linalg.sparse import Floats, Pattern, Sparse
from coopt.numerics.nlp.model import Hessian
from coopt.records import record

# Above this many variables the matrix has limited memory.
MAX_DENSE = 400
# The steps that a limited-memory matrix keeps.
MEMORY = 12
# Powell's damping: an update leaves at least this fraction of the curvature along its step.
MIN_SHARE = 0.2
# Self-scaling: the first update scales the whole matrix up to the curvature that it measured.
# Later ones scale it down, to no less than this fraction.
MAX_SHRINKAGE = 0.1
# The indefinite variant takes SR1 updates for this many of the last steps.
FITTED = 6
# It skips an update whose correction is nearer than this cosine to a right angle with the step.
MIN_COSINE = 1e-2
# It is offered while its error in the last change of gradient is below this fraction of BFGS's.
TRUSTED_MISS = 0.8
# Keeps the matrix positive definite in floating point, relative to its own diagonal.
RIDGE = 1e-14


@record
class BfgsState:
    """What a checkpoint holds of either matrix."""

    matrix: Floats  # the dense matrix, or with limited memory its first diagonal, as a column
    pairs: tuple[tuple[Floats, ...], ...]  # the last steps, each with its change of gradient
    trusted: bool = False  # whether the indefinite variant is offered

    SCHEMA = "Bfgs: matrix pairs trusted"


def quasi_newton(diagonal: Floats) -> "DenseBfgs | LimitedBfgs":
    """A matrix that starts as `diagonal`, a column."""
    return DenseBfgs(diagonal) if len(diagonal) <= MAX_DENSE else LimitedBfgs(diagonal)


@cache
def _dense_pattern(order: int) -> Pattern:
    return Pattern((order, order), *triangle(order))


@cache
def diagonal_pattern(order: int) -> Pattern:
    return Pattern((order, order), np.arange(order), np.arange(order))


def dense_hessian(matrix: Floats) -> Hessian:
    pattern = _dense_pattern(len(matrix))
    return Hessian(Sparse(pattern, matrix[pattern.rows, pattern.columns][:, None]))


def _damped(change: Floats, product: Floats, seen: float, expected: float) -> tuple[Floats, float]:
    """Powell's mix of the gradient's `change` y and `product` B·s, with its curvature sᵀy."""
    if seen <= 0:
        return MIN_SHARE * product, MIN_SHARE * expected
    if seen >= MIN_SHARE * expected:
        return change, seen
    mix = (1 - MIN_SHARE) * expected / (expected - seen)
    return mix * change + (1 - mix) * product, MIN_SHARE * expected


class DenseBfgs:
    """It also offers a variant: its own matrix with SR1 updates for the last steps. That may be
    indefinite, as the true Hessian may, and is offered while it predicts the gradient better."""

    def __init__(self, diagonal: Floats) -> None:
        self._matrix = self._fitted = np.diag(diagonal[:, 0])
        self._pairs: tuple[tuple[Floats, ...], ...] = ()
        self._trusted = False

    def update(self, step: Floats, change: Floats) -> None:
        """Learn that the gradient changed by `change` over `step`."""
        matrix = self._matrix
        product = matrix @ step
        seen, expected = float(np.vdot(step, change)), float(np.vdot(step, product))
        if not expected > 0:
            return
        misses = np.linalg.norm(change - self._fitted @ step), np.linalg.norm(change - product)
        self._trusted = bool(misses[0] < TRUSTED_MISS * misses[1])
        if 0 < seen < expected if self._pairs else seen > expected:
            factor = max(seen / expected, MAX_SHRINKAGE)
            matrix, product, expected = factor * matrix, factor * product, factor * expected
        self._pairs = (*self._pairs, (step, change))[-min(len(step), FITTED) :]
        change, seen = _damped(change, product, seen, expected)
        ridge = np.diag(RIDGE * matrix.diagonal())
        self._matrix = matrix - product * product.T / expected + change * change.T / seen + ridge
        self._fit()

    def hessian(self, allow_indefinite: bool = False) -> Hessian:
        return dense_hessian(self._fitted if allow_indefinite and self._trusted else self._matrix)

    def snapshot(self) -> BfgsState:
        return BfgsState(self._matrix, self._pairs, self._trusted)

    def restore(self, state: BfgsState) -> None:
        self._matrix, self._pairs, self._trusted = state.matrix, state.pairs, state.trusted
        self._fit()

    def _fit(self) -> None:
        fitted = self._matrix.copy()
        for step, change in self._pairs:
            miss = change - fitted @ step
            along = np.vdot(miss, step)
            if abs(along) > MIN_COSINE * np.linalg.norm(miss) * np.linalg.norm(step):
                fitted += miss * miss.T / along
        self._fitted = fitted


class LimitedBfgs:
    """γ·diagonal, unrolled through the last steps (Nocedal and Wright, Numerical Optimization,
    section 7.2). Terms that are not yet known are zero, so the pattern never changes."""

    def __init__(self, diagonal: Floats) -> None:
        self._diagonal = diagonal
        self._pairs: tuple[tuple[Floats, ...], ...] = ()
        self._unroll()

    def update(self, step: Floats, change: Floats) -> None:
        product = self._hessian.times(step)
        seen, expected = float(np.vdot(step, change)), float(np.vdot(step, product))
        if not expected > 0:
            return
        if self._pairs or seen <= 0:  # the first step sets the scale, so it is not damped
            change, seen = _damped(change, product, seen, expected)
        self._pairs = (*self._pairs[1 - MEMORY :], (step, change))
        self._unroll()

    def hessian(self, allow_indefinite: bool = False) -> Hessian:
        return self._hessian

    def snapshot(self) -> BfgsState:
        return BfgsState(self._diagonal, self._pairs)

    def restore(self, state: BfgsState) -> None:
        self._pairs, self._diagonal = state.pairs, state.matrix
        self._unroll()

    def _unroll(self) -> None:
        diagonal = self._diagonal
        if self._pairs:
            step, change = self._pairs[-1]
            diagonal = diagonal * np.vdot(step, change) / np.vdot(step, diagonal * step)
        self._hessian = Hessian(
            Sparse(diagonal_pattern(len(diagonal)), diagonal),
            columns := np.zeros((2 * MEMORY, *diagonal.shape)),
            np.tile([1.0, -1.0], MEMORY),
        )
        for k, (step, change) in enumerate(self._pairs):
            product = self._hessian.times(step)
            if (expected := np.vdot(step, product)) > 0:
                columns[2 * k] = change / np.sqrt(np.vdot(step, change))
                columns[2 * k + 1] = product / np.sqrt(expected)
