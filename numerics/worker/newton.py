"""The worker's half of a Newton step, for one batch of disciplines and one model."""

from dataclasses import dataclass, replace

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.measures import Accuracy, KktResiduals, Merit, StepInfo, largest
from coopt.numerics.nlp.messages import Factor, Move, Substitute
from coopt.numerics.nlp.model import Derivatives, Hessian, Model
from coopt.numerics.nlp.primal_dual import PrimalDual
from coopt.numerics.worker.kkt import Eliminated, Kkt

# Rows further than this from their limits need no fine judgement of their magnitude.
NEARLY_FEASIBLE = 1e-4
# A local residual this far below the right-hand side is not worth the half solve that reduces it.
NEGLIGIBLE_RESIDUAL = 1e-11


@dataclass(frozen=True, eq=False)
class AcceptedIterate:
    """An accepted iterate, as far as a result needs it."""

    point: Floats
    values: Floats
    weights: Floats  # the multipliers of the rows and links, then the objective's weight


@dataclass(frozen=True, eq=False)
class Linearisation:
    """What a batch reports of its derivatives. The vectors are by its shared entries."""

    errors: KktResiduals
    gradient: Floats
    uncertainty: Floats | None


def uncertainty(derivatives: Derivatives, weights: Floats) -> Floats | None:
    """The uncertainty of the Lagrangian's gradient."""
    if derivatives.uncertainty is None:
        return None
    return derivatives.uncertainty.transposed_times(np.abs(weights))


def row_terms(derivatives: Derivatives, point: Floats, rows: int) -> Floats:
    """The size of the terms that make up each row: Σ |slope · variable|."""
    return derivatives.jacobian.term_sizes(point)[:rows]


def reported(
    errors: KktResiduals,
    derivatives: Derivatives,
    accepted: AcceptedIterate,
    gradient: Floats,
    uncertainty: Floats | None,
) -> Linearisation:
    """Add what only the owner of the functions knows to the `errors` of its local unknowns."""
    noise = (
        0.0
        if derivatives.noise is None
        else float(np.vdot(derivatives.noise, np.abs(accepted.weights)))
    )
    terms = largest(derivatives.gradient * accepted.point)
    rows = 0.0 if derivatives.noise is None else largest(derivatives.noise[:-1])
    errors = replace(errors, objective_terms=terms, noise=noise, row_noise=rows)
    return Linearisation(errors, gradient, uncertainty)


