"""One batch's place in its worker, and the problems that are posed on it."""

from dataclasses import dataclass, field

import numpy as np

from coopt.numerics.hessians.estimated_hessian import EstimatedHessian
from coopt.numerics.hessians.interface import EstimateState
from coopt.numerics.hessians.lagrangian_bfgs import LagrangianBfgs
from coopt.numerics.hessians.learnt_outputs import LearntOutputs
from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.nlp.bounds import centred, pushed_inside
from coopt.numerics.nlp.formulations import LeastSquares
from coopt.numerics.nlp.messages import Centre, PoseRestoration
from coopt.numerics.nlp.model import Model, Region
from coopt.numerics.nlp.primal_dual import PrimalDual
from coopt.numerics.nlp.start import Start, begin
from coopt.numerics.worker.kkt import Kkt
from coopt.numerics.worker.newton import AcceptedIterate, NewtonBlock, NewtonBlockState
from coopt.numerics.worker.sqp import SqpBlock, SqpBlockState

BlockState = NewtonBlockState | SqpBlockState

# Restoration's BFGS matrix starts as this multiple of the identity: small beside the Gauss-Newton
# term, until its first update raises it.
RESTORING_CURVATURE = 1e-2


@dataclass(eq=False)
class BatchState:
    model: Model
    region: Region
    start: Start
    shared: Indices  # each lane's places in the worker's shared entries
    links: Indices  # and in its link rows
    share: Floats | None  # `SqpBlock`'s, or None for Newton steps
    batched: bool = False
    resumed: BlockState | None = None  # if there is one, `begin` goes on from it and not `start`
    inherited: EstimateState | None = None  # from the solve at whose end this one starts
    kkt: Kkt = field(init=False)
    original: NewtonBlock | SqpBlock | None = field(init=False, default=None)
    posed: NewtonBlock | None = field(init=False, default=None)  # restoration, or the QP
    held: AcceptedIterate | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        self.kkt = Kkt(self.region, len(self.shared), len(self.links), self.batched)

    @property
    def loop(self) -> NewtonBlock | None:
        """The block that the interior-point loop is running on, if it is."""
        block = self.posed or self.original
        return block if isinstance(block, NewtonBlock) else None

    @property
    def sqp(self) -> SqpBlock | None:
        return self.original if isinstance(self.original, SqpBlock) else None

    @property
    def block(self) -> NewtonBlock:
        """`loop`, for a request whose phase has been checked (phases.py)."""
        block = self.loop
        assert block is not None
        return block

    @property
    def sqp_block(self) -> SqpBlock:
        """`sqp`, likewise."""
        block = self.sqp
        assert block is not None
        return block

    @property
    def current(self) -> NewtonBlock | SqpBlock:
        return self.loop or self.sqp_block

    @property
    def accepted(self) -> AcceptedIterate | None:
        """The last accepted iterate of the original problem or of its restoration."""
        if self.posed and isinstance(self.posed.unknowns, LeastSquares) and self.posed.accepted:
            return self.posed.accepted
        return self.held if self.original is None else self.original.accepted

    def hold(self, accepted: AcceptedIterate) -> None:
        """Stand at an iterate that another method found. `begin` would start there."""
        self.held, self.start = accepted, Start(accepted.point)
        self.original = self.posed = self.resumed = None

    def begin(self, barrier: float) -> None:
        start, state, self.posed = self.start, self.resumed, None
        if isinstance(state, SqpBlockState):
            self.share = state.share
            estimate = self._begin_sqp(state.point, state.weights, state.share)
            estimate.restore(state.estimate)
            if state.travel is not None:
                self.sqp_block.travel = state.travel
        elif state is not None:
            self.share = None
            block = self.original = self._newton_block(state.point)
            block.unknowns.resume(state.iterate, block.rows)
        elif self.share is None:
            block = self.original = self._newton_block(start.point)
            begin(block.unknowns, start, block.rows, barrier)
        else:
            weights = np.zeros((self.kkt.rows + self.kkt.links + 1, start.point.shape[1]))
            weights[-1] = 1.0
            if start.multipliers is not None:
                weights[: self.kkt.rows] = start.multipliers
            estimate = self._begin_sqp(start.point, weights, self.share)
            if self.inherited:
                estimate.inherit(self.inherited)

    def centre(self, request: Centre) -> None:
        variables = self.start.point[: self.kkt.variables]
        variables = centred(variables, self.region.lower, self.region.upper, request.gap)
        block = self._newton_block(np.concatenate([variables, request.shared[self.shared]]))
        block.unknowns.centre(variables, block.rows, request.gap, request.barrier)
        self.original = block

    def pose_restoration(self, request: PoseRestoration) -> None:
        self.posed = None
        accepted, region = self.accepted, self.region
        assert accepted is not None
        variables = accepted.point[: self.kkt.variables]
        variables = pushed_inside(variables, region.lower, region.upper, request.push)
        point = np.concatenate([variables, request.shared[self.shared]])
        estimate = LagrangianBfgs(np.full_like(point, RESTORING_CURVATURE))
        model = EstimatedHessian(self.model, estimate, restoring=True)
        unknowns = LeastSquares(region, request.weight)
        block = NewtonBlock(model, self.kkt, unknowns, point)
        unknowns.begin(variables, block.rows, request.barrier, unknowns.slack_push)
        self.posed = block

    def leave_restoration(self, barrier: float) -> None:
        restored, self.posed = self.block, None
        if self.share is not None:
            self.sqp_block.place(restored.point, restored.values)
            return
        block = self._newton_block(restored.point)
        block.unknowns.place(restored.unknowns.iterate.primal, block.rows, barrier)
        block.accepted = restored.accepted
        self.original = block

    def snapshot(self) -> BlockState | None:
        """Of the original problem, so a run that stops in restoration goes back to its start."""
        return self.original.snapshot() if self.original else None

    def _begin_sqp(self, point: Floats, weights: Floats, share: Floats) -> LearntOutputs:
        estimate = LearntOutputs(share)
        self.original = SqpBlock(self.model, self.kkt, self.region, point, weights, share, estimate)
        return estimate

    def _newton_block(self, point: Floats) -> NewtonBlock:
        return NewtonBlock(self.model, self.kkt, self._unknowns(), point)

    def _unknowns(self) -> PrimalDual:
        if not self.batched:
            return PrimalDual(self.region)
        from coopt.numerics.batched.vector_primal_dual import VectorPrimalDual

        return VectorPrimalDual(self.region)
