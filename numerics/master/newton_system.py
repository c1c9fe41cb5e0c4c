"""The master's half of a Newton step: inertia correction, the solve, and its refinement."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.schur_system import BorderSystem, Inertia
from coopt.numerics.nlp.assembler import Crew
from coopt.numerics.nlp.measures import Reach, largest, total
from coopt.numerics.nlp.messages import (
    Correct,
    Corrected,
    Factor,
    Reduction,
    Substitute,
    Substituted,
)
from coopt.numerics.nlp.primal_dual import Unknowns

# Algorithm IC of Wächter and Biegler: δ_w's first, least and largest value, and its factors.
FIRST_SHIFT, LEAST_SHIFT, MOST_SHIFT = 1e-4, 1e-20, 1e30
SHIFT_DOWN, SHIFT_UP, FIRST_SHIFT_UP = 1 / 3, 8.0, 100.0
# Their τ_min of (8).
LEAST_FRACTION = 0.99
# Residuals, relative as in Ipopt: refine down to the first, and distrust a step above the second.
REFINED, TRUSTED = 1e-10, 1e-5
# Scaled gradients are about 1, so this is their rounding.
ROUNDING = 1e-15
MOST_REFINEMENTS = 6


class NewtonSystem:
    def __init__(self, crew: Crew, unknowns: Unknowns) -> None:
        self._crew, self._unknowns = crew, unknowns
        self.border = BorderSystem(crew)
        self.last_shift = 0.0  # the last δ_w that was needed
        self.factor = Factor()  # how the system was last factored
        self._inertia: Inertia | None = None

    def take(self, factor: Factor, reductions: Sequence[Reduction]) -> None:
        """The workers have factored at a new iterate."""
        self.factor, self._reductions, self._inertia = factor, reductions, None
        self._least_shift = factor.shift

    def step(self, barrier: float) -> Reach | None:
        """Give every party its part of the Newton step, shifted until it descends."""
        distrusted = False
        while True:
            factor, inertia = self.factor, self._factored(barrier)
            if inertia is Inertia.RIGHT:
                reach, error = self._newton(barrier)
                if error <= TRUSTED or (distrusted and error < 1.0):
                    if factor.shift > self._least_shift:
                        self.last_shift = factor.shift
                    return reach
                distrusted = factor.careful
            suspect = inertia is Inertia.RIGHT or (inertia is Inertia.SINGULAR and factor.shift)
            if suspect and not factor.careful:
                self._refactor(replace(factor, careful=True))
            elif (shift := self._next_shift()) <= MOST_SHIFT:
                self._refactor(replace(factor, shift=shift))
            else:
                return None

    def estimate(self) -> Reach | None:
        """Give every party the step to the least-squares multipliers, if they are unique."""
        if self._factored(1.0) is not Inertia.RIGHT:
            return None
        reach, error = self._newton(0.0)
        return reach if error <= TRUSTED else None

    def correct(self, length: float, barrier: float) -> Reach | None:
        """Replace the step by its second-order correction."""
        own = self._own.copy()
        own[self._crew.shared :] += self._unknowns.correction(length)[:, 0]
        replies = self._crew.tell(Correct(length), Corrected)
        reach, error = self._solve(own, [reply.rhs for reply in replies], barrier, "correction")
        return reach if error <= TRUSTED else None

    def is_nonconvex(self, barrier: float, shift: float) -> bool:
        self._refactor(Factor(shift))
        return self._factored(barrier) is Inertia.NONCONVEX

    def _next_shift(self) -> float:
        shift = self.factor.shift
        if shift > self._least_shift:
            return shift * (SHIFT_UP if self.last_shift else FIRST_SHIFT_UP)
        first = max(LEAST_SHIFT, SHIFT_DOWN * self.last_shift) if self.last_shift else FIRST_SHIFT
        return max(first, SHIFT_UP * shift)

    def _refactor(self, factor: Factor) -> None:
        self.factor, self._inertia = factor, None
        self._reductions = self._crew.tell(factor, Reduction)

    def _factored(self, barrier: float) -> Inertia:
        if self._inertia is None:
            diagonal, self._constant, self._centring = self._unknowns.condense(self.factor)
            self._inertia = self.border.factor(self._reductions, diagonal, barrier)
        return self._inertia

    def _newton(self, barrier: float) -> tuple[Reach, float]:
        self._own = (self._constant + barrier * self._centring)[:, 0]
        reduced = [r.rhs[:, 0] + barrier * r.rhs[:, 1] for r in self._reductions]
        outcome = self._solve(self._own, reduced, barrier, "newton")
        self._unknowns.mark()
        return outcome

    def _solve(
        self, own: Floats, reduced: Sequence[Floats], barrier: float, system: str
    ) -> tuple[Reach, float]:
        """Solve and refine. Returns the step's reach, and its relative residual."""
        border, crew = self.border, self._crew
        fraction = max(LEAST_FRACTION, 1.0 - barrier)
        rhs, step, best = border.summed(own, reduced), np.zeros(border.order), np.inf
        for _ in range(1 + MOST_REFINEMENTS):
            change = border.solve(rhs)
            if not np.isfinite(change).all():
                self._unknowns.expand(step[: len(own), None], barrier, fraction)
                return Reach(), np.inf
            step = step + change
            requests = [Substitute(change[at], barrier, fraction, system) for at in border.places]
            replies = crew.team.ask(requests, Substituted)
            accuracy = crew.total([reply.accuracy for reply in replies])
            own_residual = -border.own_times(step)
            own_residual[: len(own)] += own
            residual = border.summed(own_residual, [reply.residual for reply in replies])
            worst = max(accuracy.residual, largest(residual))
            size = max(accuracy.rhs, largest(own))
            size += min(max(accuracy.solution, largest(step)), 1e6 * size)
            error = max(worst - ROUNDING, 0.0) / (size + ROUNDING)
            if error <= REFINED or error > 0.5 * best:
                break
            best, system = error, "refinement"
            rhs = border.summed(own_residual, [reply.remainder for reply in replies])
        reach = self._unknowns.expand(step[: len(own), None], barrier, fraction)
        return total([reach, crew.total([reply.reach for reply in replies])]), error