class NewtonBlock:
    def __init__(self, model: Model, kkt: Kkt, unknowns: PrimalDual, point: Floats) -> None:
        """Evaluate at `point`. The caller then starts the `unknowns` with `self.rows`."""
        self.model, self.kkt, self.unknowns = model, kkt, unknowns
        self._trial = point, model.values(point)
        self.point, self.values = self._trial
        self.derivatives: Derivatives | None = None
        self.accepted: AcceptedIterate | None = None
        self.solution: Floats

    @property
    def rows(self) -> Floats:
        return self.values[: self.kkt.rows]

    def merit(self) -> tuple[Merit, Floats]:
        """Of the last trial point, with the batch's parts of the links there."""
        values = self._trial[1]
        return self.unknowns.merit(float(values[-1].sum())), values[self.kkt.rows : -1]

    def attempt(self, length: float, shared: Floats, kept: float) -> None:
        primal = self.unknowns.ahead(length, kept)
        point = np.concatenate([primal[: self.kkt.variables], shared])
        self._trial = point, self.model.values(point)
        self.unknowns.measure(primal, self._trial[1][: self.kkt.rows])

    def forget_derivatives(self) -> None:
        self.derivatives = None

    def linearise(self, move: Move | None, link_multipliers: Floats) -> Linearisation:
        unknowns, local = self.unknowns, self.kkt.variables
        if move is not None:
            unknowns.move(move)
            if move.primal:
                (self.point, self.values), self.derivatives = self._trial, None
        derivatives = self.derivatives = self.derivatives or self.model.derivatives(self.point)
        objective_weight = np.full((1, self.point.shape[1]), 0.0 if unknowns.penalty else 1.0)
        weights = np.concatenate([unknowns.iterate.multipliers, link_multipliers, objective_weight])
        gradient = derivatives.lagrangian_gradient(weights)
        self._jacobian, self._weights = derivatives.jacobian, weights
        self._descent = gradient if unknowns.penalty else derivatives.gradient
        self._curvature: tuple[Hessian | None] | None = None
        terms = None
        if not unknowns.price and largest(unknowns.at.residual) < NEARLY_FEASIBLE:
            terms = row_terms(derivatives, self.point, self.kkt.rows)
        unsure = uncertainty(derivatives, weights)
        own, shared = (None, None) if unsure is None else (unsure[:local], unsure[local:])
        errors = unknowns.linearise(gradient[:local], terms, own)
        self.accepted = AcceptedIterate(self.point, self.values, weights)
        return reported(errors, derivatives, self.accepted, gradient[local:], shared)

    def factor(self, request: Factor) -> list[Eliminated] | None:
        """Eliminate the local unknowns. `reduced` then gives r0 and r1 for each group."""
        kkt = self.kkt
        if self._curvature is None:
            # The least-squares system keeps the pattern of the Newton system, with zeros.
            weights = 0 * self._weights if request.estimating else self._weights
            self._curvature = (self.model.hessian(self.point, weights),)
        (curvature,) = self._curvature
        self.groups: list[Eliminated] = []  # so that the new factors take the old ones' memory
        diagonal, constant, centring = self.unknowns.condense(request, kkt.order_with(curvature))
        groups = kkt.eliminate(curvature, self._jacobian, diagonal, request.careful)
        if request.estimating:
            self._curvature = None
        if groups is None:
            return None
        self.groups = groups
        self._rhs = constant, centring
        self._work = self._forward(self._rhs[0]), self._forward(self._rhs[1])
        return groups

    def reduced(self) -> tuple[list[Floats], list[Floats]]:
        return self._on_border(self._work[0]), self._on_border(self._work[1])

    def correct(self, length: float) -> list[Floats]:
        """The reduced right-hand side of a second-order correction, by group."""
        rhs = self.newton_rhs.copy()
        rhs[self.kkt.variables : self.kkt.variables + self.kkt.rows] += self.unknowns.correction(
            length
        )
        self._system = rhs, self._forward(rhs)
        return self._on_border(self._system[1])

    def substitute(
        self, request: Substitute, border_steps: list[Floats]
    ) -> tuple[StepInfo, Accuracy, list[Floats], list[Floats]]:
        """Complete the step. Also returns, by group, the border's residual, raw and reduced."""
        kkt, barrier = self.kkt, request.barrier
        if request.system == "newton":
            self.newton_rhs = _at(barrier, *self._rhs)
            self._system = (
                self.newton_rhs,
                [_at(barrier, *w) for w in zip(*self._work, strict=True)],
            )
            self._correcting = False
        self._correcting |= request.system == "correction"
        rhs, work = self._system
        pairs = zip(self.groups, work, border_steps, strict=True)
        solution = self._joined([group.factors.backward(w, step) for group, w, step in pairs])
        if request.system == "refinement":
            solution += self.solution
        self.solution = solution
        own = kkt.variables + kkt.rows
        accuracy, residuals = self._residuals(rhs, own)
        step_info = self.unknowns.expand(solution[:own], barrier, request.fraction)
        if not self._correcting:
            self.unknowns.mark()
            self._marked = self.point, self.values, self.accepted
        local, shared = kkt.variables, solution[kkt.first_border : kkt.first_border + kkt.shared]
        slope = np.vdot(self._descent[:local], solution[:local])
        slope += np.vdot(self._descent[local:], shared)
        step_info = replace(step_info, slope=step_info.slope + float(slope))
        return step_info, accuracy, residuals, self._on_border(self._system[1])

    def revert(self) -> None:
        self.unknowns.revert()
        if self._marked[0] is not self.point:
            self.derivatives = None
        self.point, self.values, self.accepted = self._marked

    def _residuals(self, rhs: Floats, own: int) -> tuple[Accuracy, list[Floats]]:
        """Those on the border, by group. The whole residual becomes the system to refine by."""
        sizes = largest(self.solution), largest(rhs[:own])
        worst, on_border, work = 0.0, [], []
        for group in self.groups:
            residual = group.factors.times(_lanes(self.solution, group))
            np.subtract(rhs[:, group.lanes], residual, out=residual)
            on_border.append(residual[group.border])
            residual[group.border] = 0.0
            local = largest(residual)
            if negligible := local <= NEGLIGIBLE_RESIDUAL * sizes[1]:
                residual.fill(0.0)
            residual[group.border] = on_border[-1]
            work.append(residual if negligible else group.factors.forward(residual))
            worst = max(local, worst)
        self._system = rhs, work
        return Accuracy(worst, *sizes), on_border

    def _forward(self, rhs: Floats) -> list[Floats]:
        return [group.factors.forward(_lanes(rhs, group)) for group in self.groups]

    def _on_border(self, parts: list[Floats]) -> list[Floats]:
        return [part[group.border] for group, part in zip(self.groups, parts, strict=True)]

    def _joined(self, parts: list[Floats]) -> Floats:
        if len(parts) == 1:
            return parts[0]
        whole = np.empty((self.kkt.order, self.point.shape[1]))
        for group, part in zip(self.groups, parts, strict=True):
            whole[:, group.lanes] = part
        return whole


def _lanes(array: Floats, group: Eliminated) -> Floats:
    return np.ascontiguousarray(array[:, group.lanes])


def _at(barrier: float, constant: Floats, centring: Floats) -> Floats:
    whole = barrier * centring
    whole += constant
    return whole
