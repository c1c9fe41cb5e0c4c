"""Feasibility restoration (Wächter and Biegler, section 3.3), by damped least squares.

They minimise the ℓ1 norm of the residuals. That norm has a false minimum in their own example of a
problem on which interior methods fail, and the sum of squares has none.
"""

import math
from collections.abc import Generator

from coopt.numerics.master.barrier import Barrier
from coopt.numerics.master.interior import InteriorSteps, posed
from coopt.numerics.master.line_search import FilterEntry, LineSearch
from coopt.numerics.master.steps import Ending, Iteration, Steps, iteration_of
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.bounds import pushed_inside
from coopt.numerics.nlp.formulations import LeastSquares
from coopt.numerics.nlp.measures import Merit
from coopt.numerics.nlp.termination import ACCEPTABLE, Termination, optimality

# κ_resto: restoration ends when the infeasibility has fallen to this fraction.
RESTORED = 0.9
# The squares are weighted so that the worst row's multiplier starts at this value.
FIRST_MULTIPLIER = 100.0
# Below this gradient, over the worst row's multiplier, the infeasibility is at a stationary point.
STATIONARY = 1e-7
# The same, where no further step can be taken.
STATIONARY_AT_A_STALL = 1e-3
# Give up after this many steps in a row that gain less than the rows' noise, or than this share.
MAX_STEPS_WITHIN_NOISE, MIN_FALL = 10, 1e-9
# A stationary point with an eigenvalue below minus this, scaled, is not a minimum.
NEGATIVE_CURVATURE = 1.0
# The damping falls to this fraction after a full step.
DAMPING_DECAY = 0.25


def restore(steps: Steps) -> Generator[Iteration, None, Ending | None]:
    """Lower the infeasibility until the filter of `steps` accepts a point. None if it does."""
    entry = steps.level(steps.merit)
    steps.search.exclude(entry)
    inner, least, flattest, within_noise = RestorationSteps(steps), math.inf, math.inf, 0
    if not inner.linearise():
        return Ending.STALLED
    while True:
        advanced = inner.advance()
        merit, errors = inner.merit, inner.errors
        level = steps.level(merit)
        feasible = steps.termination.feasible(errors)
        if feasible:
            steps.search.reset()
        if feasible or (
            level.infeasibility <= RESTORED * entry.infeasibility and steps.search.passes(level)
        ):
            steps.leave_restoration(inner.unknowns)
            return None
        yield iteration_of(inner, restoring=True)
        slope = optimality(errors) / (inner.weight * merit.worst)
        if errors.runaway:
            return Ending.RUNAWAY
        within_noise += 1
        norm = merit.squares**0.5
        fallen = norm < (1 - MIN_FALL) * least - errors.row_noise
        if fallen or (slope < flattest / 2 and not errors.row_noise):
            least, flattest, within_noise = min(least, norm), slope, 0
        if within_noise >= MAX_STEPS_WITHIN_NOISE:
            slope = min(slope, flattest)  # the steps since then have only stirred the noise
        noisy = within_noise >= MAX_STEPS_WITHIN_NOISE and slope <= STATIONARY_AT_A_STALL
        if slope <= STATIONARY or noisy or not advanced:
            minimum = slope <= STATIONARY_AT_A_STALL and not inner.has_negative_curvature()
            far = not steps.termination.feasible(errors, ACCEPTABLE)
            return Ending.INFEASIBLE if minimum and far else Ending.STALLED


class RestorationSteps(InteriorSteps):
    """Levenberg-Marquardt steps inside the bounds, from the iterate of `outer`."""

    constrained = False

    def __init__(self, outer: Steps) -> None:
        region, push, worst = outer.region, outer.restoration_push, outer.merit.worst
        weight = self.weight = FIRST_MULTIPLIER / worst
        barrier = max(outer.barrier_value, 0.1 * worst)
        variables = pushed_inside(outer.variables, region.lower, region.upper, push)
        merit, links = posed(
            outer.assembler,
            lambda at: m.PoseRestoration(variables[at.shared, 0], barrier, weight, push),
        )
        unknowns = LeastSquares(region, weight)
        unknowns.begin(variables, links, barrier, unknowns.slack_push)
        termination = Termination(STATIONARY * min(1.0, worst))
        super().__init__(outer.assembler, unknowns, merit, Barrier(barrier), termination)
        self.search = LineSearch(self.merit.infeasibility, restoring=True)
        self.damping = barrier**0.5  # in place of their proximity term

    def level(self, merit: Merit) -> FilterEntry:
        objective = 0.5 * self.weight * merit.squares
        return FilterEntry(0.0, objective + self.barrier.value * merit.barrier)

    def has_negative_curvature(self) -> bool:
        return self.system.is_nonconvex(self.barrier.value, max(self.damping, NEGATIVE_CURVATURE))

    def _needs_restoration(self) -> bool:
        return False

    def _damp(self, taken: float) -> None:
        self.damping *= DAMPING_DECAY if taken >= 1 else 1 / taken
