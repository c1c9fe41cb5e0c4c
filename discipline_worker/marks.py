"""A worker's copy of an iterate, which a run under a budget can end at, or make feasible."""

from collections.abc import Sequence

import numpy as np

from coopt.discipline_worker.discipline import TRACED
from coopt.discipline_worker.reporting import Design
from coopt.discipline_worker.scaled_model import ScaledModel
from coopt.numerics.hessians.learnt_outputs import LearntOutputs
from coopt.numerics.linalg.sparse import Sparse
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.model import Model
from coopt.numerics.nlp.start import Start
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.handlers import WorkerHalf
from coopt.numerics.worker.newton import AcceptedIterate
from coopt.numerics.worker.projection import ProjectionBlock, Secants

# A method that learns no curvature itself has it learnt from this many of its last iterates.
REMEMBERED = 6


def is_differenced(model: ScaledModel) -> bool:
    """Whether its Jacobian costs runs of its function."""
    discipline, differences = model.form.discipline, model.differences
    return discipline.derivatives not in TRACED and (
        not (discipline.jacobian or discipline.vjp)
        or discipline.derivatives == "complex-step"
        or bool(differences and differences.uncertainty().values.any())
    )


class MarkedBatch:
    """One batch at its last accepted iterate. Later steps and later scales leave it as it is."""

    def __init__(self, design: Design, part: BatchState, before: "MarkedBatch | None") -> None:
        self.design, self._part = design.kept(), part
        model, accepted = design.batch.model, design.accepted
        sqp = part.sqp if part.sqp and part.sqp.accepted is accepted else None
        self.step = sqp.step.plain if sqp and sqp.step else None
        self._learnt = sqp.estimate.snapshot() if sqp else None
        # A method that has solved a subproblem took its last Jacobian there, or very near.
        jacobian = model.jacobian_at(accepted.point) or model.recent[-1][1]
        assert jacobian is not None
        self.jacobian = jacobian
        self._is_lone = accepted.point.shape[1] == 1  # curvature is learnt for one lane only
        earlier = before._track if before and before._part is part and self._is_lone else ()
        self._track: tuple[tuple[AcceptedIterate, Sparse], ...]
        self._track = (*earlier, (accepted, self.jacobian))[-REMEMBERED:]
        self.differenced = is_differenced(model)

    def for_projection(self) -> tuple[BatchState, ProjectionBlock]:
        (batch, accepted, region), old = self.design.kept(), self._part
        share = np.ones_like(accepted.point) if old.share is None else old.share
        estimate, track = LearntOutputs(share[:, :1]), self._track if self._is_lone else ()
        if self._learnt and self._learnt.samples:
            estimate.restore(self._learnt)
            track = track[-1:]
        for at, raw in track:
            estimate.update(at.point, batch.model.from_jacobian(raw), at.weights, at.values)
        derivatives = batch.model.from_jacobian(self.jacobian)
        model: Model = batch.model
        if self.differenced:
            model = Secants(model, accepted, derivatives, estimate.outputs)
        start = Start(accepted.point)
        part = BatchState(model, region, start, old.shared, old.links, share, old.batched)
        step = np.zeros_like(accepted.point) if self.step is None else self.step
        block = part.original = ProjectionBlock(
            model, part.kkt, region, accepted, derivatives, share, estimate, step
        )
        return part, block


class ProjectionHalf(WorkerHalf):
    """Answers the requests of numerics/master/projection.py, apart from the method's own half."""

    def __init__(self, marked: Sequence[MarkedBatch], shared: int, links: int) -> None:
        parts, self._blocks = zip(*(own.for_projection() for own in marked), strict=True)
        super().__init__(parts, shared, links)
        self._marked = marked
        self.handlers[m.AimProjection] = self._aim

    def designs(self) -> list[Design]:
        """At the last point that was tried. Its prices are those of the mark."""
        designs = []
        for own, block in zip(self._marked, self._blocks, strict=True):
            design, trial = own.design.kept(), block.trial
            design.batch.model.recent.append((trial.point, own.jacobian))
            designs.append(design._replace(accepted=trial))
        return designs

    def _aim(self, request: m.AimProjection) -> m.Done:
        for block in self._blocks:
            block.aim = request
        return m.Done()
