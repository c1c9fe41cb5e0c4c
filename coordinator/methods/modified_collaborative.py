"""The method `modified-collaborative`: collaborative optimisation with an exact ℓ1 penalty.

DeMiguel and Murray, "An analysis of collaborative optimization methods", section 6. The master
minimises the sum of the elastic subproblems' least values, which has kinks. Either a barrier in the
subproblems smooths them (6.4), or a bundle method takes them as they are (6.3).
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

# μ at first, its fall from one perturbed problem to the next, and its least, in tolerances.
FIRST_BARRIER, FALL, MIN_BARRIER = 1.0, 0.1, 1e-4
# A perturbed problem is solved when a step gains less than this many μ, or after so many steps.
MIN_GAIN, MAX_STEPS = 1e-2, 100
# γ is too small if a target's multiplier is more than this share of it.
MAX_STRAIN = 0.9

# A bundle's step is serious if it gains this share of what the cuts promise (Schramm and Zowe's
# m1), and its stiffness falls if it gains the second share.
SERIOUS, GOOD = 0.1, 0.5
# The stiffness at first and at least, and the factor by which it changes.
FIRST_STIFFNESS, MIN_STIFFNESS, STIFFENING = 1.0, 1e-12, 2.0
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
        """Section 6.4: solve the perturbed problem by SQP, for each of a falling sequence of μ."""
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
                yield copies.judged(suspected=barrier <= self._tolerance)
                if copies.design.final:
                    return (yield from copies.conclude(""))
                if largest(iterate.point) > RUNNING:
                    return "failed", UNBOUNDED
                if before - iterate.objective <= MIN_GAIN * barrier:
                    break
                before = iterate.objective
            if penalty.strain(solved) > MAX_STRAIN:
                return None
            barrier, path = FALL * barrier, [*path[-1:], self._point]
        return (yield from copies.conclude("the barrier parameter can fall no further"))

    def _admit(self, point: Floats) -> None:
        keep_near(self._point, point, self._copies.assembler.shared)

    def _bundle(self) -> Attempt:
        """Section 6.3, as in Schramm and Zowe's proximal bundle method: a step that keeps the
        cuts' promise moves the centre, and one that does not adds its cuts."""
        copies, penalty, cuts = self._copies, self._penalty, Cuts(self._copies, self._space)
        centre, stiffness, promise = penalty.probe(self._point, cuts), FIRST_STIFFNESS, 1.0
        penalty.hold(centre.point, centre.solved)
        while True:
            point, promise = cuts.least(centre, promise, RADIUS, stiffness)
            near = promise <= self._tolerance * max(1.0, abs(centre.value))
            if near and penalty.too_small(centre, promise):
                return None
            yield copies.judged(suspected=near)
            if copies.design.final or promise <= centre.noise:
                return (yield from copies.conclude("the cuts promise no further gain"))
            if largest(centre.point) > RUNNING:
                return "failed", UNBOUNDED
            try:
                trial = penalty.probe(point, cuts)
            except Unsolved as unsolved:
                if unsolved.ending == "unbounded" or near:
                    raise
                stiffness *= STIFFENING**2
                continue
            gain = (centre.value - trial.value) / promise
            if gain >= SERIOUS:
                penalty.hold(trial.point, trial.solved)
                centre, self._point = trial, trial.point
            if gain >= GOOD:
                stiffness = max(stiffness / STIFFENING, MIN_STIFFNESS)
            elif gain < -1.0 and cuts.invalid:
                stiffness *= STIFFENING
