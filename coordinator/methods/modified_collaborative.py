"""The method `modified-collaborative`: collaborative optimisation with an exact ℓ1 penalty.

DeMiguel and Murray, "An analysis of collaborative optimization methods", section 6. The master
minimises the sum of the elastic subproblems' optimal values, which is nonsmooth. Either a barrier
in the subproblems smooths it (6.4), or a bundle method minimises it as it is (6.3).
"""

from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Literal

import numpy as np

from coopt.coordinator.methods.copies import UNBOUNDED, Copies, Run, Unsolved
from coopt.coordinator.methods.cuts import Cuts
from coopt.coordinator.methods.master_problem import Subproblems, SumOfValues, sqp
from coopt.coordinator.methods.options import refuse_unless_positive
from coopt.coordinator.methods.targets import (
    Attempt,
    Penalty,
    extrapolated,
    keep_near,
    target_space,
)
from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.measures import RUNNING, largest
from coopt.numerics.nlp.start import Start

# The initial μ, its factor from one perturbed problem to the next, and its minimum over the
# tolerance.
FIRST_BARRIER, FALL, MIN_BARRIER = 1.0, 0.1, 1e-4
# A perturbed problem ends when a step gains less than this many μ, or after this many steps.
MIN_GAIN, MAX_STEPS = 1e-2, 100
# γ is too small if a target's multiplier exceeds this fraction of it.
MAX_MULTIPLIER_RATIO = 0.9

# Thresholds on actual over predicted decrease. From the first (Schramm and Zowe's m1) a step is
# serious. From the second the proximal weight falls too.
SERIOUS, GOOD = 0.1, 0.5
# The initial and the least proximal weight, and the factor by which it changes.
FIRST_WEIGHT, MIN_WEIGHT, WEIGHT_FACTOR = 1.0, 1e-12, 2.0
# No step is longer than this many times each target's size.
RADIUS = 1.0


class ModifiedCollaborative:
    @dataclass(frozen=True)
    class Options:
        master: Literal["smoothing", "bundle"] = "smoothing"
        penalty: float | None = None  # the first γ, in the user's units

        def __post_init__(self) -> None:
            refuse_unless_positive("modified-collaborative", penalty=self.penalty)

    def __init__(self, prepared: Preparation, options: Options) -> None:
        self._tolerance, self._copies = prepared.tolerance, Copies(prepared)
        self._space, self._point = target_space(self._copies)
        self._penalty = Penalty(self._copies, self._space, options.penalty)
        self._master = self._smoothing if options.master == "smoothing" else self._bundle

    def run(self) -> Run:
        return self._penalty.escalate(self._master)

    def snapshot(self) -> None:
        return None

    def _smoothing(self) -> Attempt:
        """Section 6.4: solve the perturbed problem by SQP, for a decreasing sequence of μ."""
        copies, space, penalty = self._copies, self._space, self._penalty
        barrier, path = FIRST_BARRIER, list[Floats]()
        while barrier >= MIN_BARRIER * self._tolerance:
            solve = partial(penalty.solve, barrier=barrier, hessians=True)
            subproblems, before = Subproblems(copies, space, solve), np.inf
            self._point = extrapolated(path or [self._point], FALL, space)
            subproblems.at(self._point)
            master = SumOfValues(subproblems, 1.0, np.zeros_like(self._point), self._admit)
            start = Start(self._point)
            for iterate in islice(sqp(master, space.region, start, barrier), MAX_STEPS):
                self._point, solved = iterate.point, subproblems.at(iterate.point)
                penalty.hold(iterate.point, solved, barrier)
                yield copies.verified_if_near(suspected=barrier <= self._tolerance)
                if copies.design.final:
                    return (yield from copies.conclude(""))
                if largest(iterate.point) > RUNNING:
                    return "failed", UNBOUNDED
                if before - iterate.objective <= MIN_GAIN * barrier:
                    break
                before = iterate.objective
            if penalty.multiplier_ratio(solved) > MAX_MULTIPLIER_RATIO:
                return None
            barrier, path = FALL * barrier, [*path[-1:], self._point]
        return (yield from copies.conclude("the barrier parameter can fall no further"))

    def _admit(self, point: Floats) -> None:
        keep_near(self._point, point, self._copies.assembler.shared)

    def _bundle(self) -> Attempt:
        """Section 6.3, by Schramm and Zowe's proximal bundle method.

        A serious step moves the centre. A null step only adds its cuts.
        """
        copies, penalty, cuts = self._copies, self._penalty, Cuts(self._copies, self._space)
        centre, weight, predicted = penalty.probe(self._point, cuts), FIRST_WEIGHT, 1.0
        penalty.hold(centre.point, centre.solved)
        while True:
            point, predicted = cuts.solve_master(centre, predicted, RADIUS, weight)
            near = predicted <= self._tolerance * max(1.0, abs(centre.value))
            if near and penalty.too_small(centre, predicted):
                return None
            yield copies.verified_if_near(suspected=near)
            if copies.design.final or predicted <= centre.noise:
                return (yield from copies.conclude("the cuts promise no further gain"))
            if largest(centre.point) > RUNNING:
                return "failed", UNBOUNDED
            try:
                trial = penalty.probe(point, cuts)
            except Unsolved as unsolved:
                if unsolved.ending == "unbounded" or near:
                    raise
                weight *= WEIGHT_FACTOR**2
                continue
            gain = (centre.value - trial.value) / predicted
            if gain >= SERIOUS:
                penalty.hold(trial.point, trial.solved)
                centre, self._point = trial, trial.point
            if gain >= GOOD:
                weight = max(weight / WEIGHT_FACTOR, MIN_WEIGHT)
            elif gain < -1.0 and cuts.invalid:
                weight *= WEIGHT_FACTOR
