"""Steps for disciplines that all have Hessians: Newton's, on the original barrier problem."""

from dataclasses import dataclass, replace

from coopt.numerics.master import barrier as barriers
from coopt.numerics.master.barrier import Barrier
from coopt.numerics.master.interior import InteriorSteps, NoAnswer, posed
from coopt.numerics.master.line_search import SearchState
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.assembler import Assembler
from coopt.numerics.nlp.measures import total
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.primal_dual import Iterate, PrimalDual
from coopt.numerics.nlp.start import Start, begin
from coopt.numerics.nlp.termination import Termination


@dataclass(frozen=True, eq=False)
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
    """They go on from `state` if there is one, and else begin at `start`."""

    restoration_push = 0.0  # the iterates are inside their bounds already

    def __init__(
        self,
        assembler: Assembler,
        region: Region,
        start: Start,
        termination: Termination,
        state: NewtonState | None = None,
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
        if not (self.linearise_with_estimate() if cold else self.linearise()):
            raise NoAnswer(assembler.last_failure)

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
