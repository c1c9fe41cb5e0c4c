"""Chooses the barrier parameter μ."""

from dataclasses import dataclass

from coopt.numerics.measures import Errors, Merit
from coopt.numerics.stop import optimality

# κ_ε, κ_μ and θ_μ of Wächter and Biegler (7).
SOLVED, LINEAR, SUPERLINEAR = 10.0, 0.2, 1.5
COLD, WARM = 0.1, 1e-4


@dataclass
class Barrier:
    value: float

    def update(self, merit: Merit, errors: Errors, target: float, stuck: bool) -> bool:
        """Lower μ for each barrier problem that is solved, or `stuck`. True if it changed."""
        before, least = self.value, target / (SOLVED + 1)
        while self.value > least:
            error = max(optimality(errors, self.value), merit.worst)
            if not stuck and error > SOLVED * self.value:
                break
            self.value, stuck = max(least, min(LINEAR * self.value, self.value**SUPERLINEAR)), False
        return self.value != before
