"""The master's half of a Newton step: inertia correction, the solve, and its refinement."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.schur_system import Inertia, SchurSystem
from coopt.numerics.nlp.assembler import Assembler
from coopt.numerics.nlp.measures import StepInfo, largest, total
from coopt.numerics.nlp.messages import (
    Correct,
    Corrected,
    Factor,
    Reduction,
    Substitute,
    Substituted,
)
from coopt.numerics.nlp.primal_dual import PrimalDual

# Algorithm IC of Wächter and Biegler: the first, least and largest regularisation δ_w.
FIRST_REGULARISATION, MIN_REGULARISATION, MAX_REGULARISATION = 1e-4, 1e-20, 1e30
# Its factors κ_w⁻ and κ_w⁺, and the one for the first rise of a run.
FALL, RISE, FIRST_RISE = 1 / 3, 8.0, 100.0
# Their τ_min of (8).
MIN_FRACTION = 0.99
# Residuals, relative as in Ipopt: refine down to the first, and distrust a step above the second.
REFINED, TRUSTED = 1e-10, 1e-5
# Scaled gradients are about 1, so this is their rounding.
ROUNDING = 1e-15
MAX_REFINEMENTS = 6


class NewtonSystem:
    def __init__(self, assembler: Assembler, unknowns: PrimalDual) -> None:
        self._assembler, self._unknowns = assembler, unknowns
        self.border = SchurSystem(assembler)
        self.last_regularisation = 0.0  # the last δ_w that was needed
        self.factor = Factor()  # how the system was last factored
        self._inertia: Inertia | None = None

    def take(self, factor: Factor, reductions: Sequence[Reduction]) -> None:
        """The workers have factored at a new iterate."""
        self.factor, self._reductions, self._inertia = factor, reductions, None
        self._damping = factor.regularisation

    def step(self, barrier: float) -> StepInfo | None:
        """Solve for the Newton step, regularised until the inertia is right. None if it never is.

        The master and each worker keep their own part of the step. Only its measures are returned.
        """
        distrusted = False  # whether a solve was inaccurate even with `careful` factors
        while True:
            factor, inertia = self.factor, self._factored(barrier)
            if inertia is Inertia.RIGHT:
                step_info, error = self._newton(barrier)
                if error <= TRUSTED or (distrusted and error < 1.0):
                    if factor.regularisation > self._damping:
                        self.last_regularisation = factor.regularisation
                    return step_info
                distrusted = factor.careful
            # An inaccurate solve, or a matrix that is singular despite δ_w, may be due to poor
            # pivots or to a missed rigid row. Factor carefully before raising δ_w.
            suspect = inertia is Inertia.RIGHT or (
                inertia is Inertia.SINGULAR and factor.regularisation
            )
            if suspect and not factor.careful:
                self._refactor(replace(factor, careful=True))
            elif (regularisation := self._next_regularisation()) <= MAX_REGULARISATION:
                self._refactor(replace(factor, regularisation=regularisation))
            else:
                return None

    def estimate(self) -> StepInfo | None:
        """Solve for the step to the least-squares multipliers, if they are unique."""
        if self._factored(1.0) is not Inertia.RIGHT:
            return None
        step_info, error = self._newton(0.0)
        return step_info if error <= TRUSTED else None

    def correct(self, length: float, barrier: float) -> StepInfo | None:
        """Replace the step by its second-order correction."""
        own = self._own.copy()
        own[self._assembler.shared :] += self._unknowns.correction(length)[:, 0]
        replies = self._assembler.tell(Correct(length), Corrected)
        step_info, error = self._solve(own, [reply.rhs for reply in replies], barrier, "correction")
        return step_info if error <= TRUSTED else None

    def is_nonconvex(self, barrier: float, regularisation: float) -> bool:
        self._refactor(Factor(regularisation))
        return self._factored(barrier) is Inertia.NONCONVEX

    def _next_regularisation(self) -> float:
        tried, last = self.factor.regularisation, self.last_regularisation
        if tried > self._damping:
            return tried * (RISE if last else FIRST_RISE)
        first = max(MIN_REGULARISATION, FALL * last) if last else FIRST_REGULARISATION
        return max(first, RISE * tried)

    def _refactor(self, factor: Factor) -> None:
        self.factor, self._inertia = factor, None
        self._reductions = self._assembler.tell(factor, Reduction)

    def _factored(self, barrier: float) -> Inertia:
        if self._inertia is None:
            diagonal, self._constant, self._centring = self._unknowns.condense(self.factor)
            self._inertia = self.border.factor(self._reductions, diagonal, barrier)
        return self._inertia

    def _newton(self, barrier: float) -> tuple[StepInfo, float]:
        """Solve with the right-hand side r0 + μ·r1, as the workers reduced it before μ was set."""
        self._own = (self._constant + barrier * self._centring)[:, 0]
        reduced = [r.rhs[:, 0] + barrier * r.rhs[:, 1] for r in self._reductions]
        outcome = self._solve(self._own, reduced, barrier, "newton")
        self._unknowns.mark()
        return outcome

    def _solve(
        self, own: Floats, reduced: Sequence[Floats], barrier: float, system: str
    ) -> tuple[StepInfo, float]:
        """Solve and refine. Returns the step's measures, and its relative residual."""
        border, assembler = self.border, self._assembler
        fraction = max(MIN_FRACTION, 1.0 - barrier)
        rhs, step, best = border.summed(own, reduced), np.zeros(border.order), np.inf
        for _ in range(1 + MAX_REFINEMENTS):
            change = border.solve(rhs)
            if not np.isfinite(change).all():
                self._unknowns.expand(step[: len(own), None], barrier, fraction)
                return StepInfo(), np.inf
            step = step + change
            made = {
                first: Substitute(change[border.places[first]], barrier, fraction, system)
                for first in set(border.firsts)
            }
            replies = assembler.team.ask([made[first] for first in border.firsts], Substituted)
            accuracy = assembler.total([reply.accuracy for reply in replies])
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
        step_info = self._unknowns.expand(step[: len(own), None], barrier, fraction)
        return total([step_info, assembler.total([reply.step_info for reply in replies])]), error
