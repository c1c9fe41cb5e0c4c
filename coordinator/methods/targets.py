"""DeMiguel and Murray's target variables z, and the ℓ1 penalty γ for missing them, in (5).

There is one target for each shared entry, and one for each discipline's contribution to a link. The
links are then linear constraints of the master problem.
"""

from collections.abc import Callable, Generator, Sequence
from itertools import count

import numpy as np

from coopt.coordinator.methods.copies import Copies, Run, Solved, Unsolved
from coopt.coordinator.methods.cuts import BARRIER, Cuts, Probe
from coopt.coordinator.methods.master_problem import Space, region_of
from coopt.numerics.linalg.sparse import Floats, Pattern, Sparse
from coopt.numerics.master.steps import Iteration
from coopt.numerics.methods.copy_messages import MeetTargets
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.model import Undefined

# A master's run for one γ: it returns a status and a message, or None if γ is too small.
Attempt = Generator[Iteration, None, tuple[str, str] | None]

# The initial γ on the scaled problem, whose multipliers are seldom far from 1, the factor by which
# it rises, and the number of rises after which the copies are taken never to agree.
FIRST_PENALTY, PENALTY_RISE, MAX_RISES = 10.0, 10.0, 8
# γ is too small if the penalty term exceeds this many times the decrease that the master still
# predicts. With an exact penalty the ratio is small.
MAX_PENALTY_OVER_GAIN = 100.0
# A step moves a shared entry by at most this fraction of its size. Longer steps lead the
# subproblems to other local solutions (5.2.3).
MOVE_LIMIT = 0.5


def target_space(copies: Copies) -> tuple[Space, Floats]:
    """The master's space, and a start at which each link's violation is split among its targets."""
    region, shared, own = copies.prepared.region, copies.assembler.shared, ~copies.is_copy
    variable = np.where(own, shared + np.cumsum(own) - 1, copies.entry)
    unbounded = np.full(own.sum(), np.inf)
    bounds = np.append(region.lower, -unbounded), np.append(region.upper, unbounded)
    pattern = Pattern(
        (copies.assembler.links, len(bounds[0])), copies.link, variable[copies.is_link]
    )
    limits = region.row_lower[:, 0], region.row_upper[:, 0]
    rows = Sparse(pattern, np.ones((len(copies.link), 1)))
    start, totals = copies.start.copy(), copies.design.links[:, 0]
    missing = np.clip(totals, *limits) - totals
    start[copies.is_link] += missing[copies.link] / np.bincount(copies.link)[copies.link]
    point = np.append(copies.design.variables, start[own])[:, None]
    return Space(region_of(*bounds, *limits), rows, variable), point


def keep_near(here: Floats, point: Floats, shared: int) -> None:
    """Raise `Undefined` beyond the move limit, so the line search backtracks without a round."""
    if largest(((point - here) / np.maximum(1.0, np.abs(here)))[:shared]) > MOVE_LIMIT:
        raise Undefined("a step beyond the master's move limit")


def extrapolated(solutions: Sequence[Floats], fall: float, space: Space) -> Floats:
    """Extrapolate a path of `solutions` linearly, for a parameter that shrinks by `fall` each time.

    The path is asymptotically straight (Fiacco and McCormick, "Nonlinear Programming").
    """
    if len(solutions) < 2:
        return solutions[-1]
    ahead = solutions[-1] + fall * (solutions[-1] - solutions[-2])
    return np.clip(ahead, space.region.lower, space.region.upper)


class Penalty:
    """The ℓ1 penalty γ. `first` is its start in the user's units, or None for the default."""

    def __init__(self, copies: Copies, space: Space, first: float | None) -> None:
        self._variable = space.variable
        self._copies, prepared = copies, copies.prepared
        self.value = first or FIRST_PENALTY
        region, self._units = prepared.region, np.ones(len(copies.entry))
        if first is not None:
            units = np.append(region.unit, region.row_unit)[copies.entry]
            self._units = prepared.objective_scale / units
        # A link's contribution may miss its target without penalty on a side where the link has no
        # limit. That keeps the subproblem of a convex link convex.
        free = np.zeros(copies.assembler.shared)
        self._above, self._below = (
            self._units * np.isfinite(np.append(free, limits)[copies.entry])
            for limits in (region.row_upper, region.row_lower)
        )

    def solve(self, targets: Floats, barrier: float, *, hessians: bool) -> Solved:
        above, below = self.value * self._above, self.value * self._below
        return self._copies.solve(
            lambda own: MeetTargets(own(targets), own(above), own(below), barrier, hessians),
            hessians=hessians,
        )

    def probe(self, point: Floats, cuts: Cuts) -> Probe:
        """Solve the subproblems at a master's point, and add their cuts."""
        targets, barrier = point[self._variable, 0], BARRIER * self._copies.prepared.tolerance
        probe = Probe(point, self.solve(targets, barrier, hessians=False))
        cuts.add(probe)
        return probe

    def too_small(self, probe: Probe, gain: float) -> bool:
        """Whether the design is infeasible, with γ·Σ‖x_i - z‖₁ far above the predicted `gain`."""
        miss = probe.solved.responses - probe.point[self._variable, 0]
        paid = self.value * float(np.maximum(self._above * miss, -self._below * miss).sum())
        termination = self._copies.termination
        least = max(abs(gain), termination.tolerance, probe.noise)
        return paid > MAX_PENALTY_OVER_GAIN * least and not termination.feasible(
            self._copies.design.errors
        )

    def multiplier_ratio(self, solved: Solved) -> float:
        """The largest multiplier of a target over γ. It is 1 where a copy has left its target."""
        return float((np.abs(solved.gradient) / self._units).max(initial=0.0)) / self.value

    def hold(self, point: Floats, solved: Solved, barrier: float = 0.0) -> bool:
        """Make the targets and the subproblems' local variables the design. False if that fails."""
        copies, shared = self._copies, self._copies.assembler.shared
        trial = copies.attempt(1.0, point[:shared])
        multipliers = -copies.mean(solved.gradient)[shared:]
        return trial is not None and copies.hold(trial, multipliers, barrier) is not None

    def escalate(self, attempt: Callable[[], Attempt]) -> Run:
        """Run `attempt` with ever larger γ, for as long as it finds γ too small."""
        copies = self._copies
        yield copies.design
        for rises in count():
            try:
                if outcome := (yield from attempt()):
                    return outcome
            except Unsolved as unsolved:
                if unsolved.ending != "unbounded" or rises == MAX_RISES:
                    return unsolved.outcome
            if rises == MAX_RISES:
                break
            self.value *= PENALTY_RISE
        why = f"the disciplines miss their targets even at the penalty {self.value:.0e}"
        if copies.design.errors.violation > np.sqrt(copies.prepared.tolerance):
            yield copies.design
            return "infeasible", f"{why}: their constraints or the links conflict near this design"
        return (yield from copies.conclude(why))
