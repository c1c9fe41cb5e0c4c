"""Steps for disciplines that all have Hessians: Newton's, on the original barrier problem."""

from dataclasses import replace

from coopt.numerics import tuning
from coopt.numerics.master import barrier as barriers
from coopt.numerics.master.barrier import Barrier
from coopt.numerics.master.interior import InteriorSteps, NoAnswer, posed
from coopt.numerics.master.line_search import LineSearch, SearchState
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.assembler import Assembler
from coopt.numerics.nlp.bounds import centred
from coopt.numerics.nlp.measures import total
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.primal_dual import Iterate, PrimalDual
from coopt.numerics.nlp.start import Start, begin
from coopt.numerics.nlp.termination import Termination
from coopt.records import record

# A stationary point with a scaled eigenvalue below minus this is a saddle.
SADDLE_CURVATURE = 1e-4
# It may be one with an eigenvalue below the first figure, if the next step exceeds the second.
FLAT_CURVATURE, FLAT_STEP = 1e-3, 1e-6
# That is looked into for up to this many rows and bounds.
SMALL_MODEL = 100
# A step below this, relative to the variables, is short.
SETTLED = 1e-3
# A linear programme's first multipliers of bounds, and the most that its first gaps are widened to.
FIRST_PRICE, MAX_FIRST_GAP = 10.0, 1e6
# A warm start is far from the answer if it misses a row by this share of the row's scale.
FAR = 0.5


@record
class NewtonState:
    """What a checkpoint holds of `NewtonSteps`."""

    iterate: Iterate
    barrier: Barrier
    search: SearchState
    last_regularisation: float
    damping: float
    stuck: bool
    short_steps: int
    least_length: float

    SCHEMA = "Newton: iterate barrier search regularisation damping stuck short_steps least_length"


class NewtonSteps(InteriorSteps):
    """They go on from `state` if there is one, and else begin at `start`.

    A `linear` programme has no use for a cold start's point, and begins far inside its bounds.
    """

    restoration_push = 0.0  # the iterates are inside their bounds already

    def __init__(
        self,
        assembler: Assembler,
        region: Region,
        start: Start,
        termination: Termination,
        state: NewtonState | None = None,
        linear: bool = False,
    ) -> None:
        cold = start.multipliers is None and state is None
        first = barriers.COLD if cold else barriers.WARM
        barrier = replace(state.barrier) if state else Barrier.adaptive(first)
        merit, links = posed(assembler, lambda index_map: m.Begin(barrier.value))
        unknowns = PrimalDual(region)
        if state:
            unknowns.resume(state.iterate, links)
        else:
            begin(unknowns, start, links, barrier.value)
        super().__init__(assembler, unknowns, merit, barrier, termination)
        self.region = region
        if state:
            self.search.restore(state.search)
            self.system.last_regularisation, self.damping = state.last_regularisation, state.damping
            self.stuck, self.short_steps = state.stuck, state.short_steps
            self.least_length = state.least_length
        if cold and linear and tuning.on.centred_start and self._centred():
            return
        if not (self.linearise_with_estimate() if cold else self.linearise()):
            raise NoAnswer(assembler.last_failure)

    def _centred(self) -> bool:
        """Begin with gaps as large as the residuals, so that no bound jams the steps that remove
        them (Wright, "Primal-dual interior-point methods", on infeasible starts)."""
        assembler, region, unknowns = self.assembler, self.region, self.unknowns
        if not (self.linearise() and self.errors.pairs):
            return False
        mean_gap = self.errors.products / self.errors.pairs  # a cold start's multipliers are 1
        gap = min(max(1.0, self.merit.worst, mean_gap), MAX_FIRST_GAP)
        barrier = gap * FIRST_PRICE
        variables = centred(unknowns.variables, region.lower, region.upper, gap)
        answer = assembler.evaluate(lambda at: m.Centre(variables[at.shared, 0], gap, barrier))
        if answer is None:
            posed(assembler, lambda index_map: m.Begin(self.barrier.value))
            return False
        unknowns.centre(variables, answer[1], gap, barrier)
        self.merit = total([answer[0], unknowns.merit(0.0)])
        self.search = LineSearch(self.merit.infeasibility)
        self.barrier.value = barriers.MIN_CENTRING * barrier
        return self.linearise()

    def loosen_if_far(self) -> None:
        """A warm start's small barrier would make a long way a crawl along the bounds."""
        if self.merit.worst > FAR and tuning.on.far_warm_start:
            self.barrier.value = barriers.COLD

    def refresh(self) -> bool:
        self.search.reset()
        return self.linearise()

    def retry(self) -> bool:
        """Forget a filter that may be all that blocks a feasible iterate."""
        return (
            bool(self.search.filter) and self.termination.feasible(self.errors) and self.refresh()
        )

    def leave_restoration(self, restored: PrimalDual) -> None:
        barrier = self.barrier.value
        merit, links = posed(self.assembler, lambda index_map: m.LeaveRestoration(barrier))
        self.unknowns.place(restored.iterate.primal, links, barrier)
        self.merit = total([merit, self.unknowns.merit(0.0)])
        if not self.linearise_with_estimate():
            raise NoAnswer(self.assembler.last_failure)

    def has_settled(self) -> bool:
        """Whether Newton's next step is short. Unlike a small slope, that holds in any scales."""
        step_info = self.system.step(self.barrier.value)
        plain = not self.system.factor.regularisation
        return step_info is not None and plain and step_info.size < SETTLED

    def may_be_at_a_saddle(self) -> bool:
        """By the inertia. Where the curvature vanishes instead, as that of x³ does, the steps
        converge slowly or never begin. A large model's flat directions are not worth a restart."""
        system, barrier = self.system, self.barrier.value
        step_info, errors = system.step(barrier), self.errors
        slow = step_info is None or step_info.size > FLAT_STEP or self.length == 0
        if slow and errors.rows + errors.pairs <= SMALL_MODEL:
            return system.is_nonconvex(barrier, -FLAT_CURVATURE)
        doubtful = system.last_regularisation > 0 or self.length == 0
        return doubtful and system.is_nonconvex(barrier, SADDLE_CURVATURE)

    def snapshot(self) -> NewtonState:
        return NewtonState(
            self.unknowns.iterate,
            replace(self.barrier),
            self.search.snapshot(),
            self.system.last_regularisation,
            self.damping,
            self.stuck,
            self.short_steps,
            self.least_length,
        )
