"""Makes the couplings of one cycle agree, by a block quasi-Newton iteration (IBQN-LS).

The disciplines run in Gauss-Seidel's order, but each at the couplings on which the linear models of
all of them agree. With no slope learnt yet, that is Gauss-Seidel's own step.
"""

import itertools
import math
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from coopt.coordinator.analysis.response import Response, Slope, correction
from coopt.numerics.linalg.sparse import Floats, Indices

# An entry is measured against no less than this share of its array's largest, and than the second
# share of that array's first value, so that a zero can agree.
SHARE_OF_ARRAY, SHARE_OF_FIRST = 1e-2, 1e-6
# A relative disagreement that rounding in doubles explains.
ROUNDING = 1e-14
# Models that magnify a disagreement more than this are singular, as those of x = x + 1 are.
MAX_AMPLIFICATION = 1e8
# Give up after this many sweeps that fail to halve the error, and one more for each direction that
# may have to be learnt first, up to the second number.
PATIENCE, MAX_DIRECTIONS = 8, 40
# An error at a stall is put down to noise up to this.
MAX_NOISE = 1e-4
# Within this many times the outputs' known rounding, a stall is taken after the second number of
# sweeps: a discipline may magnify the rounding of what it reads.
NEAR_ROUNDING, PATIENCE_NEAR_ROUNDING = 10.0, 2
# The times that a move is halved after a failed evaluation.
HALVINGS = 5
# Up to this many inputs, the runs themselves give the slopes as soon as a Jacobian would.
NARROW = 3
# The most entries of a Jacobian, which is dense.
MAX_JACOBIAN = 10**6
# A Jacobian is renewed if the model missed more than this share of the outputs' change.
MISS = 0.05
# A sweep of more stages solves the models only at its start, since each solve involves them all.
FEW_STAGES = 8


@dataclass(eq=False)
class Member:
    """A discipline. Its `reads` and `writes` are places among the cycle's couplings."""

    name: str
    reads: Indices
    writes: Indices
    lower: Floats  # within which it may be called
    upper: Floats
    response: Response | None = None
    current: bool = False  # whether its latest run had today's values of its other inputs
    noise: float = 0.0  # relative, in its couplings
    failure: str = ""  # why it could not be run where it was last wanted
    differentiable: bool = True  # until its worker sends no Jacobian
    wants_jacobian: bool = True


@dataclass(frozen=True, eq=False)
class Wanted:
    """What a cycle needs next. A `gap` asks for nothing: it tells how a sweep has ended."""

    runs: Mapping[Member, Floats] = field(default_factory=dict)
    jacobians: Sequence[Member] = ()
    gap: float | None = None


class Agreement(NamedTuple):
    agreed: bool
    gap: float  # the largest relative difference between a coupling as read and as computed
    stalled: bool = False  # so that any agreement is only to some noise that no digits show


class _Outlook(NamedTuple):
    computed: Floats  # by the latest runs
    target: Floats  # on which the models agree
    singular: bool


Value = TypeVar("Value")
Steps = Generator[Wanted, Mapping[Member, Floats], Value]  # a member with no answer is left out


