"""The method `multilevel`: lexicographic minimisation by trust regions in nested null spaces.

Alexandrov and Dennis, "Algorithms for bilevel optimization". Each objective, or *level*, is
minimised on the manifold of minimisers, or *valley*, of those with higher priority. A trial step is
a *sweep* of trust-region substeps, each in the null space of the Hessians above it, and a merit
function accepts or rejects the whole. The two approaches differ in the substeps of the upper
levels:

- "first-order" (section 3.1) treats ∇f₁ = 0 as an equality constraint, and reduces its residual;
- "decrease" (section 3.2) minimises the quadratic model of f₁.

`level_sweep.py` computes the substeps.
"""

import itertools
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from coopt.coordinator.methods.level_sweep import Level, Sweeps
from coopt.coordinator.methods.options import refuse_unless_positive
from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.master.interior import NoAnswer
from coopt.numerics.master.steps import Ending, Iteration
from coopt.numerics.methods import multilevel_messages as m
from coopt.numerics.nlp.assembler import check
from coopt.numerics.nlp.measures import KktResiduals, Merit
from coopt.numerics.nlp.messages import Done
from coopt.numerics.nlp.scaling import variable_scale
from coopt.numerics.nlp.termination import ACCEPTABLE, MAX_UNCERTAIN
from coopt.protocol.declarations import joined
from coopt.protocol.errors import ProblemError
from coopt.protocol.text import listed

# Thresholds on actual over predicted reduction, as in Nocedal and Wright's Algorithm 4.1: accept
# the step from the first, shrink the radius below the second, and grow it above the third.
ACCEPTED, POOR, GOOD = 1e-4, 0.25, 0.75
# Below this radius a step is lost in rounding.
MIN_RADIUS = 1e-14
# The most Newton corrections back to a curved valley, per level above the one that stepped off it.
MAX_CORRECTIONS = 10
# Reject a step that worsens the higher levels by more than this, whatever it gains in the lower
# ones: it has reached another valley.
MAX_LOSS = 1e-4
# Stop after this many steps whose predicted reduction is below the noise. The count restarts
# whenever the least error halves.
MAX_IDLE = 10
# However noisy the model, a larger error than this is a failure.
MAX_NOISY_ERROR = 1e-2


