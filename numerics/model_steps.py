"""Steps for disciplines without Hessians: solve the quadratic model to the end, as SQP does.

Rounds are cheap and a user's code is not, so the interior-point loop runs on the elastic quadratic
model until it converges, and only then is anything evaluated.
"""

from typing import Any

import numpy as np

from coopt.numerics import messages as m
from coopt.numerics.barrier import Barrier
from coopt.numerics.crew import Crew
from coopt.numerics.interior import InteriorSteps, NoAnswer, posed
from coopt.numerics.line_search import Level, LineSearch, Outlook
from coopt.numerics.measures import Errors, Merit, Reach, largest, residual_merit, total
from coopt.numerics.model import Region
from coopt.numerics.part import Start
from coopt.numerics.quadratic import PUSH, design_errors, excess, step_region
from coopt.numerics.sparse import Floats
from coopt.numerics.stop import Stop, optimality
from coopt.numerics.unknowns import Unknowns

# The price of violating a row: at least, at most, and its rise while that halves the violation
# or doubles what the step mends of it.
LEAST_PRICE, MOST_PRICE, PRICE_RISE = 1e3, 1e11, 100.0
# The model is solved this much more finely than the problem, in at most so many iterations.
MODEL_TOLERANCE, MOST_MODEL_ITERATIONS = 1e-2, 200
MOST_SHIFTS = 12
# A step that promises to mend less than this share of the violation does nothing for it, and after
# so many of those in a row, restoration takes over.
LEAST_GAIN, MOST_FRUITLESS = 1e-3, 2
# Steps in a row that may promise less than the noise.
MOST_UNSEEN = 1

Place = tuple[Merit, Floats, Floats]  # with the shared variables and the links' values


