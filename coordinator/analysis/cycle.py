"""Makes the couplings of one cycle agree, by a block quasi-Newton iteration (IBQN-LS).

The disciplines run in Gauss-Seidel's order, but each at the couplings on which the linear models of
all of them agree. With no slope learnt yet, that is Gauss-Seidel's own step. If these steps stall,
the iteration begins again, with Newton's steps in a trust region.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from coopt.coordinator.analysis.jacobians import renew_jacobians, take_jacobians
from coopt.coordinator.analysis.members import Member, Steps, Units, Wanted
from coopt.coordinator.analysis.progress import MAX_NOISE, NEAR_ROUNDING, Progress
from coopt.coordinator.analysis.response import Response, Slope, correction
from coopt.coordinator.analysis.trust_region import TrustRegion
from coopt.numerics.linalg.sparse import Floats, Mask
from coopt.numerics.nlp.measures import largest

# A relative disagreement that rounding in doubles explains.
ROUNDING = 1e-14
# Models that magnify a disagreement more than this are singular, as those of x = x + 1 are.
MAX_AMPLIFICATION = 1e8
# The times that a move is halved after a failed evaluation.
HALVINGS = 5
# A Jacobian is renewed if the model missed more than this share of the outputs' change.
MISS = 0.05
# A sweep of more stages solves the models only at its start, since each solve involves them all.
FEW_STAGES = 8


class Agreement(NamedTuple):
    agreed: bool
    gap: float  # the largest relative difference between a coupling as read and as computed
    stalled: bool = False  # so that any agreement is only to some noise that no digits show


class _Outlook(NamedTuple):
    computed: Floats  # by the latest runs
    target: Floats  # on which the models agree
    unit: Floats
    gap: float
    error: float  # an estimate, which is far above the gap in a loop with a gain near 1


class Cycle:
    """A gap up to `slack` is allowed where a bound causes it."""

    def __init__(
        self,
        stages: Sequence[Sequence[Member]],
        start: Floats,
        units: Units,
        tolerance: float,
        slack: float,
    ) -> None:
        self._stages, self.members = stages, [member for stage in stages for member in stage]
        self._start, self._units, self._tolerance, self._slack = start, units, tolerance, slack
        self._target = start

    @property
    def noise(self) -> float:
        return max(member.noise for member in self.members)

    def settle(self) -> Steps[Agreement]:
        """Run the members until they agree. After their other inputs change, do so again."""
        agreement = yield from self._iterate(None)
        if not agreement.agreed and agreement.stalled and agreement.gap < math.inf:
            for member in self.members:
                member.response, member.current, member.wants_jacobian = None, False, True
            agreement = yield from self._iterate(TrustRegion(self._fed_back(), self._start))
        if agreement.agreed:
            self._start = self._computed()
        return agreement

    def overshoots(self) -> Iterator[tuple[Member, int, float]]:
        """Members that stand on a bound of a coupling which is computed, and would agree, beyond
        it. Each with the place among its `reads`, and the value that would agree."""
        computed = self._computed()
        for member in (member for member in self.members if member.response):
            inputs = member.latest.inputs
            both = np.array([computed[member.reads], self._target[member.reads]])
            below = (inputs == member.lower) & (both < member.lower).all(axis=0)
            above = (inputs == member.upper) & (both > member.upper).all(axis=0)
            for place in np.flatnonzero(below | above)[:1].tolist():
                yield member, place, float(both[1, place])

    def gaps(self) -> dict[Member, Floats]:
        """Of each member that has run: between what it read and what was computed."""
        computed = self._computed()
        unit = self._units.of_errors(computed)
        return {m: m.distance(computed, unit) for m in self.members if m.response}

    def _iterate(self, region: TrustRegion | None) -> Steps[Agreement]:
        progress = Progress(self.members, self._units, careful=bool(region))
        for sweep in itertools.count():
            moved = False
            for number, stage in enumerate(self._stages):
                if number == 0 or not (region or len(self._stages) > FEW_STAGES):
                    outlook = self._outlook()
                    if outlook.error <= max(self._tolerance, self.noise):
                        return Agreement(True, outlook.gap)
                    if outlook.gap < math.inf:
                        progress.note(outlook.computed, outlook.error)
                        if sweep and number == 0:
                            yield Wanted(gap=outlook.gap)
                        if region:
                            outlook = yield from self._confined(outlook, region, progress)
                        elif (yield from take_jacobians(self.members, leaving=stage)):
                            outlook = self._outlook()
                    due = {*self.members} if region else self._due(outlook)
                moved |= yield from self._run([m for m in stage if m in due], outlook)
            if not moved or progress.has_stalled(self.noise):
                break
        if moved and progress.best:
            for member, outputs in (yield Wanted(progress.best)).items():
                member.latest.add(progress.best[member], outputs, comparable=False)
        outlook = self._outlook()
        if any(self.overshoots()):
            return Agreement(outlook.gap <= self._slack, outlook.gap)
        error = max(outlook.gap, min(outlook.error, progress.least))
        if error <= NEAR_ROUNDING * self.noise:
            return Agreement(True, outlook.gap)
        return Agreement(error <= MAX_NOISE, outlook.gap, stalled=True)

    def _confined(
        self, outlook: _Outlook, region: TrustRegion, progress: Progress
    ) -> Steps[_Outlook]:
        """Newton's step, and after a failure a shorter one. Where slopes are too many to be taken,
        a failed step has taught the models something, and they are asked again."""
        accepted = region.accepts(progress.residual, progress.unit)
        if accepted and (yield from renew_jacobians(self.members, self._units, outlook.computed)):
            outlook = self._outlook()
        exact = all(member.latest.jacobian is not None for member in self.members)
        trial = region.next_trial(outlook.target if accepted or not exact else None)
        return outlook._replace(target=trial)

    def _computed(self) -> Floats:
        computed = self._start.copy()
        for member in self.members:
            if member.response:
                computed[member.writes] = member.response.outputs
        return computed

    def _fed_back(self) -> Mask:
        fed_back, written = np.zeros((2, len(self._start)), bool)
        for stage in self._stages:
            for member in stage:
                fed_back[member.reads] |= ~written[member.reads]
            written[np.concatenate([member.writes for member in stage])] = True
        return np.asarray(fed_back)

    def _outlook(self) -> _Outlook:
        computed = self._computed()
        more = self._correction(computed)
        self._target = computed + (0.0 if more is None else more)
        unit, gap, error = self._units.of_errors(computed), math.inf, math.inf
        if all(member.current for member in self.members):
            gap, step = (
                max(largest(member.distance(values, unit)) for member in self.members)
                for values in (computed, self._target)
            )
            if gap <= max(ROUNDING, self.noise):
                error = gap
            elif more is not None:
                error = max(gap, step)
        return _Outlook(computed, self._target.copy(), unit, gap, error)

    def _correction(self, computed: Floats) -> Floats | None:
        """None if the models are singular."""
        unit, slopes = self._units.of_moves(computed), []
        with np.errstate(all="ignore"):
            for m in (member for member in self.members if member.response):
                gap = computed[m.reads] - m.latest.inputs
                slopes.append(Slope(m.reads, m.writes, *m.latest.factors(unit[m.reads]), gap))
            more = correction(slopes, len(computed))
            widest = max((largest(slope.gap / unit[slope.reads]) for slope in slopes), default=0.0)
            if more is None or not np.isfinite(computed + more).all():
                return None
            return more if largest(more / unit) <= MAX_AMPLIFICATION * widest else None

    def _due(self, outlook: _Outlook) -> set[Member]:
        """Those that are near enough wait, as long as another is not."""
        level = max(self._tolerance, self.noise)

        def far(values: Floats) -> set[Member]:
            return {
                member
                for member in self.members
                if not member.current or largest(member.distance(values, outlook.unit)) > level
            }

        return (due | far(outlook.computed)) if (due := far(outlook.target)) else {*self.members}

    def _run(self, members: Sequence[Member], outlook: _Outlook) -> Steps[bool]:
        """Run them at the target, or nearer to where they have run. False if none has moved."""
        runs, moved = {member: member.inputs_for(outlook.target) for member in members}, False
        for attempt in range(1 + HALVINGS):
            runs = {
                m: at for m, at in runs.items() if not m.current or (at != m.latest.inputs).any()
            }
            if not runs:
                break
            answers = yield Wanted(runs)
            for member, outputs in answers.items():
                self._learn(member, runs[member], outputs, outlook)
                member.failure, moved = member.failure if attempt else "", True
            failed = {m: at for m, at in runs.items() if m not in answers}
            runs = {m: self._retreat(m, at) for m, at in failed.items()}
            runs = {m: at for m, at in runs.items() if (at != failed[m]).any()}
        return moved

    def _retreat(self, member: Member, inputs: Floats) -> Floats:
        if member.response is None:
            return member.inputs_for(self._start)
        return (inputs + member.response.inputs) / 2

    def _learn(self, member: Member, inputs: Floats, outputs: Floats, outlook: _Outlook) -> None:
        writes = member.writes
        if response := member.response:
            if member.current and response.jacobian is not None:
                missed = largest((outputs - outlook.target[writes]) / outlook.unit[writes])
                change = largest((outputs - response.outputs) / outlook.unit[writes])
                member.wants_jacobian = missed > MISS * change
            response.add(inputs, outputs, comparable=member.current)
        else:
            member.response = Response(inputs, outputs)
        member.current, outlook.target[writes] = True, outputs
        self._units.note(outlook.target, writes)
