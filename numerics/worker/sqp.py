"""The worker's half of a step that solves the quadratic model, for one batch."""

from dataclasses import replace
from typing import Any

import numpy as np

from coopt.numerics.hessians.output_models import OutputModels, Sample, extended
from coopt.numerics.hessians.quasi_newton import (
    MIN_INFORMATIVE_STEP,
    DenseBfgs,
    LimitedBfgs,
    dense_hessian,
    quasi_newton,
)
from coopt.numerics.linalg.sparse import Floats, Pattern, Sparse
from coopt.numerics.nlp.measures import Merit, StepInfo, largest, residual_merit
from coopt.numerics.nlp.messages import PoseQp
from coopt.numerics.nlp.model import Derivatives, Hessian, Model, Region
from coopt.numerics.nlp.primal_dual import PrimalDual
from coopt.numerics.nlp.qp import (
    PUSH,
    design_errors,
    excess,
    scaled_qp,
    step_region,
    step_units,
    stepped,
)
from coopt.numerics.worker.kkt import Kkt
from coopt.numerics.worker.newton import (
    AcceptedIterate,
    Linearisation,
    NewtonBlock,
    reported,
    row_terms,
    uncertainty,
)

# This share of the BFGS matrix keeps the learnt models' Hessian regular where all is linear.
REGULARITY = 1e-8


