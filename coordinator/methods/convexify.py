"""The method `convexify`: Bertsekas' proximal-point convexification, which keeps separability.

"Convexification procedures and decomposition methods for nonconvex optimization problems". Adding
|y - x|²/2c to the objective makes the problem convex near the design y, so dual decomposition finds
the solution x(y, c) of (14), one discipline at a time. The optimal value φ_c(y), a Moreau envelope,
has the gradient (y - x)/c and the original problem's minimisers. The outer steps minimise it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Literal

import numpy as np

from coopt.coordinator.methods.copies import UNBOUNDED, Copies, Run, Trial, Unsolved
from coopt.coordinator.methods.options import refuse_unless_positive
from coopt.coordinator.methods.separable_dual import ProximalPoint, SeparableDual
from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.termination import overall_error
from coopt.protocol.errors import ProblemError
from coopt.protocol.text import listed

# The initial c and its range on the scaled problem, and its two factors of change. A larger c
# converges faster but convexifies less, so c grows while there is no duality gap, and falls when
# there is one.
FIRST_C, MIN_C, MAX_C, GROWTH, FALL = 1.0, 1e-6, 1e4, 2.0, 0.25
# Far from feasibility no c closes the duality gap, and the mean of the copies is used for x(y, c).
# Stop after this many such steps in a row.
MAX_GAPS = 8
# The most times that the longest step is halved towards x(y, c) to find a feasible one.
MAX_HALVINGS = 3
# Stop after MAX_STANDSTILLS iterations in a row in which the design moves less than STANDSTILL
# times the tolerance, or is acceptable and no better than before.
STANDSTILL, MAX_STANDSTILLS = 1e-3, 4


class Convexify:
    @dataclass(frozen=True)
    class Options:
        c: float | None = None  # in the user's units; None adapts it
        step: Literal["steepest", "minimising", "newton"] = "steepest"
        alpha: float = 1.0  # the steepest step's α over c
        delta: float = 1e-6  # δ of (47)
        inexact: float = 0.1  # γ_1 of the inexact minimisation, where γ_k = γ_1/√k

        def __post_init__(self) -> None:
            refuse_unless_positive("convexify", c=self.c)
            for name, wanted, sound in (
                ("alpha", "between 0 and 2", 0 < self.alpha < 2),
                ("delta", "above 0 and at most 1", 0 < self.delta <= 1),
                ("inexact", "0 or more", self.inexact >= 0),
            ):
                if not sound:
                    raise ProblemError(
                        f'the option "{name}" of "convexify" must be {wanted}, '
                        f"not {getattr(self, name):g}"
                    )

    def __init__(self, prepared: Preparation, options: Options) -> None:
        lacking = prepared.without_hessian
        if options.step == "newton" and lacking:
            raise ProblemError(
                f'the Newton step of "convexify" needs every Hessian, and {listed(lacking)} gives '
                'none: use derivatives="casadi" or "jax", or the step "minimising"'
            )
        self._prepared, self._options, self._copies = prepared, options, Copies(prepared)
        self._dual = SeparableDual(self._copies)
        self._c = options.c or FIRST_C

    def run(self) -> Run:
        copies, options = self._copies, self._options
        gaps, standstills, least = 0, 0, np.inf
        yield copies.design
        for number in count(1):
            try:
                proximal = self._proximal_point(number)
            except Unsolved as unsolved:
                return unsolved.outcome
            if not self._step(proximal.shared):
                return "failed", f"x(y, c) cannot be evaluated: {copies.assembler.last_failure}"
            if options.step == "newton" and proximal.agreed and not copies.verified_if_near().final:
                copies.newton_step()
            still = proximal.distance <= STANDSTILL * self._prepared.tolerance
            design = copies.verified_if_near(suspected=still)
            yield replace(design, notes={"c": self._c})
            if copies.termination.acceptable_at_a_stall(design.merit, design.errors):
                error = overall_error(design.errors)
                still, least = still or error >= least, min(error, least)
            standstills, gaps = (standstills + 1) * still, (gaps + 1) * (not proximal.agreed)
            if copies.design.final or standstills == MAX_STANDSTILLS or gaps == MAX_GAPS:
                break
            if copies.has_run_away():
                return "failed", UNBOUNDED
            if options.c is None:
                self._c = min((GROWTH if proximal.agreed else FALL) * self._c, MAX_C)
        return (yield from copies.conclude(self._gap() if gaps else "the design stopped moving"))

    def snapshot(self) -> None:
        return None

    def _proximal_point(self, number: int) -> ProximalPoint:
        given = self._options.c is not None
        while True:
            stiffness = (self._prepared.objective_scale if given else 1.0) / self._c
            try:
                return self._dual.solve(stiffness, given, partial(self._allowed, number))
            except Unsolved as unsolved:
                if given or unsolved.ending == "infeasible" or self._c < MIN_C:
                    raise
                self._c *= FALL

    def _allowed(self, number: int, distance: float) -> float:
        """The error allowed in an inexact minimisation: γ_k/max(c, 1)·min(|x - y|, 1)."""
        return self._options.inexact / math.sqrt(number) / max(self._c, 1.0) * min(distance, 1.0)

    def _step(self, proximal: Floats) -> bool:
        """Move the design α/c of the way to x(y, c), as in (43). If that fails, move to x(y, c)."""
        copies, options, design = self._copies, self._options, self._copies.design.variables

        def attempt(length: float) -> Trial | None:
            return copies.attempt(length, proximal + (length - 1.0) * (proximal - design))

        length = options.alpha if options.step == "steepest" else 1.0
        if options.step == "minimising":
            length = self._minimising_length(attempt, proximal)
        return any(
            (trial := attempt(tried)) and copies.hold(trial, self._dual.link_multipliers)
            for tried in dict.fromkeys([length, 1.0])
        )

    def _minimising_length(
        self, attempt: Callable[[float], Trial | None], proximal: Floats
    ) -> float:
        """(46), (47): the best feasible α/c in [1, 2 - δ], by quadratic interpolation."""
        if (first := attempt(1.0)) is None:
            return 1.0
        region, design = self._prepared.region, self._copies.design.variables
        step = proximal - design
        room = np.where(step > 0, region.upper, region.lower) - design
        moving = np.abs(step) > self._prepared.tolerance * STANDSTILL
        longest = min(2 - self._options.delta, first.longest, *(room[moving] / step[moving]))
        allowed = max(first.merit.worst, STANDSTILL * self._prepared.tolerance)

        def objective(length: float) -> float:
            trial = attempt(length)
            feasible = trial is not None and trial.merit.worst <= (2 * length - 1) * allowed
            return trial.merit.objective if trial and feasible else np.inf

        for _ in range(MAX_HALVINGS * (longest > 1.0)):
            if np.isfinite(last := objective(longest)):
                half = 0.5 * (longest - 1.0)
                found = {
                    1.0: first.merit.objective,
                    1.0 + half: objective(1.0 + half),
                    longest: last,
                }
                second_difference = found[1.0] - 2 * found[1.0 + half] + last
                if 0 < second_difference < np.inf:
                    vertex = 1.0 + half + half * (found[1.0] - last) / (2 * second_difference)
                    if 1.0 < vertex < longest:
                        found[vertex] = objective(vertex)
                return min(found, key=found.__getitem__)
            longest = 0.5 * (1.0 + longest)
        return 1.0

    def _gap(self) -> str:
        advice = "the constraints may conflict"
        if self._options.c is not None:
            advice = f"a smaller c convexifies more, or {advice}"
        return f"no prices make the disciplines agree with c = {self._c:g} ({advice})"
