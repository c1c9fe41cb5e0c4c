"""Newton steps that go past the few bounds that would hold them back.

Among many scenarios some variable always meets its bound early, and the fraction-to-the-boundary
rule would stop all the others with it. A leap is a longer step in which just those variables are
held inside. That leaves their rows unmet, so the filter judges it like any trial point, and the
ordinary line search follows if it is refused. The bounds' multipliers leap in the same way.
"""

from coopt.numerics.master.interior import longest
from coopt.numerics.master.line_search import SearchStart
from coopt.numerics.master.newton_steps import NewtonSteps
from coopt.numerics.nlp import messages as m

# A leap is at most this many times the step that stays inside. Longer ones let multipliers explode.
MAX_STRETCH = 4.0
# It is halved where a full step passes the bounds by 1/CROWDING of a gap in the mean. So a problem
# with fewer bounds than this never leaps. The second figure is for the multipliers.
CROWDING, DUAL_CROWDING = 30.0, 100.0
# The share of each gap, and of each bound's multiplier, that a leap leaves at least.
KEPT = 0.25
# A leap that gains less than this factor is not taken.
MIN_STRETCH = 1.1


class ProjectedSteps(NewtonSteps):
    def correct(self, length: float) -> float | None:
        return None if self._refactored else super().correct(length)

    def accept(self, length: float) -> bool:
        # Where a leap ends without derivatives, the workers that had them have lost their factors.
        self._refactored = True
        return super().accept(length)

    def _walk(self, start: SearchStart) -> bool:
        self._refactored = False
        step_info = self._step_info
        length = longest(
            self._stretched(step_info.primal, CROWDING * step_info.overshoot), step_info.size
        )
        if length > start.longest:
            trial = self.attempt(length, KEPT)
            if trial is not None and self.search.takes(self, start, trial, length):
                return True
        return super()._walk(start)

    def _move(self, length: float) -> m.Move:
        step_info = self._step_info
        dual = self._stretched(step_info.dual, DUAL_CROWDING * step_info.dual_overshoot)
        if length <= step_info.primal and dual <= step_info.dual:
            return super()._move(length)
        kept = KEPT if dual > step_info.dual else 0.0
        return m.Move(length, min(length, dual), dual, self.barrier.value, kept)

    def _stretched(self, inside: float, overshoot: float) -> float:
        """`inside` is the longest length that holds nothing back."""
        if not overshoot:
            return inside
        length = min(MAX_STRETCH * inside, 1 / (1 + overshoot / self.errors.pairs))
        return length if length > MIN_STRETCH * inside else inside