class Cycle:
    """`start` and `scale` (NaN if none is declared) are by its couplings' entries, and `sizes` are
    those of their arrays. A gap up to `slack` is allowed where a bound causes it."""

    def __init__(
        self,
        stages: Sequence[Sequence[Member]],
        start: Floats,
        scale: Floats,
        sizes: Sequence[int],
        tolerance: float,
        slack: float,
    ) -> None:
        self._stages, self.members = stages, [member for stage in stages for member in stage]
        self._start, self._scale, self._tolerance = start, scale, tolerance
        self._sizes, self._slack = np.array(sizes, np.int64), slack
        self._first = np.zeros(len(start))  # each array's first magnitude that was not zero
        self.target = start  # the best estimate of the couplings

    @property
    def noise(self) -> float:
        return max(member.noise for member in self.members)

    def settle(self) -> Steps[Agreement]:
        """Run the members until they agree. After their other inputs change, do so again."""
        least, best = math.inf, None
        goal, waited = math.inf, 0
        for sweep in itertools.count():
            moved = False
            for number, stage in enumerate(self._stages):
                if number == 0 or len(self._stages) <= FEW_STAGES:
                    outlook = self._outlook()
                    gap, error = self._errors(outlook)
                    if error <= max(self._tolerance, self.noise):
                        return Agreement(True, gap)
                    if error < least:
                        least, best = error, {m: _latest(m).inputs for m in self.members}
                    if sweep and number == 0 and gap < math.inf:
                        yield Wanted(gap=gap)
                    if (yield from self._differentiate(stage)):
                        outlook = self._outlook()
                    due = self._due(outlook)
                moved |= yield from self._run([m for m in stage if m in due], outlook)
            goal, waited = (least / 2, 0) if least < goal else (goal, waited + 1)
            if not moved or waited > self._patience(least):
                break
        if moved and best:
            yield from self._return_to(best)
        gap, error = self._errors(self._outlook())
        if any(self.overshoots()):
            return Agreement(gap <= self._slack, gap)
        return Agreement(error <= MAX_NOISE, gap, stalled=True)

    def overshoots(self) -> Iterator[tuple[Member, int, float]]:
        """Members that stand on a bound of a coupling which is computed, and would agree, beyond
        it. Each with the place among its `reads`, and the value that would agree."""
        computed = self._computed()
        for member in (member for member in self.members if member.response):
            both = np.array([computed[member.reads], self.target[member.reads]])
            inputs = _latest(member).inputs
            below = (inputs == member.lower) & (both < member.lower).all(axis=0)
            above = (inputs == member.upper) & (both > member.upper).all(axis=0)
            for place in np.flatnonzero(below | above)[:1].tolist():
                yield member, place, float(both[1, place])

    def gaps(self) -> Iterator[tuple[Member, Floats, Floats]]:
        """Each member that has run, what it read, and the relative gaps to what was computed."""
        computed = self._computed()
        unit = self._unit(computed)
        for member in self.members:
            if member.response:
                yield member, member.response.inputs, _distance(member, computed, unit)

    def _computed(self) -> Floats:
        computed = self._start.copy()
        for member in self.members:
            if member.response:
                computed[member.writes] = member.response.outputs
        return computed

    def _largest(self, values: Floats) -> Floats:
        """For each entry, the magnitude of its array."""
        if not len(values):
            return values
        firsts = np.cumsum(self._sizes) - self._sizes
        return np.repeat(np.maximum.reduceat(np.abs(values), firsts), self._sizes)

    def _unit(self, computed: Floats, share: float = SHARE_OF_ARRAY) -> Floats:
        least = np.maximum(share * self._largest(computed), SHARE_OF_FIRST * self._first)
        unit = np.maximum(np.abs(computed), np.where(np.isnan(self._scale), least, self._scale))
        return np.where(unit > 0, unit, 1.0)

    def _outlook(self) -> _Outlook:
        computed = self.target = self._computed()
        metric, slopes = self._unit(computed, share=1.0), []
        with np.errstate(all="ignore"):
            for m in self.members:
                if response := m.response:
                    gap = computed[m.reads] - response.inputs
                    slopes.append(Slope(m.reads, m.writes, *response.factors(metric[m.reads]), gap))
            more = correction(slopes, len(computed))
            widest = max((_norm(slope.gap / metric[slope.reads]) for slope in slopes), default=0.0)
            if more is None or not _norm(more / metric) <= MAX_AMPLIFICATION * widest:
                return _Outlook(computed, computed, singular=True)
        self.target = computed + more
        return _Outlook(computed, self.target, singular=False)

    def _errors(self, outlook: _Outlook) -> tuple[float, float]:
        """The largest gap between what was read and computed, and the estimated error, which is far
        larger than that in a loop with a gain near 1."""
        if not all(member.current for member in self.members):
            return math.inf, math.inf
        unit = self._unit(outlook.computed)
        gap, step = (
            max(_norm(_distance(member, values, unit)) for member in self.members)
            for values in (outlook.computed, outlook.target)
        )
        if gap <= max(ROUNDING, self.noise):
            return gap, gap
        return gap, math.inf if outlook.singular else max(gap, step)

    def _due(self, outlook: _Outlook) -> set[Member]:
        """Those that are near enough wait, as long as another is not."""
        unit, level = self._unit(outlook.computed), max(self._tolerance, self.noise)

        def far(values: Floats) -> set[Member]:
            return {
                m
                for m in self.members
                if not m.current or _norm(_distance(m, values, unit)) > level
            }

        return (due | far(outlook.computed)) if (due := far(outlook.target)) else {*self.members}

    def _differentiate(self, stage: Sequence[Member]) -> Steps[bool]:
        """A member of this `stage` is about to leave its point, so it renews no Jacobian there."""
        if not all(member.current for member in self.members):
            return False
        wanting = [
            m
            for m in self.members
            if m.differentiable
            and m.wants_jacobian
            and NARROW < len(m.reads) <= MAX_JACOBIAN // max(len(m.reads), len(m.writes))
            and (_latest(m).jacobian is None or m not in stage)
        ]
        answers = (yield Wanted(jacobians=wanting)) if wanting else {}
        for member in wanting:
            member.wants_jacobian, member.differentiable = False, member in answers
            if member in answers:
                _latest(member).adopt(answers[member])
        return bool(answers)

    def _run(self, members: Sequence[Member], outlook: _Outlook) -> Steps[bool]:
        """Run them at the target, or nearer to where they have run. False if none has moved."""
        runs = {m: np.clip(outlook.target[m.reads], m.lower, m.upper) for m in members}
        moved = False
        for attempt in range(1 + HALVINGS):
            runs = {
                m: inputs
                for m, inputs in runs.items()
                if not (m.current and np.array_equal(inputs, _latest(m).inputs))
            }
            if not runs:
                break
            answers = yield Wanted(runs)
            for member, outputs in answers.items():
                self._learn(member, runs[member], outputs, outlook)
                member.failure = member.failure if attempt else ""
                moved = True
            failed = {m: inputs for m, inputs in runs.items() if m not in answers}
            runs = {m: self._retreat(m, inputs) for m, inputs in failed.items()}
            runs = {m: inputs for m, inputs in runs.items() if (inputs != failed[m]).any()}
        return moved

    def _retreat(self, member: Member, inputs: Floats) -> Floats:
        if member.response is None:
            return np.asarray(np.clip(self._start[member.reads], member.lower, member.upper))
        return (inputs + member.response.inputs) / 2

    def _learn(self, member: Member, inputs: Floats, outputs: Floats, outlook: _Outlook) -> None:
        writes = member.writes
        if response := member.response:
            unit = self._unit(outlook.computed)[writes] if response.jacobian is not None else None
            if member.current and unit is not None:
                missed = _norm((outputs - outlook.target[writes]) / unit)
                member.wants_jacobian = missed > MISS * _norm((outputs - response.outputs) / unit)
            response.add(inputs, outputs, comparable=member.current)
        else:
            member.response = Response(inputs, outputs)
        member.current, outlook.target[writes] = True, outputs
        if not self._first[writes].all():
            first = self._first[writes]
            self._first[writes] = np.where(first > 0, first, self._largest(outlook.target)[writes])

    def _patience(self, least: float) -> int:
        if least <= NEAR_ROUNDING * self.noise:
            return PATIENCE_NEAR_ROUNDING
        return PATIENCE + min(len(self._start) // 2, MAX_DIRECTIONS)

    def _return_to(self, best: Mapping[Member, Floats]) -> Steps[None]:
        for member, outputs in (yield Wanted(best)).items():
            _latest(member).add(best[member], outputs, comparable=False)


def _latest(member: Member) -> Response:
    assert member.response is not None
    return member.response


def _distance(member: Member, values: Floats, unit: Floats) -> Floats:
    """Of each input of its latest run from these values, relative to the larger."""
    inputs = _latest(member).inputs
    size = np.maximum(unit[member.reads], np.abs(inputs))
    return np.asarray(np.abs(values[member.reads] - inputs) / size)


def _norm(values: Floats) -> float:
    return float(np.abs(values).max(initial=0.0))
