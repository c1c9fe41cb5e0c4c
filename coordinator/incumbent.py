"""A design at which a method has ended. A restart must beat it, or the run goes back to it."""

from coopt.coordinator.methods.interface import Outcome
from coopt.coordinator.setup.preparation import Preparation
from coopt.coordinator.solver_state import MasterState
from coopt.numerics.master.steps import Iteration
from coopt.numerics.nlp.scale_probe import WORTHWHILE
from coopt.numerics.nlp.termination import ACCEPTABLE, NOISY_ROWS
from coopt.protocol import verdicts as v
from coopt.records import record

# An infeasible incumbent is beaten by a design with this share of its violation.
LESS_VIOLATION = 0.9


@record
class Incumbent:
    outcome: Outcome
    last: Iteration
    objective: float  # in the user's units, as `margin` is
    margin: float  # by how much another objective must differ to count as another
    state: MasterState
    round: int

    @classmethod
    def kept(
        cls, prepared: Preparation, outcome: Outcome, last: Iteration, state: MasterState
    ) -> "Incumbent":
        target = prepared.new_termination().target(last.merit, last.errors)
        margin = WORTHWHILE * max(target, last.errors.noise) / prepared.objective_scale
        noted = prepared.assembler.tell(v.KeepIncumbent(), v.Noted)[0]
        objective = last.merit.objective / prepared.objective_scale
        return cls(outcome, last, objective, margin, state, noted.round)

    def gain(self, prepared: Preparation, other: Iteration) -> float:
        """How far `other` is ahead, in margins. Above 1 it is better, and below -1 worse."""
        errors = other.errors
        if self.last.restoring:
            fall = 1 - errors.violation / self.last.errors.violation
            return fall / (1 - LESS_VIOLATION)
        allowed = max(ACCEPTABLE * prepared.tolerance, NOISY_ROWS * errors.row_noise)
        if other.restoring or errors.violation > allowed:
            return -float("inf")
        gain = self.objective - other.merit.objective / prepared.objective_scale
        # What is left of the violation is worth the multipliers times it, and is no gain.
        bought = errors.multipliers * errors.violation / prepared.objective_scale
        return (gain - min(bought, max(gain, 0.0))) / self.margin

    def recall(self, prepared: Preparation) -> None:
        """Put the workers and the scaling back. A method that begins next goes on from here."""
        noted = prepared.assembler.tell(v.RecallIncumbent(), v.Noted)[0]
        prepared.run(None, self.state, self.round, noted.round + 1)
