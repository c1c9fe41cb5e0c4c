"""The worker's half of a projection onto the feasible set: the shortest steps that meet the rows.

numerics/master/projection.py takes those steps.
"""

from dataclasses import replace

import numpy as np

from coopt.numerics.hessians.learnt_outputs import LearntOutputs
from coopt.numerics.hessians.output_models import OutputModels
from coopt.numerics.linalg.sparse import Floats, Pattern, Sparse
from coopt.numerics.nlp.measures import Merit, StepInfo, violation
from coopt.numerics.nlp.messages import AimProjection, PoseQp
from coopt.numerics.nlp.model import Derivatives, Hessian, Model, Region
from coopt.numerics.nlp.qp import Qp, QpPoint, excess, narrowed, scaled_qp, step_units
from coopt.numerics.nlp.termination import NOISY_ROWS
from coopt.numerics.worker.kkt import Kkt
from coopt.numerics.worker.newton import AcceptedIterate, row_terms
from coopt.numerics.worker.sqp import SqpBlock, SqpStep


class Secants:
    """A `Model` whose Jacobian costs no run. It is the one at `origin`, turned by the outputs'
    learnt `curvature` if any, and updated to fit each move: Broyden's update, in Schubert's form
    that keeps the sparsity."""

    def __init__(
        self,
        model: Model,
        origin: AcceptedIterate,
        derivatives: Derivatives,
        curvature: OutputModels | None,
    ) -> None:
        self._model, self._derivatives, self._curvature = model, derivatives, curvature
        self._origin = self._point = origin.point
        self._values = origin.values
        self._slopes = derivatives.jacobian.values  # less the turn

    def values(self, point: Floats) -> Floats:
        return self._model.values(point)

    def derivatives(self, point: Floats) -> Derivatives:
        pattern, values = self._derivatives.jacobian.pattern, self.values(point)
        (before, _), (after, turn) = self._beyond(self._point), self._beyond(point)
        move = point - self._point
        miss = (values - self._values)[:-1] - (after - before)
        miss -= Sparse(pattern, self._slopes).times(move)
        if (noise := self._derivatives.noise) is not None:
            miss = np.sign(miss) * np.maximum(np.abs(miss) - 2 * noise[:-1], 0.0)
        # A slope of exactly 0 most likely belongs to an input that the row does not depend on.
        way = (move / step_units(point) ** 2)[pattern.columns] * (self._slopes != 0)
        length = pattern.by_row(way * move[pattern.columns])
        self._slopes = self._slopes + way * (miss / np.where(length, length, 1.0))[pattern.rows]
        self._point, self._values = point, values
        return replace(self._derivatives, jacobian=Sparse(pattern, self._slopes + turn))

    def hessian(self, point: Floats, weights: Floats) -> Hessian | None:
        return None

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        return False

    def _beyond(self, point: Floats) -> tuple[Floats, Floats]:
        """The rows' second-order terms there, and the change in each entry of the Jacobian."""
        pattern, turn = self._derivatives.jacobian.pattern, np.zeros_like(self._slopes)
        if self._curvature is not None:
            values, turns = self._curvature.beyond(point - self._origin)
            if np.isfinite(values).all() and np.isfinite(turns).all():
                _, once = np.unique(pattern.rows * len(point) + pattern.columns, return_index=True)
                turn[once, 0] = turns[pattern.rows[once], pattern.columns[once]]
                return values[:-1], turn
        return np.zeros_like(self._values[:-1]), turn


class ProjectionBlock(SqpBlock):
    """Its QP has no objective but the distance to `length` times the method's `next_step`.

    It stands at `origin` until it is moved. `estimate` is a copy of the method's, whose models of
    the outputs correct a step before it is run. They go on learning from Jacobians that are exact.
    """

    def __init__(
        self,
        model: Model,
        kkt: Kkt,
        region: Region,
        origin: AcceptedIterate,
        derivatives: Derivatives,
        share: Floats,
        estimate: LearntOutputs,
        next_step: Floats,
    ) -> None:
        self.model, self.kkt, self.region = model, kkt, region
        self.accepted, self.derivatives = origin, derivatives
        self.step = SqpStep(0 * next_step, 0 * next_step, origin.weights)
        self.aim = AimProjection(0.0, 0.0, descend=False)
        self._origin, self._next_step, self._learnt = origin, next_step, estimate
        self._share, self._estimate, self._exact = share, estimate, None
        self._trial, self._trial_weights = (origin.point, origin.values), origin.weights
        self._regularised_pattern = None
        self._hessian_weights, entries = origin.weights, np.arange(len(share))
        self._diagonal = Pattern((len(share), len(share)), entries, entries)

    @property
    def trial(self) -> AcceptedIterate:
        """With the multipliers of the origin: those of the projection price nothing."""
        return AcceptedIterate(*self._trial, self._origin.weights)

    def merit(self) -> tuple[Merit, Floats]:
        """Its `worst` is measured as an iterate's violation is, beyond what the noise explains."""
        (merit, links), (point, values), rows = super().merit(), self._trial, self.kkt.rows
        noise = self._row_noise()
        outside = excess(values[:rows], self.region, None if noise is None else NOISY_ROWS * noise)
        terms = row_terms(self._known_derivatives(), point, rows)
        return replace(merit, worst=violation(outside, terms, self.region)), links

    def linearise(self, moved: bool, reset: float | None) -> float:
        at = self.trial
        if not np.array_equal(at.point, self.accepted.point):
            self.derivatives, self.accepted = self.model.derivatives(at.point), at
            if at.point.shape[1] == 1 and not isinstance(self.model, Secants):
                self._learnt.update(at.point, self.derivatives, at.weights, at.values)
            else:
                self._learnt.outputs = None
        self._exact = self.model.hessian(at.point, at.weights) if self.aim.descend else None
        return 0.0

    def subproblem(self, request: PoseQp) -> tuple[Qp, Region]:
        if self.aim.descend:
            return super().subproblem(request)
        point, constant = self.accepted.point, self.accepted.values[:-1]
        derivatives = self._known_derivatives()
        if request.predicted and (models := self._learnt.outputs):
            constant, derivatives = self._tangents(models)
        if (noise := self._row_noise()) is not None:  # to chase it would only upset the other rows
            rows, constant = constant[: self.kkt.rows], constant.copy()
            outside = rows - np.clip(rows, self.region.row_lower, self.region.row_upper)
            constant[: self.kkt.rows] -= outside * (np.abs(outside) <= 2 * noise)
        self._units, self._magnitude = step_units(point), request.magnitude
        metric = self._share / self._units**2
        self._qp_hessian = Hessian(Sparse(self._diagonal, metric))
        slopes = Derivatives(-self.aim.length * metric * self._next_step, derivatives.jacobian)
        model = scaled_qp(constant, slopes, self._qp_hessian, self._units, self._magnitude)
        return model, narrowed(self.region, self.aim.margin)

    def correct(self, solved: QpPoint, link_multipliers: Floats) -> StepInfo:
        """No correction is refused for what it costs the objective."""
        return replace(super().correct(solved, link_multipliers), slope=0.0)

    def _values(self, point: Floats) -> Floats:
        known = np.array_equal(point, self._origin.point)
        return self._origin.values if known else self.model.values(point)
