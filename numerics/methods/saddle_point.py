"""Wierzbicki's primal-dual algorithms A1 to A6, which seek the saddle point min_y max_v φ(y, v).

"A primal-dual large scale optimization method based on augmented Lagrange functions and interaction
shift prediction", section 1. All six take the same step: *predict* the constraint violation φ_v
that a step in y would leave, *compensate* for it by changing the multipliers v, and only then move
y. They differ in whether A_y = φ_yy and A_v = φ_vy A_y⁻¹ φ_yv - φ_vv are computed, or learnt by
quasi-Newton (*variable metric*) updates.

Here y also has bounds, and φ_v has lower and upper limits, so v may belong to inequalities.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.methods.cone import projected
from coopt.numerics.nlp.measures import largest
from coopt.records import comparable, record

# (6b): skip an SR1 update if the cosine between its correction and the step is below this.
MIN_COSINE = 1e-6
# Skip an SR1 update whose correction is below this fraction of the gradient change: it is rounding.
ROUNDING = 1e-10
# Raise every eigenvalue to at least this fraction of the largest.
MIN_SHARE = 1e-10
# The line search ends when the slope is down to this fraction of its first value, or after this
# many trials.
SLOPE_FRACTION, MAX_TRIALS = 0.5, 15
# If no step can reduce a violation, the damping limits the change of v to about ‖v‖∞ +
# SHIFT·max(penalty, MIN_PENALTY).
SHIFT, MIN_PENALTY = 3.0, 10.0
# No step is longer than this fraction of max(1, |y|), since a metric learns one step at a time.
STEP_CAP = 0.5


@comparable
class Algorithm:
    learns_y: bool = False  # A_y is a quasi-Newton estimate, not the exact Hessian
    learns_v: bool = False  # A_v is a quasi-Newton estimate, not computed from φ_vy
    warms_up: bool = False  # v is fixed for the first N iterations, while A_y is learnt (11)
    linearises: bool = False  # the prediction is linearised, and there is no line search


ALGORITHMS = {
    "A1": Algorithm(linearises=True),  # (3)
    "A2": Algorithm(),  # (4)
    "A3": Algorithm(learns_y=True, learns_v=True),  # (10)
    "A4": Algorithm(learns_y=True, learns_v=True, warms_up=True),  # (11)
    "A5": Algorithm(learns_y=True),  # (12)
    "A6": Algorithm(learns_y=True, warms_up=True),  # (11), then (12)
}


class Metric:
    """A symmetric rank-one (SR1) estimate of a matrix A, from steps s and changes r = A·s.

    The paper's (6a) updates V = A⁻¹. SR1 is self-dual, so with s and r exchanged it updates A
    itself, to which the known Hessian of a penalty term can then be added.
    """

    def __init__(self, order: int, diagonal: float = 1.0) -> None:
        self.matrix, self.skipped = diagonal * np.eye(order), 0

    def update(self, step: Floats, change: Floats, uncertainty: float = 0.0) -> None:
        """`uncertainty` bounds the error of `change`. A correction within it is ignored."""
        correction = change - self.matrix @ step
        size, product = np.linalg.norm(correction), correction @ step
        if not size > uncertainty + ROUNDING * np.linalg.norm(change):
            return
        if abs(product) > MIN_COSINE * size * np.linalg.norm(step):
            self.matrix = self.matrix + np.outer(correction, correction / product)
        else:
            self.skipped += 1


def positive(matrix: Floats, least: float, power: int = 1) -> Floats:
    """A power of the positive definite matrix whose eigenvalues are max(|eigenvalue|, `least`)."""
    values, vectors = np.linalg.eigh(matrix)
    sizes = np.abs(values)
    sizes = np.maximum(sizes, max(least, MIN_SHARE * sizes.max(initial=0.0)))
    return np.asarray((vectors * sizes**power) @ vectors.T)


def damping(violation: float, v: Floats, penalty: float) -> float:
    """Dual regularisation, added to A_v so that v stays bounded if no step reduces the violation.

    It is proportional to the `violation`, so the final steps are undamped.
    """
    return violation / (SHIFT * max(penalty, MIN_PENALTY) + largest(v))


class Function(Protocol):
    """φ near an iterate y. A `move` is a change of y."""

    def gradient(self, move: Floats, v: Floats) -> Floats:
        """φ_y."""
        ...

    def violation(self, move: Floats, v: Floats) -> Floats:
        """φ_v."""
        ...

    def mixed(self, move: Floats, v: Floats) -> tuple[Floats, Floats]:
        """φ_vy and φ_vv. A3 and A4 never call this."""
        ...


@record
class Limits:
    lower: Floats
    upper: Floats

    def of_steps(self, y: Floats, share: float = 1.0) -> "Limits":
        """The limits on a step from `y` that covers at most `share` of the way to a bound."""
        cap = STEP_CAP * np.maximum(1.0, np.abs(y))
        below, above = share * (self.lower - y), share * (self.upper - y)
        return Limits(np.maximum(below, -cap), np.minimum(above, cap))


@record
class Step:
    v: Floats  # v^(i+1)
    direction: Floats  # d_y
    held: Floats  # the multipliers of the step's bounds, zero where inactive
    compensated: Floats  # r_v of (9b): the fall in the predicted violation from v^i to v^(i+1)


@record
class Iterate:
    """The multipliers, matrices and limits from which one step is computed."""

    v: Floats
    inverse: Floats  # V_y, positive definite
    box: Limits  # of the step in y
    limits: Limits  # of φ_v
    learnt: Floats | None  # A_v, if it is a variable metric
    damping: float  # added to A_v, so that v stays bounded where the constraints are infeasible

    def step(self, phi: Function, *, compensating: bool) -> Step:
        """The step (10c), (10d). With other matrices it is also (4a) to (4d), and (12c), (12d)."""
        first, held = self._direction(phi, self.v)
        if not (compensating and len(self.v)):
            return Step(self.v, first, held, np.zeros_like(self.v))
        predicted = phi.violation(first, self.v)
        change, expected = self._compensation(phi, first, held, predicted)
        steps = []

        def slope(length: float) -> float:
            """Minus the slope of the dual function min_y φ(y, v) along `change`."""
            v = self.v + length * change
            direction, held = self._direction(phi, v)
            steps.append(Step(v, direction, held, predicted - phi.violation(direction, v)))
            return float(change @ steps[-1].compensated - expected)

        search_on_slope(slope, -expected)
        return steps[-1]

    def _direction(self, phi: Function, v: Floats) -> tuple[Floats, Floats]:
        """(7), d = -V_y·φ_y, within the box."""
        box, still = self.box, np.zeros(len(self.inverse))
        free = -self.inverse @ phi.gradient(still, v)
        held = projected(self.inverse, free, box.lower, box.upper, free - self._inside(free))
        direction = np.where(held > 0, box.upper, box.lower)
        return np.where(held != 0, direction, self._inside(free - self.inverse @ held)), held

    def _inside(self, move: Floats) -> Floats:
        return np.clip(move, self.box.lower, self.box.upper)

    def _compensation(
        self, phi: Function, move: Floats, held: Floats, predicted: Floats
    ) -> tuple[Floats, float]:
        """(8), Δv = A_v⁻¹·b_v, projected onto the cone, and the dual's initial slope along it."""
        now, values, lower, upper = self.v, predicted, self.limits.lower, self.limits.upper
        if self.learnt is not None:
            matrix = positive(self.learnt, 0.0)
        else:  # treat the bounds as constraints too, since Δv decides which of them are active
            vy, vv = phi.mixed(move, self.v)
            rows = np.concatenate([vy, np.eye(len(move))])
            matrix = rows @ self.inverse @ rows.T
            matrix[: len(vv), : len(vv)] -= vv
            now, values = np.append(now, held), np.append(values, move)
            lower, upper = np.append(lower, self.box.lower), np.append(upper, self.box.upper)
        own = np.arange(len(self.v))
        matrix[own, own] += self.damping + MIN_SHARE * np.maximum(matrix[own, own], ROUNDING)
        change = projected(matrix, values + matrix @ now, lower, upper, now) - now
        return change[own], float(change[own] @ (matrix @ change)[own])


def search_on_slope(slope: Callable[[float], float], first: float) -> float:
    """Line search in (0, 1] on a convex function, by regula falsi and bisection on its slope.

    `first` is the slope at 0, which is negative. The length returned is the last one passed to
    `slope`.
    """
    length, low, high = 1.0, (0.0, first), (1.0, slope(1.0))
    if not high[1] > -SLOPE_FRACTION * first > 0:
        return length
    for trial in range(MAX_TRIALS):
        share = 0.5 if trial % 2 else low[1] / (low[1] - high[1])  # bisection gets past a kink
        length = low[0] + share * (high[0] - low[0])
        if abs(found := slope(length)) <= -SLOPE_FRACTION * first:
            break
        low, high = ((length, found), high) if found < 0 else (low, (length, found))
    return length
