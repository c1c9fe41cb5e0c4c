"""Steps for disciplines without Hessians: solve the quadratic model to the end, as SQP does.

Rounds are cheap and a user's code is not, so the interior-point loop runs on the elastic quadratic
model until it converges, and only then is anything evaluated.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.interior import JAMMED, JAMMED_LENGTH, NoAnswer, posed
from coopt.numerics.master.line_search import FilterEntry, LineSearch, SearchStart
from coopt.numerics.master.qp_solver import (
    FINER,
    MIN_GAIN,
    MIN_PRICE,
    PRICE_RISE,
    Design,
    QpSolver,
    Terms,
)
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.assembler import Assembler, BadReply
from coopt.numerics.nlp.measures import KktResiduals, Merit, residual_merit, total
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.primal_dual import PrimalDual
from coopt.numerics.nlp.qp import STEP_CAP, excess, stepped
from coopt.numerics.nlp.start import Start
from coopt.numerics.nlp.termination import ACCEPTABLE, Termination, optimality

# The cap on a step rises while it holds back full steps.
MAX_CAP, CAP_RISE = 100.0, 3.0
# Steps in a row that may do nothing for the violation, or promise less than the noise.
MAX_FRUITLESS, MAX_UNSEEN = 2, 1
# A move below this, relative to the variables, teaches a quasi-Newton matrix nothing to forget.
MIN_MOVE = 1e-6
# A step below this, relative to the variables, comes from a matrix that is far too stiff.
NEGLIGIBLE = 1e-11
# What a matrix learnt is void once the objective's magnitude has changed by this factor.
MAX_DRIFT = 1e4
# Far from a solution the model is solved more coarsely, by up to this factor: to this share of the
# error squared, which leaves the convergence superlinear.
MAX_COARSENING, ERROR_SHARE = 1e3, 1e-5
# A model that is not convex is believed over this many times the last move, and at least this far.
RADIUS_RISE, MIN_RADIUS = 3.0, 0.5
# A bent step has misled if it ends this many times as infeasible as the plain one was foretold to.
MISLED = 2.0
# A variable stays on its bound rather than move by less than both the model's tolerance and this
# share of the step.
STILL = 1e-3


@dataclass
class Memory:
    """What the last steps say about the next."""

    cap: float = STEP_CAP
    price: float = MIN_PRICE
    error: float = 0.0
    magnitude: float = 1.0  # of the objective, when the quasi-Newton matrices began
    fresh: bool = True  # whether the quasi-Newton matrices have nothing to forget
    fruitless: int = 0
    unseen: int = 0
    short: int = 0
    radius: float = MIN_RADIUS


class SqpSteps:
    # Its iterates may lie on their bounds, where no barrier can begin.
    restoration_push = 1e-4
    barrier_value = 0.0

    def __init__(
        self, assembler: Assembler, region: Region, start: Start, termination: Termination
    ) -> None:
        self.assembler, self.region, self.termination = assembler, region, termination
        self.length, self._memory = 0.0, Memory()
        self._correction: Floats | None = None
        self._on_probation = False  # whether the step is bent, and has not been tried
        self._linearisation_failed = (
            False  # whether some workers may have moved to a point that failed
        )
        self._trial = self._design(posed(assembler, lambda index_map: m.Begin(0.0)), start.point)
        self.search = LineSearch(self._trial.merit.infeasibility, costly=True)
        if (state := start.state) is not None:
            self._trial = Design(Merit(**state["merit"]), state["variables"], self._trial.links)
            self._memory = Memory(**state["memory"])
            self.search.restore(state["search"])
        if not self._linearise_sqp(moved=False):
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
        return self._proposal.errors

    @property
    def multipliers(self) -> Floats:
        return self._proposal.multipliers

    def advance(self) -> bool:
        """Take one step. False if none is acceptable, or worth its evaluations."""
        step_info, merit, errors, memory = (
            self._proposal.step_info,
            self.merit,
            self.errors,
            self._memory,
        )
        feasible = self.termination.feasible(errors)
        fruitless = not feasible and step_info.infeasibility > (1 - MIN_GAIN) * merit.infeasibility
        unseen = feasible and abs(step_info.slope) < errors.noise
        memory.fruitless = (memory.fruitless + 1) * fruitless
        memory.unseen = (memory.unseen + 1) * unseen
        if memory.fruitless > MAX_FRUITLESS or (fruitless and step_info.slope >= 0):
            memory.fruitless, memory.fresh = 0, True  # no new matrix would help
            return False
        lost = memory.unseen > MAX_UNSEEN and not self.termination.certain(merit, errors)
        if lost or memory.short >= JAMMED or (step_info.size < NEGLIGIBLE and not memory.fresh):
            memory.unseen = memory.short = 0
            return False
        noise = 2 * errors.noise + self._proposal.gap
        self._correction, slope = self._solver.bent(self._proposal) or (None, step_info.slope)
        self._on_probation = self._correction is not None
        level, slope = self.restored_level(merit), max(slope, step_info.slope)
        start = SearchStart(level, slope, 1.0, step_info.size, noise, step_info.multiplier)
        return self.search.search(self, start) is not None

    def refresh(self) -> bool:
        self.search.filter, self._trial = [], self._here
        return self._linearise_sqp(moved=False)

    def retry(self) -> bool:
        """Forget the quasi-Newton matrices, which may be what misleads the step."""
        if self._memory.fresh:
            return False
        if self.termination.feasible(self.errors):
            self.search.filter = []
        self._trial = self._here
        return self._linearise_sqp(moved=False, forget=True)

    def restored_level(self, merit: Merit) -> FilterEntry:
        return FilterEntry(merit.infeasibility, merit.objective)

    def leave_restoration(self, restored: PrimalDual) -> None:
        answer = posed(self.assembler, lambda index_map: m.LeaveRestoration(0.0))
        self._trial = self._design(answer, restored.variables)
        if not self._linearise_sqp(moved=True, forget=True):
            raise NoAnswer(self.assembler.last_failure)

    def snapshot(self) -> dict[str, Any]:
        return {
            "variables": self.variables,
            "merit": vars(self.merit),
            "memory": vars(self._memory_before_model),
            "search": self.search.snapshot(),
        }

    def attempt(self, length: float) -> FilterEntry | None:
        level, step_info = self._evaluated(length), self._proposal.step_info
        on_probation, self._on_probation = self._on_probation, False
        foretold = max(self.merit.infeasibility, step_info.infeasibility + step_info.bend)
        if on_probation and (level is None or level.infeasibility > MISLED * foretold):
            self._correction = None
            return self._evaluated(length)
        return level

    def _still(self) -> float:
        """Holding a variable leaves its rows that much short, which the last steps must mend."""
        errors, termination = self.errors, self.termination
        near = optimality(errors) <= ACCEPTABLE * termination.target(self.merit, errors)
        if near and not termination.feasible(errors):
            return 0.0
        return min(self._proposal.terms.tolerance, STILL * self._proposal.step_info.size)

    def _evaluated(self, length: float) -> FilterEntry | None:
        corrected, region, step = self._correction is not None, self.region, self._proposal.step
        if self._correction is not None:
            step = (1 - length) * step + length * self._correction
        still = length * self._still()
        variables = stepped(region, self.variables, length * step, still)
        answer = self.assembler.evaluate(
            lambda index_map: m.TrySqpStep(length, variables[index_map.shared, 0], corrected, still)
        )
        if answer is None:
            return None
        self._trial = self._design(answer, variables)
        return self.restored_level(self._trial.merit)

    def correct(self, length: float) -> float | None:
        self._correction = self._solver.correct(self._proposal.terms)
        return 1.0

    def accept(self, length: float) -> bool:
        before, size = self._memory, self._proposal.step_info.size
        held_back = length == 1 and self._proposal.held_back
        self._memory = replace(
            before,
            radius=max(RADIUS_RISE * length * size, MIN_RADIUS),
            cap=min(CAP_RISE * before.cap, MAX_CAP) if held_back else STEP_CAP,
            fresh=before.fresh and length * size < MIN_MOVE,
            short=(before.short + 1) * (length < JAMMED_LENGTH),
        )
        self._linearisation_failed = not self._linearise_sqp(moved=True)
        if self._linearisation_failed:
            self._memory = before
        else:
            self.length = length
        return not self._linearisation_failed

    def revert(self) -> None:
        self._correction = None
        if self._linearisation_failed:
            self.assembler.tell(m.Revert(), m.Done)
            self._linearisation_failed = False

    def _design(self, answer: tuple[Merit, Floats], variables: Floats) -> Design:
        merit, links = answer
        own = residual_merit(excess(links, self.region), 0.0)
        return Design(total([merit, own]), variables, links)

    def _linearise_sqp(self, moved: bool, forget: bool = False) -> bool:
        """Take derivatives at the last trial point, and solve the model there."""
        assembler, memory, termination = self.assembler, self._memory, self.termination
        request = m.LineariseSqp(moved, memory.magnitude if forget else None)
        replies = assembler.tell(request, m.SqpLinearised)
        if assembler.failed([reply.failure for reply in replies]):
            return False
        for index_map, reply in zip(assembler.index_maps, replies, strict=True):
            if not 0 <= reply.objective_terms < np.inf:
                raise BadReply(index_map.name, "no finite size of its objective")
        self._here = self._trial
        memory.fresh |= forget
        magnitude = termination.magnitude(
            self.merit.objective, max(r.objective_terms for r in replies)
        )
        drift = max(magnitude / memory.magnitude, memory.magnitude / magnitude)
        if drift > MAX_DRIFT or (forget and drift > 1):
            memory.magnitude = magnitude
            return self._linearise_sqp(moved=False, forget=True)
        self._memory_before_model = replace(memory)
        finest = FINER * termination.tolerance
        tolerance = min(max(ERROR_SHARE * memory.error**2, finest), MAX_COARSENING * finest)
        self._solver = QpSolver(assembler, self.region, termination, self._here)
        terms = Terms(magnitude, tolerance, memory.cap, memory.price, memory.radius)
        self._proposal = self._solver.propose(terms)
        needed = PRICE_RISE * self._proposal.step_info.multiplier / magnitude
        memory.price = max(MIN_PRICE, min(self._proposal.terms.price, needed))
        memory.error = min(max(optimality(self.errors) / magnitude, self.errors.violation), 1.0)
        return True
