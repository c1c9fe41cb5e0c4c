"""Makes a nearly feasible point feasible, at one run of each discipline for a step.

Each step is the shortest that meets the linearised rows, a little inside their limits: the
Gauss-Newton method, or Broyden's where a Jacobian would cost runs (numerics/worker/projection.py).
"""

from collections.abc import Iterator

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.qp_solver import MIN_PENALTY, Point, QpSettings, QpSolver
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.assembler import Assembler
from coopt.numerics.nlp.measures import residual_merit, total
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.qp import STEP_CAP, excess, narrowed, stepped
from coopt.numerics.nlp.termination import NOISY_ROWS, Termination

# A step aims inside the limits by this share of the violation, which covers its own error.
MARGIN = 0.1
QP_TOLERANCE = 1e-9
# A step that fails, or raises the violation, is cut to this share, at most this many times.
SHORTENING, MAX_CUTS = 0.3, 2
# For an estimate of the steps, a larger violation counts as this: most of it is linear. One
# beyond the second figure takes a further step.
FAR, VERY_FAR = 0.3, 30.0
# And Broyden's first step leaves at most this share of it.
FIRST_RATE = 0.1
# Broyden's steps get these to spare. Beside a Jacobian they cost little, and one short loses all.
SPARE = 2


def steps_needed(violation: float, tolerance: float, secant: bool) -> int:
    """An estimate. Newton's steps square the violation, and Broyden's divide it by ever more."""
    steps, left = int(violation > VERY_FAR), min(violation, FAR)
    rate = min(left, FIRST_RATE)
    while left > tolerance:
        steps, left, rate = steps + 1, left * (rate if secant else left), rate / 2
    return steps + SPARE * secant


class Projection:
    """The workers have set their method aside, and stand at one of its iterates.

    A point's `worst` violation is what each row's own noise does not explain. That of the links is
    taken to be the largest `noise` of any row.
    """

    def __init__(
        self, assembler: Assembler, region: Region, tolerance: float, noise: float
    ) -> None:
        self._assembler, self._region, self._noise = assembler, region, noise
        self._termination = Termination(tolerance)

    def points(self, variables: Floats, length: float, has_step: bool) -> Iterator[Point]:
        """Ever less infeasible points. The first is the iterate of these `variables`, or with a
        `length` the point that seems nearest to that share of the method's next step. Unless
        the method `has_step` ready, an SQP step stands in for it."""
        here = self._attempt(variables, np.zeros_like(variables), 0.0, False)
        if here and length:
            here = self._next(here, length, descend=not has_step)
        while here is not None:
            yield here
            here = self._next(here, 0.0)

    def _next(self, here: Point, length: float, descend: bool = False) -> Point | None:
        assembler, worst = self._assembler, here.merit.worst
        margin = MARGIN * min(worst, 1.0)
        assembler.tell(m.AimProjection(length, margin, descend), m.Done)
        replies = assembler.tell(m.LineariseSqp(True, None), m.SqpLinearised)
        if assembler.failed([reply.failure for reply in replies]):
            return None
        # Over this magnitude the QP's multipliers are near 1, however small the violation is.
        magnitude = 1.0 if length else min(worst, 1.0)
        cap = STEP_CAP * length if descend else STEP_CAP
        qp = QpSettings(magnitude, QP_TOLERANCE, cap, MIN_PENALTY, STEP_CAP, 0.0, False)
        solver = QpSolver(assembler, narrowed(self._region, margin), self._termination, here)
        solution = solver.solve(qp)
        corrected = solver.predicted_correction(solution)
        step = corrected[0] if corrected else solution.step
        for cuts in range(MAX_CUTS + 1):
            trial = self._attempt(here.variables, step, SHORTENING**cuts, bool(corrected))
            if trial and (length or trial.merit.infeasibility < here.merit.infeasibility):
                return trial
            step, corrected = solution.step, None
        return None

    def _attempt(
        self, variables: Floats, step: Floats, length: float, corrected: bool
    ) -> Point | None:
        moved = stepped(self._region, variables, length * step, 0.0)
        answer = self._assembler.evaluate(
            lambda index_map: m.TrySqpStep(length, moved[index_map.shared, 0], corrected, 0.0)
        )
        if answer is None:
            return None
        merit, links = answer
        outside = excess(links, self._region, np.full_like(links, NOISY_ROWS * self._noise))
        return Point(total([merit, residual_merit(outside, 0.0)]), moved, links)
