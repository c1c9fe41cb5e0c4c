"""The worker's half of an SQP step, for one batch: poses the QP, and takes its solution."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coopt.numerics.hessians.interface import EstimateState, HessianEstimate
from coopt.numerics.hessians.output_models import OutputModels
from coopt.numerics.linalg.sparse import Floats, Pattern, Sparse
from coopt.numerics.nlp.formulations import Elastic
from coopt.numerics.nlp.measures import Merit, StepInfo, largest, residual_merit
from coopt.numerics.nlp.messages import PoseQp
from coopt.numerics.nlp.model import Derivatives, Hessian, Model, Region
from coopt.numerics.nlp.qp import (
    PUSH,
    Qp,
    QpPoint,
    design_errors,
    excess,
    scaled_qp,
    step_region,
    step_units,
    stepped,
)
from coopt.numerics.worker.condensed_lane import Guess
from coopt.numerics.worker.kkt import Kkt
from coopt.numerics.worker.newton import (
    AcceptedIterate,
    Linearisation,
    NewtonBlock,
    gradient_uncertainty,
    reported,
    row_terms,
)
from coopt.records import record


@record
class SqpBlockState:
    """What a checkpoint holds of an `SqpBlock`."""

    point: Floats
    weights: Floats
    share: Floats
    estimate: EstimateState
    travel: Floats | None = None

    SCHEMA = "SqpBlock: point weights share estimate travel?"


@record
class SqpStep:
    plain: Floats  # the QP's solution
    corrected: Floats  # with the last second-order correction, if any
    corrected_weights: Floats  # the multipliers that go with that


class SqpBlock:
    """`share` is this batch's part of the identity: 1 for a local variable, and 1/n for one that n
    disciplines share. The `estimate` is used only if the model has no Hessian."""

    guesses: Sequence[Guess] = ()  # each lane's active limits, in the last QP at this iterate

    def __init__(
        self,
        model: Model,
        kkt: Kkt,
        region: Region,
        point: Floats,
        weights: Floats,
        share: Floats,
        estimate: HessianEstimate,
    ) -> None:
        self.model, self.kkt, self.region = model, kkt, region
        self._share, self._estimate = share, estimate
        self.accepted = AcceptedIterate(point, model.values(point), weights)
        self._trial = point, self.accepted.values
        self.derivatives: Derivatives | None = None
        self.step: SqpStep | None = None
        self.travel = np.zeros_like(point)  # the length of each entry's path
        self._exact: Hessian | None = None
        self._regularised_pattern: tuple[Pattern, Pattern] | None = None
        self._hessian_weights = self._trial_weights = weights

    @property
    def estimate(self) -> HessianEstimate:
        return self._estimate

    @property
    def exact_hessian(self) -> Hessian | None:
        return self._exact

    def propose(self, point: Floats, values: Floats, weights: Floats) -> None:
        """Make a point that stand-ins led to the last trial point."""
        self._trial, self._trial_weights = (point, values), weights

    def merit(self) -> tuple[Merit, Floats]:
        """Of the last trial point, with the batch's parts of the links there."""
        values, rows = self._trial[1], self.kkt.rows
        outside = excess(values[:rows], self.region, self._row_noise())
        return residual_merit(outside, float(values[-1].sum())), values[rows:-1]

    def place(self, point: Floats, values: Floats) -> None:
        """Make a point that restoration found the last trial point."""
        self._trial = point, values
        self.accepted = replace(self.accepted, weights=self._objective_only())
        self._trial_weights = self.accepted.weights

    def attempt(self, length: float, shared: Floats, corrected: bool, min_move: float) -> None:
        """A corrected step is an arc, which is tangent to the plain step at the iterate."""
        assert self.step is not None
        local, region, step = self.kkt.variables, self.region, self.step.plain
        if corrected:
            step = (1 - length) * step + length * self.step.corrected
        self._trial_weights = self.step.corrected_weights if corrected else self.accepted.weights
        variables = stepped(region, self.accepted.point[:local], length * step[:local], min_move)
        point = np.concatenate([variables, shared])
        self._trial = point, self._values(point)

    def linearise(self, moved: bool, reset: float | None) -> float:
        """Take derivatives, and update the estimate. Returns the size of the objective's terms."""
        before = self.accepted
        point, values = self._trial if moved else (before.point, before.values)
        weights = self._trial_weights if moved else before.weights
        derivatives = self.derivatives = self.model.derivatives(point)
        self._trial = point, values
        self.travel = self.travel + np.abs(point - before.point)
        self.accepted = AcceptedIterate(point, values, weights)
        self._hessian_weights, self.guesses = weights, ()
        self._exact = self.model.hessian(point, weights)
        if self._exact is None:
            if reset is not None:
                self._estimate.reset(reset * self._share / step_units(point) ** 2)
            self._estimate.update(point, derivatives, weights, values)
        return largest(derivatives.gradient * point)

    def mark(self) -> None:
        """Remember the iterate for `revert`, in case the next `linearise` fails in any worker."""
        self._marked = self.accepted, self.derivatives, self._estimate.snapshot()

    def revert(self) -> None:
        at, self.derivatives, estimate = self._marked
        self.accepted = at
        self._estimate.restore(estimate)
        if self._exact is None and self.derivatives is not None:
            self._estimate.update(at.point, self.derivatives, at.weights, at.values)

    def pose(self, request: PoseQp, shared: Floats) -> NewtonBlock:
        """The elastic QP at the iterate, ready for the interior-point loop."""
        model, region = self.subproblem(request)
        region, start = step_region(region, self.accepted.point[: self.kkt.variables], request.cap)
        unknowns = Elastic(region, request.penalty)
        block = NewtonBlock(model, self.kkt, unknowns, np.concatenate([start, shared]))
        unknowns.begin(start, block.rows, request.barrier, PUSH)
        return block

    def subproblem(self, request: PoseQp) -> tuple[Qp, Region]:
        """The QP at the iterate, and the region that its step must end in."""
        derivatives, accepted = self._known_derivatives(), self.accepted
        constant = accepted.values[:-1]
        if request.corrected:
            point, values = self._trial
            constant = values[:-1] - derivatives.jacobian.times(point - accepted.point)
        if request.predicted and (models := self._estimate.outputs):
            constant, derivatives = self._tangents(models)
        self._units, self._magnitude = step_units(accepted.point), request.magnitude
        self._qp_hessian = self._hessian(request)
        model = scaled_qp(constant, derivatives, self._qp_hessian, self._units, self._magnitude)
        return model, self.region

    def correct(self, solved: QpPoint, link_multipliers: Floats) -> StepInfo:
        """Take the QP's solution as the corrected step. The size is that of the change."""
        assert self.step is not None
        before, step = self.step.corrected, solved.point * self._units
        self.step = SqpStep(self.step.plain, step, self._weights(solved, link_multipliers))
        return StepInfo(
            slope=float(np.vdot(self._known_derivatives().gradient, step)),
            size=largest((step - before) / (1.0 + np.abs(self.accepted.point))),
            infeasibility=self._violation(solved),
            second_order=self._second_order(solved, before, step),
        )

    def take_solution(
        self, solved: QpPoint, link_multipliers: Floats
    ) -> tuple[Linearisation, StepInfo, Floats]:
        """Take the QP's solution as the step, and find the KKT residuals with its multipliers."""
        derivatives, local, rows = self._known_derivatives(), self.kkt.variables, self.kkt.rows
        point, values = self.accepted.point, self.accepted.values
        step, weights = solved.point * self._units, self._weights(solved, link_multipliers)
        self.step = SqpStep(step, step, weights)
        multipliers = weights[:rows]
        self.accepted = AcceptedIterate(point, values, weights)
        gradient = derivatives.lagrangian_gradient(weights)
        unsure = gradient_uncertainty(derivatives, weights)
        own, shared = (None, None) if unsure is None else (unsure[:local], unsure[local:])
        errors = design_errors(
            self.region,
            point[:local],
            values[:rows],
            multipliers,
            gradient[:local],
            terms=row_terms(derivatives, point, rows),
            noise=self._row_noise(),
            uncertainty=own,
        )
        step_info = StepInfo(
            slope=float(np.vdot(derivatives.gradient, step)),
            size=largest(step / (1.0 + np.abs(point))),
            multiplier=largest(multipliers),
            curvature=float(np.vdot(step, self._qp_hessian.times(step))),
            squares=float(np.vdot(step, self._share * step)) if self._exact else 0.0,
            infeasibility=self._violation(solved),
            second_order=self._second_order(solved, 0 * step, step),
        )
        linearisation = reported(errors, derivatives, self.accepted, gradient[local:], shared)
        return linearisation, step_info, solved.values[rows:-1]

    def snapshot(self) -> SqpBlockState:
        point, estimate = self.accepted.point, self._estimate.snapshot()
        return SqpBlockState(point, self._hessian_weights, self._share, estimate, self.travel)

    def _values(self, point: Floats) -> Floats:
        return self.model.values(point)

    def _tangents(self, models: OutputModels) -> tuple[Floats, Derivatives]:
        """The learnt models, linearised at the end of the last step, as functions of a whole step.

        The Jacobian then holds the rows' curvature along that step. The QP's Hessian holds it too,
        so it is subtracted from the gradient.
        """
        assert self.step is not None
        derivatives, step = self._known_derivatives(), self.step.corrected
        beyond, turn = models.beyond(step)
        gradient = derivatives.gradient + turn[-1:].T - models.hessian(self._hessian_weights) @ step
        pattern, values = derivatives.jacobian.pattern, derivatives.jacobian.values.copy()
        _, once = np.unique(pattern.rows * len(step) + pattern.columns, return_index=True)
        values[once, 0] += turn[pattern.rows[once], pattern.columns[once]]
        constant = self.accepted.values + beyond - turn @ step
        return constant[:-1], Derivatives(gradient, Sparse(pattern, values))

    def _violation(self, solved: QpPoint) -> float:
        return float(excess(solved.values[: self.kkt.rows], self.region, self._row_noise()).sum())

    def _second_order(self, solved: QpPoint, touch: Floats, step: Floats) -> float:
        """The violation that the learnt curvature predicts at `step`, beyond that of the tangents
        at `touch`. A row counts only as far as that error could take it past a limit."""
        if (models := self._estimate.outputs) is None:
            return 0.0
        (before, turn), rows = models.beyond(touch), self.kkt.rows
        gap = np.abs(models.beyond(step)[0] - before - turn @ (step - touch))
        felt = sum(excess(solved.values[:rows] + way * gap[:rows], self.region) for way in (1, -1))
        violation = np.minimum(gap[:rows], felt).sum() + gap[rows:-1].sum()
        return float(np.nan_to_num(violation, posinf=0.0))

    def _weights(self, solved: QpPoint, link_multipliers: Floats) -> Floats:
        multipliers = solved.multipliers * self._magnitude
        return np.concatenate([multipliers, link_multipliers, np.ones_like(solved.values[-1:])])

    def _known_derivatives(self) -> Derivatives:
        assert self.derivatives is not None
        return self.derivatives

    def _row_noise(self) -> Floats | None:
        noise = self.derivatives.noise if self.derivatives else None
        return None if noise is None else noise[: self.kkt.rows]

    def _objective_only(self) -> Floats:
        weights = np.zeros_like(self.accepted.weights)
        weights[-1] = 1.0
        return weights

    def _hessian(self, request: PoseQp) -> Hessian:
        if self._exact is None:
            return self._estimate.hessian(self._hessian_weights, request.allow_indefinite)
        triangle = self._exact.triangle
        pattern = triangle.pattern
        if self._regularised_pattern is None or self._regularised_pattern[0] is not pattern:
            diagonal = np.arange(pattern.shape[0])
            places = (np.concatenate([at, diagonal]) for at in (pattern.rows, pattern.columns))
            self._regularised_pattern = pattern, Pattern(pattern.shape, *places)
        values = np.concatenate([triangle.values, request.regularisation * self._share])
        return Hessian(Sparse(self._regularised_pattern[1], values))