class ModelSteps:
    # Its iterates may lie on their bounds, where no barrier can begin.
    restoration_push = 1e-4
    barrier_value = 0.0

    merit: Merit
    errors: Errors
    _reach: Reach
    _here: Place
    _trial: Place

    def __init__(self, crew: Crew, region: Region, start: Start, stop: Stop) -> None:
        self.crew, self.region, self.stop = crew, region, stop
        self.variables, self.length = start.point, 0.0
        self._unseen = self._fruitless = 0
        self.price, self._fresh, self._target = LEAST_PRICE, True, stop.tolerance
        self._arrive(posed(crew, lambda seat: m.Begin(0.0)), start.point)
        self.search = LineSearch(self._trial[0].infeasibility, frugal=True)
        if (state := start.state) is not None:
            self._trial = Merit(**state["merit"]), state["variables"], self._trial[2]
            self.price, self._fresh, self._target = state["price"], state["fresh"], state["target"]
            self._unseen, self._fruitless = state["runs"]
            self.search.restore(state["search"])
        if not self._survey(moved=False):
            raise NoAnswer(crew.last_failure)

    def advance(self) -> bool:
        """Take one step. False if none is acceptable."""
        reach, merit = self._reach, self.merit
        fruitless = reach.infeasibility > (1 - LEAST_GAIN) * merit.infeasibility
        fruitless &= not self.stop.feasible(self.errors)
        self._fruitless = self._fruitless + 1 if fruitless else 0
        if self._fruitless > MOST_FRUITLESS or (fruitless and reach.slope >= 0):
            self._fruitless, self._fresh = 0, True  # no new matrix would help
            return False
        noise = 2 * self.errors.noise
        unseen = self.stop.feasible(self.errors) and abs(reach.slope) < self.errors.noise
        self._unseen = self._unseen + 1 if unseen else 0
        if self._unseen > MOST_UNSEEN and not self.stop.certain(merit, self.errors):
            self._unseen = 0
            return False
        outlook = Outlook(self.restored_level(merit), reach.slope, 1.0, reach.size, noise)
        self._correction: Floats | None = None
        return self.search.search(self, outlook) is not None

    def refresh(self) -> bool:
        self.search.filter = []
        self._trial = self._here
        return self._survey(moved=False)

    def retry(self) -> bool:
        """Forget the quasi-Newton matrices, which may be what misleads the step."""
        if self._fresh:
            return False
        self._fresh, self._trial = True, self._here
        if self.stop.feasible(self.errors):
            self.search.filter = []
        return self._survey(moved=False, forget=True)

    def restored_level(self, merit: Merit) -> Level:
        return Level(merit.infeasibility, merit.objective)

    def leave_restoration(self, restored: Unknowns) -> None:
        self._arrive(posed(self.crew, lambda seat: m.LeaveRestoration(0.0)), restored.variables)
        self._fresh = True
        if not self._survey(moved=True, forget=True):
            raise NoAnswer(self.crew.last_failure)

    def snapshot(self) -> dict[str, Any]:
        recent = {
            "fresh": self._fresh,
            "runs": [self._unseen, self._fruitless],
            "search": self.search.snapshot(),
        }
        return self._before_model | recent

    def attempt(self, length: float) -> Level | None:
        corrected, region = self._correction is not None, self.region
        step = self._step if self._correction is None else self._correction
        variables = np.clip(self.variables + length * step, region.lower, region.upper)
        answer = self.crew.evaluate(
            lambda seat: m.TryModelStep(length, variables[seat.shared, 0], corrected)
        )
        if answer is None:
            return None
        self._arrive(answer, variables)
        return self.restored_level(self._trial[0])

    def correct(self, length: float) -> float | None:
        solved = self._solved(self.price, self._shift, corrected=True)
        self._assess(solved, corrected=True)
        self._correction = solved.variables
        return 1.0

    def accept(self, length: float) -> bool:
        self._unsurveyed = not self._survey(moved=True)
        if not self._unsurveyed:
            self.length, self._fresh = length, self._fresh and length * self._reach.size < 1e-6
        return not self._unsurveyed

    def revert(self) -> None:
        self._correction = None
        if self._unsurveyed:
            self.crew.tell(m.Revert(), m.Done)
            self._unsurveyed = False

    def _arrive(self, answer: tuple[Merit, Floats], variables: Floats) -> None:
        merit, links = answer
        own = residual_merit(excess(links, self.region), 0.0)
        self._trial = total([merit, own]), variables, links

    def _survey(self, moved: bool, forget: bool = False) -> bool:
        """Take derivatives at the last trial point, and solve the model there."""
        replies = self.crew.tell(m.Survey(moved, forget), m.Surveyed)
        if self.crew.failed([reply.failure for reply in replies]):
            return False
        self._here = self.merit, self.variables, self.links = self._trial
        self._before_model = {
            "variables": self.variables,
            "merit": vars(self.merit),
            "price": self.price,
            "target": self._target,
        }
        self._unsurveyed = False
        self._find_step()
        self._target = self.stop.target(self.merit, self.errors)
        return True

    def _find_step(self) -> None:
        self._shift = 0.0
        self._take(self._solved(self.price, 0.0))
        while self._reach.infeasibility > self.stop.tolerance and self.price < MOST_PRICE:
            before = self._reach.infeasibility
            self._take(self._solved(self.price * PRICE_RISE, 0.0))
            after, now = self._reach.infeasibility, self.merit.infeasibility
            if after > 0.5 * before and now - after <= max(2 * (now - before), LEAST_GAIN * now):
                self._take(self._solved(self.price, 0.0))
                break
            self.price *= PRICE_RISE
        for _ in range(MOST_SHIFTS):  # exact Hessians may bend the model the wrong way
            reach = self._reach
            if reach.curvature >= 0 or not reach.squares or reach.slope < 0:
                break
            self._shift = max(4 * self._shift, self._shift - 2 * reach.curvature / reach.squares)
            self._take(self._solved(self.price, self._shift))

    def _solved(self, price: float, shift: float, corrected: bool = False) -> Unknowns:
        """Run the interior-point loop on the quadratic model."""
        region, start = step_region(self.region, self.variables)
        barrier = Barrier(
            max(1.0, 0.1 * price * min(self.merit.worst, 1e6)), adaptive=True, bold=True
        )
        merit, links = posed(
            self.crew,
            lambda s: m.PoseQuadratic(start[s.shared, 0], barrier.value, price, shift, corrected),
        )
        unknowns = Unknowns(region, price=price)
        unknowns.begin(start, links, barrier.value, PUSH)
        stop = Stop(MODEL_TOLERANCE * self._target)
        steps = InteriorSteps(self.crew, unknowns, merit, barrier, stop)
        going = steps.linearise()
        for _ in range(MOST_MODEL_ITERATIONS):
            if not going or (
                optimality(steps.errors) <= stop.tolerance
                and steps.errors.violation <= MODEL_TOLERANCE * self.stop.tolerance
            ):
                break
            going = steps.advance()
        return unknowns

    def _assess(self, solved: Unknowns, corrected: bool) -> list[m.Assessed]:
        multipliers = solved.iterate.multipliers[:, 0]
        return self.crew.ask(lambda seat: m.Assess(multipliers[seat.links], corrected), m.Assessed)

    def _take(self, solved: Unknowns) -> None:
        """Make the model's solution the step, and judge the iterate by its multipliers."""
        crew, replies = self.crew, self._assess(solved, corrected=False)
        self._step, self.multipliers = solved.variables, solved.iterate.multipliers
        self.gradient = crew.sum_shared([reply.gradient for reply in replies])
        doubt = crew.sum_uncertainty([reply.uncertainty for reply in replies])
        own = design_errors(
            self.region, self.variables, self.links, self.multipliers, self.gradient, doubt=doubt
        )
        self.errors = total([own, crew.total([reply.errors for reply in replies])])
        left = excess(crew.sum_links([reply.links for reply in replies]), self.region)
        own_reach = Reach(multiplier=largest(self.multipliers), infeasibility=float(left.sum()))
        self._reach = total([own_reach, crew.total([reply.reach for reply in replies])])
