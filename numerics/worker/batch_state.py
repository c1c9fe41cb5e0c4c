"""One batch's place in its worker, and the models that are posed on it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coopt.numerics.hessians.estimated_hessian import EstimatedHessian
from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.nlp.bounds import pushed_inside
from coopt.numerics.nlp.messages import PoseRestoration
from coopt.numerics.nlp.model import Model, Region
from coopt.numerics.nlp.primal_dual import PrimalDual
from coopt.numerics.nlp.start import Start, begin, slack_push
from coopt.numerics.worker.kkt import Kkt
from coopt.numerics.worker.newton import AcceptedIterate, NewtonBlock
from coopt.numerics.worker.sqp import SqpBlock


@dataclass(eq=False)
class BatchState:
    model: Model
    region: Region
    start: Start
    shared: Indices  # each lane's places in the worker's shared entries
    links: Indices  # and in its link rows
    share: Floats | None  # of the identity, if steps solve the quadratic model; None for Newton's
    batched: bool = False
    kkt: Kkt = field(init=False)
    original: NewtonBlock | SqpBlock | None = field(init=False, default=None)
    posed: NewtonBlock | None = field(
        init=False, default=None
    )  # restoration, or the quadratic model
    held: AcceptedIterate | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        self.kkt = Kkt(self.region, len(self.shared), len(self.links), self.batched)
        if self.batched:
            from coopt.numerics.batched.loading import load_kernels

            load_kernels()

    @property
    def block(self) -> NewtonBlock:
        """The one that the interior-point loop runs on."""
        block = self.posed or self.original
        assert isinstance(block, NewtonBlock), "no interior-point loop is running"
        return block

    @property
    def sqp_block(self) -> SqpBlock:
        assert isinstance(self.original, SqpBlock), "this run takes Newton steps"
        return self.original

    @property
    def current(self) -> NewtonBlock | SqpBlock:
        block = self.posed or self.original
        assert block is not None, "Begin comes first"
        return block

    @property
    def accepted(self) -> AcceptedIterate | None:
        """The last accepted iterate of the original model or of its restoration."""
        if self.posed is not None and self.posed.unknowns.penalty and self.posed.accepted:
            return self.posed.accepted
        return self.held if self.original is None else self.original.accepted

    def hold(self, accepted: AcceptedIterate) -> None:
        """Stand at an iterate that another method found. `begin` would start there."""
        self.held, self.start = accepted, Start(accepted.point)
        self.original = self.posed = None

    def begin(self, barrier: float) -> None:
        start, self.posed = self.start, None
        point = start.point if start.state is None else start.state["point"]
        if start.state is not None:
            self.share = start.state.get("share")
        if self.share is None:
            block = NewtonBlock(self.model, self.kkt, self._unknowns(), point)
            begin(block.unknowns, start, block.rows, barrier)
            self.original = block
            return
        weights = np.zeros((self.kkt.rows + self.kkt.links + 1, point.shape[1]))
        weights[-1] = 1.0
        if start.state is not None:
            weights = start.state["weights"]
        elif start.multipliers is not None:
            weights[: self.kkt.rows] = start.multipliers
        self.original = SqpBlock(self.model, self.kkt, self.region, point, weights, self.share)
        if start.state is not None:
            self.original.restore(start.state)

    def pose_restoration(self, request: PoseRestoration) -> None:
        self.posed = None
        accepted, region = self.accepted, self.region
        assert accepted is not None, "restoration starts from an iterate"
        variables = accepted.point[: self.kkt.variables]
        variables = pushed_inside(variables, region.lower, region.upper, request.push)
        point = np.concatenate([variables, request.shared[self.shared]])
        model = EstimatedHessian(self.model, restoring=True)
        block = NewtonBlock(model, self.kkt, PrimalDual(region, penalty=request.penalty), point)
        block.unknowns.begin(variables, block.rows, request.barrier, slack_push(request.penalty))
        self.posed = block

    def leave_restoration(self, barrier: float) -> None:
        restored, self.posed = self.block, None
        if self.share is not None:
            self.sqp_block.place(restored.point, restored.values)
            return
        block = NewtonBlock(self.model, self.kkt, self._unknowns(), restored.point)
        block.unknowns.place(restored.unknowns.iterate.primal, block.rows, barrier)
        block.accepted = restored.accepted
        self.original = block

    def snapshot(self) -> dict[str, Any] | None:
        """Of the original model, so a run that stops in restoration goes back to its beginning."""
        if self.original is None:
            return None
        if isinstance(self.original, NewtonBlock):
            return {"point": self.original.point, "iterate": vars(self.original.unknowns.iterate)}
        return self.sqp_block.snapshot() | {"share": self.share}

    def _unknowns(self) -> PrimalDual:
        if not self.batched:
            return PrimalDual(self.region)
        from coopt.numerics.batched.vector_primal_dual import VectorPrimalDual

        return VectorPrimalDual(self.region)
