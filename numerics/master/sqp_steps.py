"""SQP steps, for disciplines without Hessians.

Rounds are cheap and a user's code is not. So the interior-point loop solves the elastic QP to the
end, and only then is anything evaluated, under the same filter line search as Newton's steps.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from coopt.numerics import tuning
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.interior import JAMMED, JAMMED_LENGTH, NoAnswer, posed
from coopt.numerics.master.line_search import FilterEntry, LineSearch, SearchStart, SearchState
from coopt.numerics.master.qp_solver import (
    FINER,
    MIN_GAIN,
    MIN_PENALTY,
    PENALTY_RISE,
    Point,
    QpSettings,
    QpSolver,
)
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.assembler import Assembler, BadReply
from coopt.numerics.nlp.measures import KktResiduals, Merit, StepInfo, residual_merit, total
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.primal_dual import PrimalDual
from coopt.numerics.nlp.qp import STEP_CAP, excess, stepped
from coopt.numerics.nlp.start import Start
from coopt.numerics.nlp.termination import ACCEPTABLE, MAX_NOISY_ERROR, Termination, optimality
from coopt.records import record

# The cap on a step rises by this factor, up to this value, while full steps reach it.
CAP_RISE, MAX_CAP = 3.0, 100.0
# An inexact model's cap begins at this: a long step makes its couplings dear to converge, and voids
# what was learnt of their slopes.
INEXACT_CAP = 0.3
# With noisy or inexact outputs it is a trust region, which never falls below this.
MIN_CAP = 1e-3
# Enter restoration after this many steps in a row that promise nothing for the violation.
MAX_FRUITLESS = 2
# Stall after this many steps in a row that promise less than the objective's noise.
MAX_WITHIN_NOISE = 1
# Or after this many that have gained less.
MAX_IDLE = 4
# After only moves below this, relative to the variables, resetting the estimates changes nothing.
MIN_MOVE = 1e-6
# A step below this, relative to the variables, means that an estimate is far too large: reset it.
NEGLIGIBLE = 1e-11
# Reset the estimates once the objective's magnitude has changed by this factor.
MAX_DRIFT = 1e4
# The QP's tolerance is this multiple of the squared error, which keeps convergence superlinear.
INEXACTNESS = 1e-5
# But at most this many times its finest tolerance.
MAX_COARSENING = 1e3
# A nonconvex QP's trust radius is this many times the last move, and at least the second figure.
RADIUS_RISE, MIN_RADIUS = 3.0, 0.5
# Drop a predicted correction that ends this many times as infeasible as the plain step should.
MISPREDICTED = 2.0
# A variable on a bound ignores a move below both the QP's tolerance and this fraction of the step.
MIN_MOVE_OFF_A_BOUND = 1e-3
# Differences' bias may lead the last steps uphill, by this share of what the tolerance leaves open.
BIAS = 1e-3
# An inexact model is refined before a step is cut shorter than this.
DOUBTED_LENGTH = 0.02
# With wide couplings a step leaves a positive variable this fraction of its value: fields go with
# inverse powers of thicknesses and the like, and their linear models reach no further.
FLOOR = 0.5
# Or else this factor to the power of the full steps in a row that left the violation lower, or
# below the second figure. So a variable can still fall by many orders of magnitude.
FLOOR_FALL, SMALL_VIOLATION = 0.8, 0.1


@dataclass
class StepControl:
    """What the last steps have set for the next."""

    cap: float = STEP_CAP
    penalty: float = MIN_PENALTY
    radius: float = MIN_RADIUS
    error: float = 0.0  # of the last iterate
    magnitude: float = 1.0  # of the objective, when the Hessian estimates were reset
    fresh: bool = True  # whether they have learnt nothing since
    fruitless: int = 0  # steps in a row that promised nothing for the violation
    within_noise: int = 0  # or less than the noise for the objective
    short: int = 0  # or were cut very short
    idle: int = 0  # steps since the last gain that stood clear of the noise
    least: float = math.inf  # the ℓ1 merit after that gain
    calm: int = 0  # full steps in a row that did not raise the violation
    reach: float = MIN_RADIUS  # the stand-ins' trust radius (managed_steps.py)
    setbacks: int = 0  # the times that they have found no step
    pause: int = 0  # SQP steps before they are tried again

    SCHEMA = (
        "StepControl: cap penalty radius error magnitude fresh fruitless within_noise short "
        "idle? least? calm? reach? setbacks? pause?"
    )


@record
class SqpState:
    """What a checkpoint holds of `SqpSteps`."""

    variables: Floats
    merit: Merit
    control: StepControl
    search: SearchState

    SCHEMA = "Sqp: variables merit control search"


class SqpSteps:
    """They go on from `state` if there is one, and else begin at `start`.

    `advance` hands the QP's step to the line search, for which this class is a `Path`. A model is
    `inexact` if its values, too, change when its differences are refined, and `wide` if wide
    couplings lie in or behind it.
    """

    restoration_push = 1e-4  # the iterates may lie on their bounds, where no barrier can begin
    barrier_value = 0.0

    def __init__(
        self,
        assembler: Assembler,
        region: Region,
        start: Start,
        termination: Termination,
        state: SqpState | None = None,
        *,
        inexact: bool = False,
        wide: bool = False,
    ) -> None:
        self._inexact, self._is_wide = inexact, wide
        self._is_doubtful = inexact  # whether the iterate's own values may be what refuses a step
        self.assembler, self.region, self.termination = assembler, region, termination
        self._usual_cap = INEXACT_CAP if inexact else STEP_CAP
        self.length = 0.0
        self._control = StepControl(self._usual_cap, fresh=start.multipliers is None)
        self._correction: Floats | None = None
        self._on_probation = False  # whether the correction is predicted, and has not been tried
        self._linearisation_failed = False  # if so, some workers may have moved to the failed point
        self._trial = self._point(posed(assembler, lambda index_map: m.Begin(0.0)), start.point)
        self.search = LineSearch(self._trial.merit.infeasibility, costly=True)
        if state:
            self._trial = Point(state.merit, state.variables, self._trial.links)
            self._control = replace(state.control)
            self.search.restore(state.search)
        if not self._linearise(moved=False):
            raise NoAnswer(assembler.last_failure)

    @property
    def merit(self) -> Merit:
        return self._here.merit

    @property
    def variables(self) -> Floats:
        return self._here.variables

    @property
    def links(self) -> Floats:
        return self._here.links

    @property
    def errors(self) -> KktResiduals:
        return self._solution.errors

    @property
    def multipliers(self) -> Floats:
        return self._solution.multipliers

    @property
    def step_info(self) -> StepInfo:
        return self._solution.step_info

    def advance(self) -> bool:
        """Take one step. False if none is acceptable, or worth its evaluations."""
        merit, errors, control = self.merit, self.errors, self._control
        step_info = self._solution.step_info
        feasible = self.termination.feasible(errors)
        fruitless = not feasible and step_info.infeasibility > (1 - MIN_GAIN) * merit.infeasibility
        within_noise = feasible and abs(step_info.slope) < errors.noise
        control.fruitless = (control.fruitless + 1) * fruitless
        control.within_noise = (control.within_noise + 1) * within_noise
        if control.fruitless > MAX_FRUITLESS or (fruitless and step_info.slope >= 0):
            control.fruitless, control.fresh = 0, True  # so that `retry` leaves it to restoration
            return False
        lost = control.within_noise > MAX_WITHIN_NOISE and tuning.on.within_noise_stop
        lost = (lost and self._is_noisy()) or (tuning.on.stagnation_stop and self._has_stagnated())
        if lost or control.short >= JAMMED or (step_info.size < NEGLIGIBLE and not control.fresh):
            control.within_noise = control.short = 0
            control.idle = min(control.idle, MAX_IDLE - 2)
            return False
        hidden = (
            BIAS * self.termination.tolerance * errors.objective_terms * bool(errors.uncertainty)
        )
        noise = 2 * errors.noise + max(self._solution.gap, hidden)
        self._correction, slope = self._solver.predicted_correction(self._solution) or (
            None,
            step_info.slope,
        )
        self._on_probation = self._correction is not None
        level, slope = self.level(merit), max(slope, step_info.slope)
        start = SearchStart(
            level, slope, 1.0, step_info.size, noise, step_info.multiplier, self._is_wary()
        )
        self._is_doubtful = (found := self.search.search(self, start) is not None) and self._inexact
        return found

    def refresh(self) -> bool:
        self.search.reset()
        if self._inexact:
            self._correction, self._is_doubtful = None, False
            renewed = self._evaluated(0.0) is not None
            return renewed and self._linearise(moved=True, reset=self._control.fresh)
        self._trial = self._here
        return self._linearise(moved=False, reset=self._control.fresh)

    def retry(self) -> bool:
        """Reset the Hessian estimates, which may be what spoils the step."""
        if self._control.fresh:
            return False
        if self.termination.feasible(self.errors):
            self.search.reset()
        self._trial = self._here
        return self._linearise(moved=False, reset=True)

    def level(self, merit: Merit) -> FilterEntry:
        return FilterEntry(merit.infeasibility, merit.objective)

    def leave_restoration(self, restored: PrimalDual) -> None:
        answer = posed(self.assembler, lambda index_map: m.LeaveRestoration(0.0))
        self._trial = self._point(answer, restored.variables)
        if not self._linearise(moved=True, reset=True):
            raise NoAnswer(self.assembler.last_failure)

    def snapshot(self) -> SqpState:
        return SqpState(self.variables, self.merit, self._control_before_qp, self.search.snapshot())

    def attempt(self, length: float) -> FilterEntry | None:
        if self._is_doubtful and length < DOUBTED_LENGTH:
            return None
        level, step_info = self._evaluated(length), self._solution.step_info
        on_probation, self._on_probation = self._on_probation, False
        predicted = max(self.merit.infeasibility, step_info.infeasibility + step_info.second_order)
        if on_probation and (level is None or level.infeasibility > MISPREDICTED * predicted):
            self._correction = None
            return self._evaluated(length)
        return level

    def _min_move(self) -> float:
        """0 in the last steps, where holding a variable on its bound would keep a row violated."""
        errors, termination = self.errors, self.termination
        near = optimality(errors) <= ACCEPTABLE * termination.target(self.merit, errors)
        if near and not termination.feasible(errors):
            return 0.0
        return min(
            self._solution.qp.tolerance, MIN_MOVE_OFF_A_BOUND * self._solution.step_info.size
        )

    def _evaluated(self, length: float) -> FilterEntry | None:
        corrected, region, step = self._correction is not None, self.region, self._solution.step
        if self._correction is not None:
            step = (1 - length) * step + length * self._correction
        min_move = length * self._min_move()
        variables = stepped(region, self.variables, length * step, min_move)
        answer = self.assembler.evaluate(
            lambda index_map: m.TrySqpStep(
                length, variables[index_map.shared, 0], corrected, min_move
            )
        )
        if answer is None:
            return None
        self._trial = self._point(answer, variables)
        return self.level(self._trial.merit)

    def correct(self, length: float) -> float | None:
        self._correction = self._solver.correct(self._solution.qp)
        return 1.0

    def accept(self, length: float) -> bool:
        before, size = self._control, self._solution.step_info.size
        is_calm = length == 1 and self._trial.merit.worst <= max(self.merit.worst, SMALL_VIOLATION)
        self._control = replace(
            before,
            radius=max(RADIUS_RISE * length * size, MIN_RADIUS),
            cap=self._next_cap(length),
            calm=(before.calm + 1) * is_calm,
            fresh=before.fresh and length * size < MIN_MOVE,
            short=(before.short + 1) * (length < JAMMED_LENGTH),
        )
        self._linearisation_failed = not self._linearise(moved=True)
        if self._linearisation_failed:
            self._control = before
        else:
            self.length = length
        return not self._linearisation_failed

    def _has_stagnated(self) -> bool:
        """Whether several steps have gained no more than the noise."""
        merit, errors, control = self.merit, self.errors, self._control
        termination = self.termination
        value = merit.objective + self._solution.step_info.multiplier * merit.infeasibility
        clear = max(2 * errors.noise, termination.tolerance * errors.objective_terms)
        control.idle += 1
        if value < control.least - clear:
            control.idle, control.least = 0, value
        # At an exact fit the noise vanishes with the objective, and the differences' bias does not.
        exact_fit = abs(merit.objective) < termination.tolerance and termination.feasible(errors)
        # Steps may also creep about on one stair of an output whose noise has not been seen yet.
        creeping = self.step_info.size < MIN_MOVE and optimality(errors) > MAX_NOISY_ERROR
        if (exact_fit or creeping) and errors.uncertainty and control.idle >= 2 * MAX_IDLE:
            return True
        ending = self._is_noisy() and termination.acceptable_at_a_stall(merit, errors)
        return ending and control.idle >= MAX_IDLE

    def _next_cap(self, length: float) -> float:
        """With noise, it follows how well the QP foretold the ℓ1 merit of the last trial (Sun and
        Nocedal, "A trust region method for noisy unconstrained optimization")."""
        cap, step_info = self._control.cap, self._solution.step_info
        held = length == 1 and self._solution.capped
        if not self._is_wary():
            return min(CAP_RISE * cap, MAX_CAP) if held else STEP_CAP
        before, after, price = self.merit, self._trial.merit, step_info.multiplier
        foretold = price * (before.infeasibility - step_info.infeasibility) - step_info.slope
        found = price * (before.infeasibility - after.infeasibility)
        found += before.objective - after.objective + 2 * self.errors.noise
        taken = length * min(2 * step_info.size, cap)
        if found < 0 or length < 1:
            return max(0.5 * taken if found < 0 else min(2 * taken, cap), MIN_CAP)
        if held:
            return (
                min(CAP_RISE * cap, MAX_CAP)
                if 2 * found > foretold - 0.5 * step_info.curvature
                else cap
            )
        return min(self._usual_cap, 2 * cap)

    def _is_wary(self) -> bool:
        """Forward differences of exact outputs are uncertain too, but good enough to step by."""
        too_noisy = self.termination.too_noisy(self.merit, self.errors)
        return tuning.on.trust_region and (self._inexact or (too_noisy and self._is_noisy()))

    def _is_noisy(self) -> bool:
        return not self.termination.certain(self.merit, self.errors)

    def revert(self) -> None:
        self._correction = None
        if self._linearisation_failed:
            self.assembler.tell(m.Revert(), m.Done)
            self._linearisation_failed = False

    def _point(self, answer: tuple[Merit, Floats], variables: Floats) -> Point:
        merit, links = answer
        own = residual_merit(excess(links, self.region), 0.0)
        return Point(total([merit, own]), variables, links)

    def _linearise(self, moved: bool, reset: bool = False) -> bool:
        """Take derivatives at the last trial point, and solve the QP there."""
        assembler, control, termination = self.assembler, self._control, self.termination
        request = m.LineariseSqp(moved, control.magnitude if reset else None)
        replies = assembler.tell(request, m.SqpLinearised)
        if assembler.failed([reply.failure for reply in replies]):
            return False
        for index_map, reply in zip(assembler.index_maps, replies, strict=True):
            if not 0 <= reply.objective_terms < np.inf:
                raise BadReply(index_map.name, "no finite size of its objective")
        self._here = self._trial
        control.fresh |= reset
        magnitude = termination.magnitude(
            self.merit.objective, max(r.objective_terms for r in replies)
        )
        drift = max(magnitude / control.magnitude, control.magnitude / magnitude)
        if (drift > MAX_DRIFT and tuning.on.magnitude_reset) or (reset and drift > 1):
            control.magnitude = magnitude
            return self._linearise(moved=False, reset=True)
        self._control_before_qp = replace(control)
        finest = FINER * termination.tolerance
        tolerance = min(max(INEXACTNESS * control.error**2, finest), MAX_COARSENING * finest)
        self._solver = QpSolver(assembler, self.region, termination, self._here)
        qp = QpSettings(magnitude, tolerance, control.cap, control.penalty, control.radius)
        floor = min(FLOOR, FLOOR_FALL**control.calm) * self._is_wide
        self._solution = self._solver.solve(replace(qp, floor=floor))
        needed = PENALTY_RISE * self._solution.step_info.multiplier / magnitude
        control.penalty = max(MIN_PENALTY, min(self._solution.qp.penalty, needed))
        control.error = min(max(optimality(self.errors) / magnitude, self.errors.violation), 1.0)
        return True
