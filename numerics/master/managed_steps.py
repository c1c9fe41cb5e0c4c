"""Steps that solve the whole problem with cheap stand-ins for its dear disciplines.

This is trust-region model management (Alexandrov, Dennis, Lewis and Torczon; Eason and Biegler, "A
trust region filter method for glass box/black box optimization"). Every iterate has the real values
and slopes, so the loop judges it as any other. Where the stand-ins find nothing, SQP steps go on.
"""

from collections.abc import Sequence

from coopt.numerics.master.qp_solver import Point
from coopt.numerics.master.sqp_steps import MIN_RADIUS, SqpState, SqpSteps
from coopt.numerics.master.trials import Trials
from coopt.numerics.nlp.assembler import Assembler
from coopt.numerics.nlp.messages import DifferencesRefined
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.stand_in_messages import RefineSome
from coopt.numerics.nlp.start import Start
from coopt.numerics.nlp.termination import Termination

# A dear discipline's differences are only checked if they cause less than this share of the doubt.
HARMLESS = 0.3


class ManagedSteps(SqpSteps):
    def __init__(
        self,
        assembler: Assembler,
        region: Region,
        start: Start,
        termination: Termination,
        state: SqpState | None,
        dear: Sequence[str],
        wide: bool,
    ) -> None:
        self._dear = tuple(dear)
        super().__init__(assembler, region, start, termination, state, wide=wide)

    def advance(self) -> bool:
        """Each setback of the stand-ins doubles the SQP steps before they are tried again."""
        control = self._control
        if control.pause:
            control.pause -= 1
            return super().advance()
        if self._is_wary():  # in a small region, the noise's own hollows would hold the run
            control.reach = max(control.reach, MIN_RADIUS)
        trials = Trials(self, self._dear, control.reach)
        found, control.reach = trials.best(), trials.radius
        if found and self._take(found):
            return True
        if self._is_within_noise():
            return False
        control.pause, control.setbacks = 2**control.setbacks - 1, control.setbacks + 1
        return super().advance()

    def refine_differences(self, confirming: bool) -> bool:
        """The cheap disciplines' first, which may be enough. True if any have changed."""
        harmless = HARMLESS * self.errors.uncertainty * self._is_within_noise()
        for of_dear in (False, True):
            request = RefineSome(self._dear, of_dear, confirming, harmless)
            if any(reply.changed for reply in self.assembler.tell(request, DifferencesRefined)):
                return True
        return False

    def _is_within_noise(self) -> bool:
        return self._is_noisy() and self.termination.acceptable_at_a_stall(self.merit, self.errors)

    def _take(self, found: Point) -> bool:
        here, control = self.level(self.merit), self._control
        self._trial, control.fresh, control.setbacks = found, False, max(control.setbacks - 1, 0)
        control.error = 0.0  # it may have fallen very far, and the QP has to be fine enough to tell
        self._linearisation_failed = not self._linearise(moved=True)
        if self._linearisation_failed:
            self.revert()
            return False
        if found.merit.objective > here.objective:
            self.search.exclude(here)
        self.length = 1.0
        return True
