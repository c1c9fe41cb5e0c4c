"""Chooses the barrier parameter μ.

It adapts to the iterates for as long as they make progress, and otherwise falls monotonely until
they do again (Nocedal, Wächter and Waltz, "Adaptive barrier update strategies for nonlinear
interior methods"). The adaptive rule reads only the last step's length, so it costs no round: the
longer that step, the smaller the next μ as a fraction of the mean complementarity.
"""

from dataclasses import dataclass, replace

from coopt.numerics import tuning
from coopt.numerics.nlp.measures import KktResiduals
from coopt.numerics.nlp.termination import optimality

# The first μ of a cold start and of a warm one.
COLD, WARM = 0.1, 1e-5
# κ_ε, κ_μ and θ_μ of Wächter and Biegler (7).
SOLVED, LINEAR, SUPERLINEAR = 10.0, 0.2, 1.5
# An iterate makes progress if its error is below this fraction of the worst of the last few.
PROGRESS = 0.9999
REMEMBERED = 8
# The centring parameter σ, which is μ over the mean complementarity, is at most this.
MAX_CENTRING = 0.3
# After a full step σ is this: on a nonlinear problem, and on a QP.
MIN_CENTRING, MIN_QP_CENTRING = 0.1, 0.01
# Near the solution σ falls further. On a nonlinear problem it stops here, or the next steps jam.
FINAL_CENTRING = 0.02
# On a nonlinear problem μ stays above this multiple of the squared error, so that it does not
# vanish far from the solution.
ERROR_FLOOR = 1e-3
# The σ that the monotone mode begins with.
FALLBACK_CENTRING = 0.8
# The adaptive rule never raises μ above this.
MAX_BARRIER = 1.0


@dataclass
class Barrier:
    """With no `min_centring` it is always in the monotone mode."""

    value: float
    min_centring: float = 0.0
    error_floor: float = 0.0
    free: bool = True  # whether it is in the adaptive mode
    errors: tuple[float, ...] = ()  # of the last iterates in that mode

    SCHEMA = "Barrier: value min_centring error_floor free errors"

    @classmethod
    def adaptive(cls, value: float) -> "Barrier":
        return cls(value, MIN_CENTRING * tuning.on.adaptive_barrier, ERROR_FLOOR)

    @classmethod
    def for_a_qp(cls, value: float) -> "Barrier":
        return cls(value, MIN_QP_CENTRING)

    def update(
        self, errors: KktResiduals, violation: float, length: float, target: float, stuck: bool
    ) -> bool:
        """Choose μ after a step of this `length`. True if the filter must be reset for it.

        `target` is the tolerance, and `stuck` says that the step was lost in rounding.
        """
        errors = replace(errors, stationarity=errors.unexplained)  # noise must not hold μ up
        before, least = self.value, target / (SOLVED + 1)
        solved = stuck or self._solved(errors, violation)
        if self.min_centring and errors.pairs:
            error, mean = max(optimality(errors), violation), errors.products / errors.pairs
            progress = len(self.errors) < REMEMBERED or error <= PROGRESS * max(self.errors)
            was_free, self.free = self.free, progress and not stuck and (self.free or solved)
            if self.free:
                self.errors = (*self.errors[1 - REMEMBERED :], error)
            if self.free or was_free:
                sigma = self._centring(length, mean) if self.free else FALLBACK_CENTRING
                if length or not self.free:
                    distance = min(max(errors.stationarity, violation), 1)
                    floor = max(least, min(before, self.error_floor * distance**2))
                    self.value = max(floor, min(sigma * mean, max(before, MAX_BARRIER)))
                return self.value != before or not self.free
        while self.value > least and solved:
            self.value = max(least, min(LINEAR * self.value, self.value**SUPERLINEAR))
            solved = self._solved(errors, violation)
        return self.value != before

    def _centring(self, length: float, mean: float) -> float:
        """σ. It falls with the root of the `mean` complementarity, for a superlinear end."""
        final = max(float(mean**0.5), FINAL_CENTRING if self.error_floor else 0.0)
        return max(min((1 - length) ** 2, MAX_CENTRING), min(self.min_centring, final))

    def _solved(self, errors: KktResiduals, violation: float) -> bool:
        return max(optimality(errors, self.value), violation) <= SOLVED * self.value
