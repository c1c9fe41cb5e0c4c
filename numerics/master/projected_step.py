"""Projected long steps: go past the fraction-to-the-boundary length, and clip what blocks it.

Among many scenarios some variable always meets its bound early, and the fraction-to-the-boundary
rule would stop all the others with it. A long step clips just those variables inside their bounds.
That leaves their rows unmet, so the filter judges it like any trial point, and the ordinary line
search follows if it is rejected. The bounds' multipliers take a long step in the same way.
"""

from coopt.numerics import tuning
from coopt.numerics.master.line_search import SearchStart
from coopt.numerics.master.newton_steps import NewtonSteps
from coopt.numerics.nlp import messages as m

# A long step is at most this many times the ordinary one. Longer ones let multipliers explode.
MAX_STRETCH = 4.0
# Its length is 1/(1 + CROWDING · the mean overshoot of a full step, in gaps). So a problem with
# few bounds takes no long steps.
CROWDING = 30.0
# The same for the bounds' multipliers.
DUAL_CROWDING = 100.0
# Clipping leaves at least this fraction of each gap, and of each bound's multiplier.
KEPT = 0.25
# Try no long step that gains less than this factor.
MIN_STRETCH = 1.1


class ProjectedSteps(NewtonSteps):
    def correct(self, length: float) -> float | None:
        return None if self._refactored else super().correct(length)

    def accept(self, length: float) -> bool:
        # If one worker has no derivatives at the new point, the others have factored there already,
        # and the factors that a second-order correction needs are gone.
        self._refactored = True
        return super().accept(length)

    def _walk(self, start: SearchStart) -> bool:
        self._refactored = False
        step_info = self._step_info
        length = self._stretched(step_info.primal, CROWDING * step_info.overshoot)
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
        """The long step's length. `inside` is the fraction-to-the-boundary length."""
        if not (overshoot and tuning.on.projected_steps):
            return inside
        length = min(MAX_STRETCH * inside, 1 / (1 + overshoot / self.errors.pairs))
        return length if length > MIN_STRETCH * inside else inside