class SqpBlock:
    """`share` is this batch's part of the identity, with which all the Hessians start."""

    def __init__(
        self, model: Model, kkt: Kkt, region: Region, point: Floats, weights: Floats, share: Floats
    ) -> None:
        self.model, self.kkt, self.region, self._share = model, kkt, region, share
        self.accepted = AcceptedIterate(point, model.values(point), weights)
        self._trial = point, self.accepted.values
        self._derivatives: Derivatives | None = None
        self._estimate: DenseBfgs | LimitedBfgs | None = None
        self._samples: list[Sample] = []
        self._learnt_models: OutputModels | None = None
        self._correction: Floats
        self._shifted_pattern: tuple[Pattern, Pattern] | None = None
        self.hessian_weights = self._trial_weights = weights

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

    def attempt(self, length: float, shared: Floats, corrected: bool, still: float) -> None:
        """A corrected step is an arc, which leaves along the plain one."""
        local, region, step = self.kkt.variables, self.region, self._step
        if corrected:
            step = (1 - length) * step + length * self._correction
        self._trial_weights = self._correction_weights if corrected else self.accepted.weights
        variables = stepped(region, self.accepted.point[:local], length * step[:local], still)
        point = np.concatenate([variables, shared])
        self._trial = point, self.model.values(point)

    def linearise(self, moved: bool, forget: float | None) -> float:
        """Take derivatives, and learn from how they changed. Returns the objective's terms."""
        before, derivatives = self.accepted, self._derivatives
        point, values = self._trial if moved else (before.point, before.values)
        weights = self._trial_weights if moved else before.weights
        self._derivatives = self.model.derivatives(point)
        self._trial = point, values
        self.accepted = AcceptedIterate(point, values, weights)
        self.hessian_weights = weights
        exact = self.model.hessian(point, weights)
        if exact is not None:
            self._exact = exact
        elif forget is not None:
            self._estimate = quasi_newton(forget * self._share / step_units(point) ** 2)
        elif self._estimate is None:
            self._estimate = quasi_newton(self._share)
        elif moved and derivatives is not None:
            step = point - before.point
            if largest(step / (1.0 + np.abs(point))) > MIN_INFORMATIVE_STEP:
                gradients = [
                    s.lagrangian_gradient(weights) for s in (derivatives, self._derivatives)
                ]
                self._estimate.update(step, gradients[1] - gradients[0])
        if exact is None:
            self._model_outputs(
                extended([] if forget else self._samples, point, values, self._derivatives)
            )
        return largest(self._derivatives.gradient * point)

    def mark(self) -> None:
        """Remember the iterate for `revert`, in case the next survey fails anywhere."""
        self._marked = self.accepted, self._derivatives, self._learnt(), self._samples

    def revert(self) -> None:
        self.accepted, self._derivatives, estimate, samples = self._marked
        self._model_outputs(samples)
        if self._estimate is not None and estimate is not None:
            self._estimate.restore(estimate)

    def pose(self, request: PoseQp, shared: Floats) -> NewtonBlock:
        """The elastic quadratic model at the iterate, ready for the interior-point loop."""
        derivatives, accepted = self._known_derivatives(), self.accepted
        constant = accepted.values[:-1]
        if request.corrected:
            point, values = self._trial
            constant = values[:-1] - derivatives.jacobian.times(point - accepted.point)
        if request.bent and self._learnt_models:
            constant, derivatives = self._tangents(self._learnt_models)
        self._units, self._magnitude = step_units(accepted.point), request.magnitude
        self._bent = self._hessian(request)
        model = scaled_qp(constant, derivatives, self._bent, self._units, self._magnitude)
        region, start = step_region(self.region, accepted.point[: self.kkt.variables], request.cap)
        unknowns = PrimalDual(region, price=request.price)
        block = NewtonBlock(model, self.kkt, unknowns, np.concatenate([start, shared]))
        unknowns.begin(start, block.rows, request.barrier, PUSH)
        return block

    def correct(self, solved: NewtonBlock, link_multipliers: Floats) -> StepInfo:
        """Take the model's solution as the corrected step. The size is that of the change."""
        before, step = self._correction, solved.point * self._units
        self._correction, self._correction_weights = step, self._weights(solved, link_multipliers)
        return StepInfo(
            slope=float(np.vdot(self._known_derivatives().gradient, step)),
            size=largest((step - before) / (1.0 + np.abs(self.accepted.point))),
            infeasibility=float(excess(solved.rows, self.region, self._row_noise()).sum()),
            bend=self._bend(solved, before, step),
        )

    def take_solution(
        self, solved: NewtonBlock, link_multipliers: Floats
    ) -> tuple[Linearisation, StepInfo, Floats]:
        """Take the model's solution as the step, and judge the iterate with its multipliers."""
        derivatives, local, rows = self._known_derivatives(), self.kkt.variables, self.kkt.rows
        point, values = self.accepted.point, self.accepted.values
        step = self._step = self._correction = solved.point * self._units
        weights = self._weights(solved, link_multipliers)
        multipliers = weights[:rows]
        self.accepted = AcceptedIterate(point, values, weights)
        gradient = derivatives.lagrangian_gradient(weights)
        unsure = uncertainty(derivatives, weights)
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
            curvature=float(np.vdot(step, self._bent.times(step))),
            squares=float(np.vdot(step, self._share * step)) if self._estimate is None else 0.0,
            infeasibility=float(excess(solved.rows, self.region, self._row_noise()).sum()),
            bend=self._bend(solved, 0 * step, step),
        )
        linearisation = reported(errors, derivatives, self.accepted, gradient[local:], shared)
        return linearisation, step_info, solved.values[rows:-1]

    def snapshot(self) -> dict[str, Any]:
        learnt = {"estimate": self._learnt(), "samples": self._samples}
        return {"point": self.accepted.point, "weights": self.hessian_weights, **learnt}

    def restore(self, state: dict[str, Any]) -> None:
        self._samples = state["samples"]
        if state["estimate"] is not None:
            self._estimate = quasi_newton(self._share)
            self._estimate.restore(state["estimate"])

    def _learnt(self) -> dict[str, Any] | None:
        return self._estimate.snapshot() if self._estimate else None

    def _model_outputs(self, samples: list[Sample]) -> None:
        self._samples = samples
        self._learnt_models = OutputModels(samples) if len(samples) > 1 else None

    def _tangents(self, models: OutputModels) -> tuple[Floats, Derivatives]:
        """The learnt models' tangents at the end of the last step, as seen from the iterate.

        The rows' turn now stands in their slopes, so the gradient takes it out of the Hessian.
        """
        derivatives, step = self._known_derivatives(), self._correction
        beyond, turn = models.beyond(step)
        gradient = derivatives.gradient + turn[-1:].T - models.hessian(self.hessian_weights) @ step
        pattern, values = derivatives.jacobian.pattern, derivatives.jacobian.values.copy()
        _, once = np.unique(pattern.rows * len(step) + pattern.columns, return_index=True)
        values[once, 0] += turn[pattern.rows[once], pattern.columns[once]]
        constant = self.accepted.values + beyond - turn @ step
        return constant[:-1], Derivatives(gradient, Sparse(pattern, values))

    def _bend(self, solved: NewtonBlock, touch: Floats, step: Floats) -> float:
        """How far the learnt rows lie from their tangents at `touch`, if a limit is as near."""
        if (models := self._learnt_models) is None:
            return 0.0
        (before, turn), rows = models.beyond(touch), self.kkt.rows
        gap = np.abs(models.beyond(step)[0] - before - turn @ (step - touch))
        felt = sum(excess(solved.rows + way * gap[:rows], self.region) for way in (1, -1))
        bend = np.minimum(gap[:rows], felt).sum() + gap[rows:-1].sum()
        return float(np.nan_to_num(bend, posinf=0.0))

    def _weights(self, solved: NewtonBlock, link_multipliers: Floats) -> Floats:
        multipliers = solved.unknowns.iterate.multipliers * self._magnitude
        return np.concatenate([multipliers, link_multipliers, np.ones_like(solved.values[-1:])])

    def _known_derivatives(self) -> Derivatives:
        assert self._derivatives is not None, "Survey comes first"
        return self._derivatives

    def _row_noise(self) -> Floats | None:
        noise = self._derivatives.noise if self._derivatives else None
        return None if noise is None else noise[: self.kkt.rows]

    def _objective_only(self) -> Floats:
        weights = np.zeros_like(self.accepted.weights)
        weights[-1] = 1.0
        return weights

    def _hessian(self, request: PoseQp) -> Hessian:
        """An exact Hessian may be indefinite, and so takes the shift."""
        if (
            self._estimate is not None
            and request.allow_indefinite
            and (models := self._learnt_models)
        ):
            weights, safe = self.hessian_weights, self._estimate.hessian().triangle
            learnt = dense_hessian(models.hessian(weights) + models.caution(weights)).triangle
            if np.isfinite(learnt.values).all():
                return Hessian(Sparse(safe.pattern, learnt.values + REGULARITY * safe.values))
        if self._estimate is not None:
            return self._estimate.hessian(request.allow_indefinite)
        triangle = self._exact.triangle
        pattern = triangle.pattern
        if self._shifted_pattern is None or self._shifted_pattern[0] is not pattern:
            diagonal = np.arange(pattern.shape[0])
            places = (np.concatenate([at, diagonal]) for at in (pattern.rows, pattern.columns))
            self._shifted_pattern = pattern, Pattern(pattern.shape, *places)
        values = np.concatenate([triangle.values, request.shift * self._share])
        return Hessian(Sparse(self._shifted_pattern[1], values))
