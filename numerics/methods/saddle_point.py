"""Wierzbicki's algorithms A1 to A6, which seek the saddle point min_y max_v φ(y, v).

"A primal-dual large scale optimization method based on augmented Lagrange functions and
interaction shift prediction", section 1. All six take the same step. They *predict* the violation
φ_v that a step in y would leave, *compensate* it by a change of v, and only then move y. They
differ in where the two matrices come from: A_y = φ_yy, and A_v = φ_vy A_y⁻¹ φ_yv - φ_vv.

Here y lies in a box, and φ_v has limits, which make v the multipliers of inequalities.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.methods.cone import projected
from coopt.numerics.nlp.measures import largest

# (6b): an update is skipped if its correction is this near to a right angle with the step.
MIN_COSINE = 1e-6
# A correction below this share of the change is rounding: the metric is right already.
ROUNDING = 1e-10
# No eigenvalue is taken to be smaller than this share of the largest.
MIN_SHARE = 1e-10
# A search ends where this share of the first slope is left, or after so many trials.
SLOPE_LEFT, MAX_TRIALS = 0.5, 15
# Where no step can mend a violation, v moves by about its own size and this many penalties, of
# which one counts as at least the second number.
SHIFT, MIN_PENALTY = 3.0, 10.0
# A metric is learnt from one step at a time, so no step is longer than this share of max(1, |y|).
STEP_CAP = 0.5


@dataclass(frozen=True)
class Algorithm:
    learns_y: bool = False  # A_y is a variable metric, not the second derivatives
    learns_v: bool = False  # A_v is one too, and not computed from φ_vy
    warms_up: bool = False  # v is held for the first N iterations, while A_y is learnt (11)
    linearises: bool = False  # the prediction is linearised, and the step has no search


ALGORITHMS = {
    "A1": Algorithm(linearises=True),  # (3)
    "A2": Algorithm(),  # (4)
    "A3": Algorithm(learns_y=True, learns_v=True),  # (10)
    "A4": Algorithm(learns_y=True, learns_v=True, warms_up=True),  # (11)
    "A5": Algorithm(learns_y=True),  # (12)
    "A6": Algorithm(learns_y=True, warms_up=True),  # (11), then (12)
}


class Metric:
    """A symmetric matrix that is learnt from steps s and changes r = A·s.

    The rank-one formula (6a) is its own dual: with s and r exchanged it updates A = V⁻¹, to which
    what is known of a penalty can be added.
    """

    def __init__(self, order: int, diagonal: float = 1.0) -> None:
        self.matrix, self.skipped = diagonal * np.eye(order), 0

    def update(self, step: Floats, change: Floats, doubt: float = 0.0) -> None:
        """`doubt` is the error of the `change`."""
        correction = change - self.matrix @ step
        size, product = np.linalg.norm(correction), correction @ step
        if not size > doubt + ROUNDING * np.linalg.norm(change):
            return
        if abs(product) > MIN_COSINE * size * np.linalg.norm(step):
            self.matrix = self.matrix + np.outer(correction, correction / product)
        else:
            self.skipped += 1


def positive(matrix: Floats, least: float, power: int = 1) -> Floats:
    """A power of the matrix whose eigenvalues are the sizes of these, and at least `least`."""
    values, vectors = np.linalg.eigh(matrix)
    sizes = np.abs(values)
    sizes = np.maximum(sizes, max(least, MIN_SHARE * sizes.max(initial=0.0)))
    return np.asarray((vectors * sizes**power) @ vectors.T)


def damping(violation: float, v: Floats, penalty: float) -> float:
    """What is added to A_v, lest v run away where no step can mend the `violation`. It vanishes
    with that, so the last steps are whole."""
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
        """φ_vy and φ_vv. A3 and A4 never ask."""
        ...


@dataclass(frozen=True, eq=False)
class Limits:
    lower: Floats
    upper: Floats

    def of_moves(self, y: Floats, share: float = 1.0) -> "Limits":
        """Of a step from `y` that goes at most this `share` of the way to a bound."""
        cap = STEP_CAP * np.maximum(1.0, np.abs(y))
        below, above = share * (self.lower - y), share * (self.upper - y)
        return Limits(np.maximum(below, -cap), np.minimum(above, cap))


@dataclass(frozen=True, eq=False)
class Step:
    v: Floats  # v^(i+1)
    direction: Floats  # d_y
    held: Floats  # the multipliers of the bounds that stop it
    compensated: Floats  # r_v of (9b): how the predicted violation falls from v^i to v^(i+1)


@dataclass(frozen=True, eq=False)
class Iterate:
    """What one iteration knows before it steps."""

    v: Floats
    inverse: Floats  # V_y, positive definite
    box: Limits  # of the move
    limits: Limits  # of φ_v
    learnt: Floats | None  # A_v, if it is a variable metric
    damping: float  # added to A_v, lest v run away where no y meets the limits

    def step(self, phi: Function, *, compensating: bool) -> Step:
        """(10c), (10d), which are (4a) to (4d) and (12c), (12d) with other matrices."""
        first, held = self._direction(phi, self.v)
        if not (compensating and len(self.v)):
            return Step(self.v, first, held, np.zeros_like(self.v))
        predicted = phi.violation(first, self.v)
        change, expected = self._compensation(phi, first, held, predicted)
        steps = []

        def slope(length: float) -> float:
            """Of min_y φ(y, v) along the change."""
            v = self.v + length * change
            direction, held = self._direction(phi, v)
            steps.append(Step(v, direction, held, predicted - phi.violation(direction, v)))
            return float(change @ steps[-1].compensated - expected)

        searched(slope, -expected)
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
        """(8), Δv = A_v⁻¹·b_v, within the cone. With the slope that it starts up."""
        now, values, lower, upper = self.v, predicted, self.limits.lower, self.limits.upper
        if self.learnt is not None:
            matrix = positive(self.learnt, 0.0)
        else:  # the bounds count as rows, since the change decides which of them hold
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


def searched(slope: Callable[[float], float], first: float) -> float:
    """A length in (0, 1] near the least of a convex function, whose `first` slope is negative.
    It is the last that `slope` was asked for."""
    length, low, high = 1.0, (0.0, first), (1.0, slope(1.0))
    if not high[1] > -SLOPE_LEFT * first > 0:
        return length
    for trial in range(MAX_TRIALS):
        share = 0.5 if trial % 2 else low[1] / (low[1] - high[1])  # bisection gets past a kink
        length = low[0] + share * (high[0] - low[0])
        if abs(found := slope(length)) <= -SLOPE_LEFT * first:
            break
        low, high = ((length, found), high) if found < 0 else (low, (length, found))
    return length
