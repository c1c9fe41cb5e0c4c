"""Steps for disciplines that all have Hessians: Newton's, on the original barrier problem."""

from typing import Any

from coopt.numerics.master import barrier as barriers
from coopt.numerics.master.barrier import Barrier
from coopt.numerics.master.interior import InteriorSteps, NoAnswer, posed
from coopt.numerics.master.line_search import FilterEntry
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.assembler import Assembler
from coopt.numerics.nlp.measures import Merit, total
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.primal_dual import PrimalDual
from coopt.numerics.nlp.start import Start, begin
from coopt.numerics.nlp.termination import Termination


class NewtonSteps(InteriorSteps):
    # Its iterates are inside their bounds already.
    restoration_push = 0.0

    def __init__(
        self, assembler: Assembler, region: Region, start: Start, termination: Termination
    ) -> None:
        cold = start.multipliers is None and start.state is None
        barrier = Barrier.adaptive(barriers.COLD if cold else barriers.WARM)
        if start.state is not None:
            barrier = Barrier(**start.state["barrier"])
        merit, links = posed(assembler, lambda index_map: m.Begin(barrier.value))
        unknowns = PrimalDual(region)
        begin(unknowns, start, links, barrier.value)
        super().__init__(assembler, unknowns, merit, barrier, termination)
        self.region = region
        if start.state is not None:
            self.search.restore(start.state["search"])
            (
                self.system.last_shift,
                self.stuck,
                self.short_steps,
                self.least_length,
                self.least_shift,
            ) = start.state["recent"]
        if not (self.linearise_with_estimate() if cold else self.linearise()):
            raise NoAnswer(assembler.last_failure)

    def refresh(self) -> bool:
        self.search.filter = []
        return self.linearise()

    def retry(self) -> bool:
        """Forget a filter that may be all that blocks a feasible iterate."""
        if not (self.search.filter and self.termination.feasible(self.errors)):
            return False
        self.search.filter = []
        return self.linearise()

    def restored_level(self, merit: Merit) -> FilterEntry:
        return self.level(merit)

    def leave_restoration(self, restored: PrimalDual) -> None:
        merit, links = posed(
            self.assembler, lambda index_map: m.LeaveRestoration(self.barrier.value)
        )
        self.unknowns.place(restored.iterate.primal, links, self.barrier.value)
        self.merit = total([merit, self.unknowns.merit(0.0)])
        if not self.linearise_with_estimate():
            raise NoAnswer(self.assembler.last_failure)

    def snapshot(self) -> dict[str, Any]:
        return {
            "iterate": vars(self.unknowns.iterate),
            "barrier": vars(self.barrier).copy(),
            "search": self.search.snapshot(),
            "recent": [
                self.system.last_shift,
                self.stuck,
                self.short_steps,
                self.least_length,
                self.least_shift,
            ],
        }
