"""The worker's half of `direct`: runs the interior-point loop on the whole problem at once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from coopt.discipline_worker.methods.whole_model import WholeModel
from coopt.numerics.master.loop import minimise
from coopt.numerics.master.steps import Iteration
from coopt.numerics.methods.direct_messages import Advanced, AdvanceWhole, PoseWhole
from coopt.numerics.subproblem import steps_alone
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.handlers import WorkerHalf


class DirectHalf(WorkerHalf):
    """Owns every discipline, so its shared entries and links are indexed as the master's are."""

    def __init__(
        self, parts: Sequence[BatchState], shared: int, links: int, options: Mapping[str, Any]
    ) -> None:
        super().__init__(parts, shared, links)
        self.handlers[PoseWhole] = self._pose
        self.handlers[AdvanceWhole] = self._advance

    def _pose(self, request: PoseWhole) -> Advanced:
        model = self._model = WholeModel(self.parts, request.region)
        self._steps, self._whole = steps_alone(
            model,
            model.region,
            model.start(request.start),
            newton=request.newton,
            tolerance=request.termination.tolerance,
        )
        self._steps.termination = request.termination
        self._iterations = minimise(self._steps)
        return self._advance(AdvanceWhole())

    def _advance(self, request: AdvanceWhole) -> Advanced:
        try:
            outcome = self._handed_back(next(self._iterations))
        except StopIteration as end:
            outcome = end.value
        return Advanced(outcome, self._steps.assembler.last_failure)

    def _handed_back(self, iteration: Iteration) -> Iteration:
        """Split an iterate of the whole problem into the disciplines' parts and the master's."""
        accepted = self._whole.accepted
        assert accepted is not None
        self._model.hand_back(accepted)
        return replace(
            iteration,
            variables=accepted.point[: self.shared],
            links=accepted.values[: self.links],
            link_multipliers=accepted.weights[: self.links],
        )
