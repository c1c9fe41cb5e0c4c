"""The method `benders`: generalised Benders decomposition of the elastic problem.

DeMiguel and Murray, "An analysis of collaborative optimization methods", section 4. Each subproblem
(7) gives an optimality cut on its optimal value, and the master (10) minimises over the cuts so
far. If the problem is convex, the master's value is a lower bound and the best point's an upper.
"""

from dataclasses import dataclass, replace

import numpy as np

from coopt.coordinator.methods.copies import UNBOUNDED, Copies, Run, Unsolved
from coopt.coordinator.methods.cuts import Cuts
from coopt.coordinator.methods.options import refuse_unless_positive
from coopt.coordinator.methods.targets import Attempt, Penalty, target_space
from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.nlp.measures import RUNNING, largest

# The paper needs a compact set V. Ours is a box around the best point, with a radius relative to
# each target's size. It grows by GROWTH when a better point lies beyond the fraction EDGE of the
# radius.
FIRST_RADIUS, GROWTH, EDGE = 1.0, 2.0, 0.99
# Within ε of a smooth minimum's value, the gradient is at most about this many times √ε.
SLOPE_AT_A_GAP = 10.0


class Benders:
    @dataclass(frozen=True)
    class Options:
        penalty: float | None = None  # the first γ, in the user's units
        gap: float | None = None  # ε, in the objective's units; None goes on to optimality

        def __post_init__(self) -> None:
            refuse_unless_positive("benders", penalty=self.penalty, gap=self.gap)

    def __init__(self, prepared: Preparation, options: Options) -> None:
        self._prepared, self._copies = prepared, Copies(prepared)
        self._space, self._start = target_space(self._copies)
        self._penalty = Penalty(self._copies, self._space, options.penalty)
        self._cuts = Cuts(self._copies, self._space)
        self._enough = (options.gap or 0.0) * prepared.objective_scale

    def run(self) -> Run:
        return self._penalty.escalate(self._close_the_gap)

    def snapshot(self) -> None:
        return None

    def _close_the_gap(self) -> Attempt:
        """The algorithm of section 4.2 for one γ. Returns None if γ is too small.

        A larger γ only raises the subproblems' optimal values, so valid cuts are kept for the next.
        """
        copies, tolerance = self._copies, self._prepared.tolerance
        if self._cuts.invalid:
            self._cuts.clear()
        best = self._penalty.probe(self._start, self._cuts)  # step 1
        radius, gap = FIRST_RADIUS, 1.0
        self._penalty.hold(best.point, best.solved)
        while True:
            point, gap = self._cuts.solve_master(best, abs(gap), radius)  # step 2
            size = np.maximum(1.0, np.abs(best.point))
            boxed = largest((point - best.point) / size) >= EDGE * radius
            near = gap <= tolerance * max(1.0, abs(best.value))
            closed = gap <= max(best.noise, 0.0 if boxed else self._enough)
            if (near or not boxed) and self._penalty.too_small(best, gap):
                self._start = best.point
                return None
            bounds = self._bounds(best.value, gap, boxed and not near)
            yield replace(copies.verified_if_near(suspected=near or closed), notes=bounds)
            if closed or copies.design.final:
                leeway = SLOPE_AT_A_GAP * np.sqrt(self._enough)
                return (yield from copies.conclude("the bounds met", self._note(bounds), leeway))
            if largest(best.point) > RUNNING:
                return "failed", UNBOUNDED
            try:
                trial = self._penalty.probe(point, self._cuts)  # step 3
            except Unsolved as unsolved:
                radius = largest((point - best.point) / size) / GROWTH
                if unsolved.ending == "unbounded" or radius < tolerance:
                    raise
                continue
            if trial.value < best.value:
                self._penalty.hold(trial.point, trial.solved)
                best, radius = trial, GROWTH * radius if boxed else radius

    def _bounds(self, upper: float, gap: float, boxed: bool) -> dict[str, float]:
        """The bounds in the user's units. There is no lower bound while the box is active."""
        bounds = {"upper_bound": upper} | ({} if boxed else {"lower_bound": upper - gap})
        return {name: value / self._prepared.objective_scale for name, value in bounds.items()}

    def _note(self, bounds: dict[str, float]) -> str:
        lower, upper = bounds.get("lower_bound", -np.inf), bounds["upper_bound"]
        note = f"; lower bound {lower:.10g}, upper bound {upper:.10g}"
        advice = 'the lower bound does not hold: try "modified-collaborative"'
        if self._cuts.invalid:
            return f"{note}. A cut passed above a value, so the problem is not convex and {advice}"
        if not self._copies.design.final:
            return f"{note}. If the problem is not convex, {advice}"
        return note
