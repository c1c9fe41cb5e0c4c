"""Paces one run under a budget, so that its last runs make its design feasible.

At each iterate it keeps back what a projection onto the feasible set would take. When another
iteration and its projection no longer fit, it projects at once. That is an excursion: the method
stays where it is, and goes on with whatever is left, or later from its checkpoint.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest

from coopt.coordinator.budgets.budget import Budget
from coopt.coordinator.network.roster import Roster
from coopt.coordinator.results.best import Best
from coopt.coordinator.results.violations import allowed_violation
from coopt.numerics.master.interior import NoAnswer
from coopt.numerics.master.projection import VERY_FAR, Projection, steps_needed
from coopt.numerics.master.qp_solver import Point
from coopt.numerics.nlp.assembler import Assembler
from coopt.numerics.nlp.termination import optimality
from coopt.protocol import budgets as b

# A projection's QP takes about this many of Newton's iterations.
QP_ITERATIONS = 10
# No more than this share of the seconds is kept back, since their estimate is rough.
MAX_RESERVE = 0.25
# Where the method's whole next step does not lead to a better design, this share of it is tried.
SHORT_STEP = 0.3
# With the couplings eliminated, a step of a projection takes about this many runs.
ANALYSIS_RUNS = 5


class Pacing:
    """A run that has a worker too old to project is only stopped.

    If `team` holds a reduced problem, it is the team `behind` that spends the runs.
    """

    def __init__(self, team: Roster, budget: Budget, behind: Roster | None = None) -> None:
        self._team, self._budget, self._behind = team, budget, behind
        self._price = ANALYSIS_RUNS if behind else 1  # of a projection's step
        self._projects = not team.not_knowing(b.Project)
        self.mark: Best | None = None  # the last accepted iterate, feasible or not
        self._is_projected = False
        self._reserve = 0, 0.0  # in runs and in seconds
        self._differenced = False  # whether a Jacobian costs runs
        self._spent, self._time = dict(budget.spent), time.monotonic()
        self._cost: dict[str, int] = {}  # the runs of the last iteration
        self._user_seconds: list[float] = []  # by worker

    def at_iterate(self, mark: Best, best: Best | None) -> Best | None:
        """Returns the best feasible design, which may be a new one."""
        budget, last = self._budget, mark.iteration
        seconds, step_seconds = self._measure(mark)

        def reserve(violation: float) -> tuple[int, float]:
            if violation <= self._allowed or not self._projects:
                return 0, 0.0
            steps = steps_needed(violation, mark.prepared.tolerance, self._differenced)
            steps *= self._price
            return steps, min(steps * step_seconds, MAX_RESERVE * budget.seconds)

        # A step is about as long as the error of optimality, and leaves its square as a violation.
        runs, more = reserve(max(last.errors.violation, min(optimality(last.errors), 1.0) ** 2))
        # With Jacobians most iterations take one run, and the reserve stops one that takes more.
        cost = self._cost if self._differenced else {n: min(k, 1) for n, k in self._cost.items()}
        fits = budget.runs_left(cost) >= runs and budget.seconds_left >= seconds + more
        if runs and not (fits or last.final):
            best = self._improved(best, runs, (1.0, SHORT_STEP))
        self._keep_back(*reserve(last.errors.violation if self._is_promising(best) else 0.0))
        self._spent, self._time = dict(budget.spent), time.monotonic()
        return best

    def shortage(self) -> b.BudgetSpent | None:
        """Why the run should end at this iterate, if it should."""
        budget = self._budget
        if not budget.seconds_left:
            return b.BudgetSpent(None)
        # A part of a Jacobian is of no use. With no run left, the journal may still answer.
        for name, cap in budget.caps.items() if self._is_projected else ():
            if self._differenced and 0 < cap - budget.spent[name] < self._cost[name] / 2:
                return b.BudgetSpent(name)
        return None

    def close(self, best: Best | None) -> Best | None:
        """Spend the reserve, and have the workers stand at the last accepted iterate again."""
        if self._is_promising(best):  # the whole step may be what the method was held up by
            best = self._improved(best, self._reserve[0], (SHORT_STEP,))
        self._tell(b.StandAtMark())
        return best

    def _measure(self, mark: Best) -> tuple[float, float]:
        """Mark the iterate. The seconds of its iteration, and those of a projection's step."""
        first, earlier = self.mark is None, self._user_seconds
        self.mark, self._is_projected = mark, False
        self._tell(b.Mark())
        self._cost = {n: runs - self._spent.get(n, 0) for n, runs in self._budget.spent.items()}
        pairs = zip_longest(self._user_seconds, earlier, fillvalue=0.0)
        took = time.monotonic() - self._time
        users = min(max((now - before for now, before in pairs), default=0.0), took)
        ours = 0.0 if first else took - users  # the first had the set-up
        runs = max([1, *self._cost.values()]) if self._differenced else 1
        return users + ours, users / runs + ours * (QP_ITERATIONS if mark.prepared.newton else 1)

    @property
    def _allowed(self) -> float:
        assert self.mark is not None
        return allowed_violation(self.mark.prepared, self.mark.iteration)

    def _is_promising(self, best: Best | None) -> bool:
        """Whether the mark is infeasible, and its projection may be the best design yet."""
        mark = self.mark
        if mark is None or self._is_projected or not self._projects:
            return False
        infeasible = mark.iteration.errors.violation > self._allowed
        return infeasible and (best is None or mark.objective < best.objective)

    def _improved(self, best: Best | None, needed: int, lengths: Sequence[float]) -> Best | None:
        """Project the end of the method's next step. The mark itself comes first where that may
        not succeed: with too few runs, or from very far."""
        assert self.mark is not None
        last = self.mark.iteration
        for length in () if last.restoring else lengths:
            risky = self._budget.runs_left() < needed or last.errors.violation > VERY_FAR
            if risky and self._is_promising(best):
                best = self._projected(0.0, best)
            if (found := self._projected(length, best)) is not best:
                self._is_projected = True
                return found
        return self._projected(0.0, best) if self._is_promising(best) else best

    def _projected(self, length: float, best: Best | None) -> Best | None:
        assert self.mark is not None
        prepared, last, found = self.mark.prepared, self.mark.iteration, best
        self._keep_back(0, 0.0)
        self._is_projected |= not length
        if self._budget.runs_left() <= 0 or not self._budget.seconds_left:
            return best
        old = prepared.assembler  # whose rounds are counted, as these must not be
        assembler = Assembler(self._team, old.index_maps, old.shared, old.links)
        assembler.condenses = old.condenses
        replies = assembler.tell(b.Project(), b.Projecting)
        noise, has_step = last.errors.row_noise, all(reply.has_step for reply in replies)
        projection = Projection(assembler, prepared.region, prepared.tolerance, noise)
        with suppress(b.BudgetSpent, NoAnswer):
            points = projection.points(last.variables, length, has_step)
            found = _first_feasible(points, self.mark, best, ahead=bool(length)) or best
        self._tell(b.EndProjection(found is not best))
        return found

    def _keep_back(self, runs: int, seconds: float) -> None:
        if (runs, seconds) != self._reserve:
            self._reserve = runs, seconds
            self._budget.allow(self._behind or self._team, runs, seconds)

    def _tell(self, request: object) -> None:
        team = self._team
        answers = team.ask_knowing([request] * len(team), b.Spent)
        replies = [*filter(None, answers)] if self._behind else self._budget.hear(team, answers)
        self._differenced = any(reply.differenced for reply in replies)
        if self._behind:
            replies = self._budget.allow(self._behind, *self._reserve)
        self._user_seconds = [reply.seconds for reply in replies]


def _first_feasible(
    points: Iterator[Point], mark: Best, best: Best | None, ahead: bool
) -> Best | None:
    """If it beats `best`. Points `ahead` of the mark are given up once they promise nothing."""
    for point in points:
        found, violation = _at(mark, point), point.merit.worst
        gains = best is None or found.objective < best.objective
        if violation <= mark.prepared.tolerance:
            return found if gains else None
        lost = found.objective > mark.objective or violation > VERY_FAR
        if ahead and (not gains or (lost and violation > mark.iteration.errors.violation)):
            break
    return None


def _at(mark: Best, point: Point) -> Best:
    errors = replace(mark.iteration.errors, violation=point.merit.worst)
    there = replace(
        mark.iteration,
        variables=point.variables,
        links=point.links,
        merit=point.merit,
        errors=errors,
    )
    return replace(mark, iteration=there, projected=True)
