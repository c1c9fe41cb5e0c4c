"""Chooses the barrier parameter μ.

It adapts to the iterates for as long as they make progress, and otherwise falls monotonely until
they do again (Nocedal, Wächter and Waltz, "Adaptive barrier update strategies for nonlinear
interior methods"). The adaptive rule reads only the last step's length, so it costs no round: the
further that step could go, the smaller the share of the mean complementarity that is asked next.
"""

from dataclasses import dataclass, field, replace

from coopt.numerics.nlp.measures import KktResiduals
from coopt.numerics.nlp.termination import optimality

COLD, WARM = 0.1, 1e-5
# κ_ε, κ_μ and θ_μ of Wächter and Biegler (7).
SOLVED, LINEAR, SUPERLINEAR = 10.0, 0.2, 1.5
# Progress is an error below this share of the worst of so many earlier ones.
PROGRESS, REMEMBERED = 0.9999, 8
# The share after a short step, after a full one, and after a full one on a quadratic model.
MAX_SHARE, MIN_SHARE, MIN_MODEL_SHARE = 0.3, 0.1, 0.01
# Near the end the share falls further, but on a nonlinear problem a deeper cut jams the next steps.
FINAL_SHARE = 0.02
# On a nonlinear problem μ stays above this share of the squared error, lest it vanish far away.
CAUTION = 1e-3
# The share that the monotone fall begins with, and the most that μ ever rises to.
FALLBACK_SHARE, MOST = 0.8, 1.0


@dataclass
class Barrier:
    """With no `least_share` it only ever falls monotonely."""

    value: float
    least_share: float = 0.0
    caution: float = 0.0
    free: bool = True
    errors: list[float] = field(default_factory=list)

    @classmethod
    def adaptive(cls, value: float) -> "Barrier":
        return cls(value, MIN_SHARE, CAUTION)

    @classmethod
    def for_a_model(cls, value: float) -> "Barrier":
        return cls(value, MIN_MODEL_SHARE)

    def update(
        self, errors: KktResiduals, violation: float, length: float, target: float, stuck: bool
    ) -> bool:
        """After a step of this `length`, which is `stuck` if it was rounding. True if μ changed."""
        errors = replace(errors, stationarity=errors.unexplained)  # noise must not hold μ up
        before, least = self.value, target / (SOLVED + 1)
        solved = stuck or self._solved(errors, violation)
        if self.least_share and errors.pairs:
            error, mean = max(optimality(errors), violation), errors.products / errors.pairs
            progress = len(self.errors) < REMEMBERED or error <= PROGRESS * max(self.errors)
            was_free, self.free = self.free, progress and not stuck and (self.free or solved)
            if self.free:
                self.errors = [*self.errors[1 - REMEMBERED :], error]
            if self.free or was_free:
                share = self._share(length, mean) if self.free else FALLBACK_SHARE
                if length or not self.free:
                    held = min(
                        before, self.caution * min(max(errors.stationarity, violation), 1) ** 2
                    )
                    self.value = max(least, held, min(share * mean, max(before, MOST)))
                return self.value != before or not self.free
        while self.value > least and solved:
            self.value = max(least, min(LINEAR * self.value, self.value**SUPERLINEAR))
            solved = self._solved(errors, violation)
        return self.value != before

    def _share(self, length: float, mean: float) -> float:
        """The root of the mean speeds up the last steps."""
        final = max(float(mean**0.5), FINAL_SHARE if self.caution else 0.0)
        return max(min((1 - length) ** 2, MAX_SHARE), min(self.least_share, final))

    def _solved(self, errors: KktResiduals, violation: float) -> bool:
        return max(optimality(errors, self.value), violation) <= SOLVED * self.value