class Multilevel:
    @dataclass(frozen=True)
    class Options:
        approach: Literal["first-order", "decrease"] = "decrease"
        merit: Literal["P1", "P2"] = "P2"
        radius: float = 1.0  # of the first trust region, in scaled variables

        def __post_init__(self) -> None:
            refuse_unless_positive("multilevel", radius=self.radius)

    def __init__(self, prepared: Preparation, options: Options) -> None:
        self._prepared, self._assembler, self._options = prepared, prepared.assembler, options
        priorities = sorted({p for d in prepared.declarations for p in d.priorities}) or [1]
        _refuse_limits(prepared, priorities)
        self._levels, self._tolerance = len(priorities), prepared.tolerance
        self._sweeps = Sweeps(self._assembler, self._levels, self._tolerance)
        self._equations = self._levels - 1 if options.approach == "first-order" else 0
        self._radius = options.radius
        # The variables keep their declared scales, as in the workers' `RankedObjectives`.
        start = np.nan_to_num(joined(prepared.shared, "start"))
        given = joined(prepared.shared, "scale")
        scale = variable_scale(start, prepared.lower, prepared.upper, given)
        self._scale_ratio = (prepared.scale / scale)[prepared.free]
        self._shared = self._trial = prepared.start.point[:, 0] * self._scale_ratio

    def run(self) -> Generator[Iteration, None, Ending]:
        plan, length, idle = self._plan(self._levels, self._equations), 0.0, 0
        objective, runaway = self._settle(accepted=True)
        least = _error(plan)
        while True:
            solved = self._complete(plan) and all(map(self._minimal, plan))
            yield self._iteration(plan, objective, length, final=solved)
            if runaway:
                return Ending.RUNAWAY
            if solved or idle >= MAX_IDLE:
                return self._ending(plan)
            while (outcome := self._attempt(plan)) is None:
                self._settle(accepted=False)
                if self._radius < MIN_RADIUS:
                    return self._ending(plan)
                plan = self._plan(self._levels, self._equations)
            objective, runaway = self._settle(accepted=True)
            length, (plan, within_noise) = max(level.length for level in plan), outcome
            idle += within_noise
            if _error(plan) < 0.5 * least:
                least, idle = _error(plan), 0

    def snapshot(self) -> None:
        return None

    def _plan(self, depth: int, equations: int) -> list[Level]:
        """Sweep up to `depth` levels, while each reaches its minimum and leaves a valley."""
        plan = []
        for level in itertools.islice(self._sweeps.sweep(self._radius, equations), depth):
            plan.append(level)
            if not (level.valley and (level.reached or self._minimal(level))):
                break
        return plan

    def _attempt(self, plan: Sequence[Level]) -> tuple[list[Level], bool] | None:
        """Try the step, and update the trust radius. Returns None if the step is rejected.

        Otherwise returns the next plan, and whether the predicted reduction was below the noise.
        """
        length = max(level.length for level in plan)
        try:
            self._move(plan)
            self._return_to_the_valley(len(plan) - 1)
            trial = list(itertools.islice(self._sweeps.sweep(self._radius, 0), len(plan)))
            actual, predicted, noise = reductions(plan, trial, self._options.merit == "P2")
            ratio = (actual + noise) / (predicted + noise)
            if ratio < POOR:
                self._radius = POOR * min(length, self._radius)
            elif ratio > GOOD:
                self._radius = max(self._radius, 2 * length)
            if ratio < ACCEPTED:
                return None
            self._radius = max(self._radius, MIN_RADIUS)
            return self._plan(self._levels, self._equations), predicted <= noise
        except NoAnswer:
            self._radius = POOR * min(length, self._radius)
            return None

    def _return_to_the_valley(self, depth: int) -> None:
        """Newton corrections back to a curved valley, off which the Hessians have no null space."""
        for _ in range(MAX_CORRECTIONS * depth):
            plan = self._plan(depth, equations=depth)
            self._move(plan)
            if _error(plan) <= self._tolerance and (len(plan) == depth or not plan[-1].valley):
                return

    def _move(self, plan: Sequence[Level]) -> None:
        shared = self._trial = self._trial + plan[-1].step
        self._assembler.ask(lambda index_map: m.MoveTrialPoint(shared[index_map.shared]), Done)

    def _settle(self, accepted: bool) -> tuple[float, bool]:
        """Accept or reject the trial point. Returns the total objective, and if it diverged."""
        self._shared = self._trial = self._trial if accepted else self._shared
        replies = self._assembler.tell(m.SettleTrialPoint(accepted), m.TrialPointSettled)
        pairs = zip(self._assembler.index_maps, replies, strict=True)
        objective = sum(
            check(index_map, np.array(reply.objective), ()) for index_map, reply in pairs
        )
        return float(objective), any(reply.runaway for reply in replies)

    def _minimal(self, level: Level) -> bool:
        """Section 3.1's first- and second-order conditions, along the valley above."""
        return level.error <= self._tolerance and level.convex

    def _complete(self, plan: Sequence[Level]) -> bool:
        return len(plan) == self._levels or not plan[-1].valley

    def _ending(self, plan: Sequence[Level]) -> Ending:
        error, tolerance = _error(plan), self._tolerance
        uncertainty = max(level.uncertainty for level in plan)
        allowed = max(ACCEPTABLE * tolerance, min(MAX_UNCERTAIN * uncertainty, MAX_NOISY_ERROR))
        # From the third level on the Hessian is approximate, and no step along its negative
        # curvature has gained anything, so only the first two must be convex.
        convex = all(level.convex for level in plan[:2])
        if not (self._complete(plan) and convex and max(error, uncertainty) <= allowed):
            return Ending.STALLED
        if uncertainty > MAX_UNCERTAIN * tolerance:
            return Ending.NOISY
        return Ending.OPTIMAL if all(map(self._minimal, plan)) else Ending.ACCEPTABLE

    def _iteration(
        self, plan: Sequence[Level], objective: float, length: float, final: bool
    ) -> Iteration:
        scale, nothing = self._prepared.objective_scale, np.zeros((0, 1))
        errors = KktResiduals(
            stationarity=_error(plan),
            uncertainty=max(level.uncertainty for level in plan),
            noise=scale * sum(level.noise for level in plan),
        )
        variables = (self._shared / self._scale_ratio)[:, None]
        merit = Merit(scale * objective)
        return Iteration(variables, nothing, nothing, merit, errors, 0.0, length, final=final)


def reductions(
    plan: Sequence[Level], trial: Sequence[Level], lagrangian: bool
) -> tuple[float, float, float]:
    """The merit function's actual and predicted reduction, and its noise.

    P₁ = f₂ + ρ·f₁, and P₂ adds λᵀ∇f₁. With more levels, the merit of all those above takes the
    place of f₁. Each ρ is the least, from 1, that keeps half their predicted reduction.
    """
    actual = predicted = noise = 0.0
    for here, there in zip(plan, trial, strict=True):
        if actual < -MAX_LOSS - noise:
            return -np.inf, predicted, noise
        before, after = (level.value + lagrangian * level.correction for level in (here, there))
        reduction = (before - here.predicted) / here.unit
        penalty = max(1.0, -2 * reduction / predicted) if predicted > 0 else 1.0
        actual = (before - after) / here.unit + penalty * actual
        predicted = max(reduction + penalty * predicted, 0.0)
        noise = (here.noise + there.noise) / here.unit + penalty * noise
    return actual, predicted, noise


def _error(plan: Sequence[Level]) -> float:
    return max(level.error for level in plan)


def _refuse_limits(prepared: Preparation, priorities: Sequence[int]) -> None:
    """Refuse constraints of any kind. The request also makes the workers group their objectives."""
    bounded = prepared.free & (np.isfinite(prepared.lower) | np.isfinite(prepared.upper))
    found = {
        "the couplings {}": list(prepared.merged.producers),
        "the links {}": list(prepared.merged.links),
        "bounds on {}": [
            q.name for q in prepared.shared if bounded[prepared.entries.of([q])].any()
        ],
    }
    reasons = [f"it has {kind.format(listed(names))}" for kind, names in found.items() if names]
    if not reasons:
        replies = prepared.assembler.tell(m.RankObjectives(tuple(priorities)), m.LevelsReady)
        reasons = [reply.refusal for reply in replies if reply.refusal]
    if reasons:
        raise ProblemError(
            f'the method "multilevel" takes only unconstrained objectives, and {reasons[0]}: '
            'state each limit as an objective of a higher priority, or use weights and "schur"'
        )
