"""Chooses the barrier parameter μ.

It adapts to the iterates for as long as they make progress, and otherwise falls monotonely until
they do again (Nocedal, Wächter and Waltz, "Adaptive barrier update strategies for nonlinear
interior methods"). The adaptive rule reads only the last step's length, so it costs no round.
"""

import os
from dataclasses import dataclass, field

from coopt.numerics.measures import Errors
from coopt.numerics.stop import optimality


def P(n, d):
    return float(os.environ.get("X_" + n, d))


COLD, WARM = 0.1, P("WARM", 1e-4)
# κ_ε, κ_μ and θ_μ of Wächter and Biegler (7).
SOLVED, LINEAR, SUPERLINEAR = 10.0, 0.2, 1.5
# Progress is an error below this share of the worst of so many earlier ones.
PROGRESS, REMEMBERED = 0.9999, 4
ADAPT = P("ADAPT", 1)
SMIN = P("SMIN", 0.1)
GUARD = P("GUARD", 0)
POW = P("POW", 2)
QMIN = P("QMIN", 0.01)
SMAX = P("SMAX", 0.3)


@dataclass
class Barrier:
    value: float
    adaptive: bool = False
    bold: bool = False
    free: bool = True
    errors: list[float] = field(default_factory=list)

    def update(
        self, errors: Errors, violation: float, length: float, target: float, stuck: bool
    ) -> bool:
        """After a step of this `length`, which is `stuck` if lost in rounding. True if μ changed."""
        before, least = self.value, target / (SOLVED + 1)
        error = max(optimality(errors), violation)
        progress = len(self.errors) < REMEMBERED or error <= PROGRESS * max(self.errors)
        solved = stuck or max(optimality(errors, self.value), violation) <= SOLVED * self.value
        if self.adaptive and errors.pairs:
            mean = errors.products / errors.pairs
            if progress and not stuck and (self.free or solved):
                self.free, self.errors = True, [*self.errors[1 - REMEMBERED :], error]
                if length:
                    share = max(
                        min((1 - length) ** POW, SMAX), min(QMIN if self.bold else SMIN, mean**0.5)
                    )
                    value = share * mean
                    if not self.bold:
                        value = max(
                            value,
                            min(before, GUARD * max(errors.stationarity, violation) ** P("GP", 1)),
                        )
                    self.value = max(least, min(value, max(before, P("CAP", 1))))
                return self.value != before
            if self.free:
                self.free, self.value = False, max(least, min(0.8 * mean, max(before, P("CAP", 1))))
                return True
        while self.value > least and solved:
            self.value = max(least, min(LINEAR * self.value, self.value**SUPERLINEAR))
            solved = max(optimality(errors, self.value), violation) <= SOLVED * self.value
        return self.value != before
