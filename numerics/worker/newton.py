"""The worker's half of a Newton step, for one batch of disciplines and one posed problem."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Sparse
from coopt.numerics.nlp.measures import Accuracy, KktResiduals, Merit, StepInfo, largest, total
from coopt.numerics.nlp.messages import Factor, Move, Substitute
from coopt.numerics.nlp.model import Derivatives, Hessian, Model
from coopt.numerics.nlp.primal_dual import Iterate, PrimalDual
from coopt.numerics.worker.kkt import Eliminated, Kkt
from coopt.records import record

# Above this residual, skip the sizes of the rows' terms: they matter only to the stopping test.
NEARLY_FEASIBLE = 1e-4
# A local residual this far below the right-hand side is not worth the half solve that reduces it.
NEGLIGIBLE_RESIDUAL = 1e-11


@record
class AcceptedIterate:
    """An accepted iterate, as far as a result needs it."""

    point: Floats
    values: Floats
    weights: Floats  # the multipliers of the rows and links, then the objective's weight


@record
class Linearisation:
    """What a batch reports of its derivatives. The vectors are by its shared entries."""

    errors: KktResiduals
    gradient: Floats
    uncertainty: Floats | None


def gradient_uncertainty(derivatives: Derivatives, weights: Floats) -> Floats | None:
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


@record
class NewtonBlockState:
    """What a checkpoint holds of a `NewtonBlock`."""

    point: Floats
    iterate: Iterate

    SCHEMA = "NewtonBlock: point iterate"


@dataclass(eq=False)
class Linearised:
    """What `linearise` finds."""

    jacobian: Sparse
    weights: Floats
    objective_gradient: Floats  # of the posed problem's objective, for the step's slope
    hessian: tuple[Hessian | None] | None = None  # evaluated when `factor` first needs it


class Rhs(NamedTuple):
    """A right-hand side, and its forward substitution for each group of lanes."""

    whole: Floats
    forward: list[Floats]


class Sum(NamedTuple):
    """The right-hand side `first` + `weight`·`second`. Adding them up would cost passes."""

    first: Floats
    weight: float
    second: Floats

    def added(self) -> Floats:
        return self.weight * self.second + self.first


class Factored(NamedTuple):
    """What `factor` finds. The Newton system's right-hand side is constant + μ·centring."""

    groups: list[Eliminated]
    constant: Rhs
    centring: Rhs


class Solved(NamedTuple):
    """What `substitute` finds."""

    newton_rhs: Sum
    solution: Floats
    # What a further `substitute` solves for, a residual or a correction: the right-hand side of the
    # whole solution, and the forward substitution of what is to be added.
    rhs: Sum
    pending: list[Floats]
    correcting: bool  # whether the solution is a second-order correction


class NewtonBlock:
    """An iteration calls `linearise`, `factor`, `substitute` and `attempt` in turn."""

    def __init__(self, model: Model, kkt: Kkt, unknowns: PrimalDual, point: Floats) -> None:
        """Evaluate at `point`. The caller then starts the `unknowns` with `self.rows`."""
        self.model, self.kkt, self.unknowns = model, kkt, unknowns
        self._trial = point, model.values(point)
        self.point, self.values = self._trial
        self.derivatives: Derivatives | None = None
        self.accepted: AcceptedIterate | None = None
        self.linearised: Linearised | None = None
        self.factored: Factored | None = None
        self.solved: Solved | None = None
        self._marked: tuple[Floats, Floats, AcceptedIterate | None]  # for `revert`

    @property
    def rows(self) -> Floats:
        return self.values[: self.kkt.rows]

    @property
    def groups(self) -> list[Eliminated]:
        return self.factored.groups if self.factored else []

    def merit(self) -> tuple[Merit, Floats]:
        """Of the last trial point, with the batch's parts of the links there."""
        values = self._trial[1]
        return self.unknowns.merit(float(values[-1].sum())), values[self.kkt.rows : -1]

    def attempt(self, length: float, shared: Floats, kept: float) -> None:
        primal = self.unknowns.ahead(length, kept)
        point = np.concatenate([primal[: self.kkt.variables], shared])
        self._trial = point, self.model.values(point)
        self.unknowns.measure(primal, self._trial[1][: self.kkt.rows])

    def linearise(self, move: Move | None, link_multipliers: Floats) -> Linearisation:
        """Accept the last trial point if there is a `move`, and take derivatives."""
        unknowns, local = self.unknowns, self.kkt.variables
        if move is not None:
            unknowns.move(move)
            if move.primal:
                (self.point, self.values), self.derivatives = self._trial, None
                self.linearised = self.factored = None  # new ones will take their memory
        derivatives = self.derivatives = self.derivatives or self.model.derivatives(self.point)
        objective_weight = np.full((1, self.point.shape[1]), unknowns.objective_weight)
        weights = np.concatenate([unknowns.iterate.multipliers, link_multipliers, objective_weight])
        gradient = derivatives.lagrangian_gradient(weights)
        # In restoration the Lagrangian is itself the objective: the weighted sum of squares.
        objective_gradient = derivatives.gradient if unknowns.objective_weight else gradient
        self.linearised = Linearised(derivatives.jacobian, weights, objective_gradient)
        terms = None
        if not unknowns.rows_are_linear and unknowns.worst_residual() < NEARLY_FEASIBLE:
            terms = row_terms(derivatives, self.point, self.kkt.rows)
        unsure = gradient_uncertainty(derivatives, weights)
        own, shared = (None, None) if unsure is None else (unsure[:local], unsure[local:])
        errors = unknowns.linearise(gradient[:local], terms, own)
        self.accepted = AcceptedIterate(self.point, self.values, weights)
        return reported(errors, derivatives, self.accepted, gradient[local:], shared)

    def factor(self, request: Factor) -> list[Eliminated] | None:
        """Eliminate the local unknowns. None if their matrix is singular."""
        kkt, at = self.kkt, self.linearised
        assert at is not None
        if at.hessian is None:
            # The least-squares system keeps the pattern of the Newton system, with zeros.
            weights = 0 * at.weights if request.estimating else at.weights
            at.hessian = (self.model.hessian(self.point, weights),)
        (hessian,) = at.hessian
        self.factored = None  # so that the new factors take the old ones' memory
        diagonal, constant, centring = self.unknowns.condense(request, kkt.order_with(hessian))
        groups = kkt.eliminate(
            hessian, at.jacobian, diagonal, request.careful, (constant, centring)
        )
        if request.estimating:
            at.hessian = None
        if groups is not None:
            self.factored = Factored(groups, _forward(groups, constant), _forward(groups, centring))
        return groups

    def reduced(self) -> tuple[list[Floats], list[Floats]]:
        """The reduced right-hand side r0 + μ·r1, as r0 and r1 by group."""
        assert self.factored is not None
        _, constant, centring = self.factored
        return self._on_border(constant.forward), self._on_border(centring.forward)

    def correct(self, length: float) -> list[Floats]:
        """The reduced right-hand side of a second-order correction, by group."""
        assert self.solved is not None
        rhs, first = self.solved.newton_rhs.added(), self.kkt.variables
        rhs[first : first + self.kkt.rows] += self.unknowns.correction(length)
        pending = _forward(self.groups, rhs).forward
        self.solved = self.solved._replace(rhs=Sum(rhs, 0.0, rhs), pending=pending)
        return self._on_border(pending)

    def substitute(
        self, request: Substitute, border_steps: list[Floats]
    ) -> tuple[StepInfo, Accuracy, list[Floats], list[Floats]]:
        """Complete the step. Also returns, by group, the border's residual, raw and reduced."""
        kkt, barrier, before = self.kkt, request.barrier, self.solved
        assert self.linearised is not None and self.factored is not None
        if request.system == "newton" or before is None:
            groups, constant, centring = self.factored
            newton_rhs = rhs = Sum(constant.whole, barrier, centring.whole)
            each = zip(groups, constant.forward, centring.forward, border_steps, strict=True)
            parts = [g.factors.backward_of_sum(a, barrier, b, step) for g, a, b, step in each]
            correcting = False
        else:
            newton_rhs, rhs = before.newton_rhs, before.rhs
            pending = zip(self.groups, before.pending, border_steps, strict=True)
            parts = [group.factors.backward(work, step) for group, work, step in pending]
            correcting = before.correcting or request.system == "correction"
        solution = self._joined(parts)
        if request.system == "refinement" and before is not None:
            solution += before.solution
        accuracy, residuals, remainder = self._residuals(rhs, solution)
        self.solved = Solved(newton_rhs, solution, rhs, remainder, correcting)
        local = kkt.variables
        step_info = self.unknowns.expand(solution[: local + kkt.rows], barrier, request.fraction)
        if not correcting:
            self.unknowns.mark()
            self._marked = self.point, self.values, self.accepted
        gradient = self.linearised.objective_gradient
        slope = np.vdot(gradient[:local], solution[:local])
        slope += np.vdot(gradient[local:], solution[kkt.first_border :][: kkt.shared])
        step_info = replace(step_info, slope=step_info.slope + float(slope))
        return step_info, accuracy, residuals, self._on_border(remainder)

    def revert(self) -> None:
        self.unknowns.revert()
        if self._marked[0] is not self.point:
            self.derivatives = None
        self.point, self.values, self.accepted = self._marked

    def snapshot(self) -> NewtonBlockState:
        return NewtonBlockState(self.point, self.unknowns.iterate)

    def _residuals(self, rhs: Sum, solution: Floats) -> tuple[Accuracy, list[Floats], list[Floats]]:
        """Their size, and by group those on the border and their forward substitution."""
        found = [
            g.factors.residual(
                _lanes(rhs.first, g),
                rhs.weight,
                _lanes(rhs.second, g),
                _lanes(solution, g),
                g.border,
            )
            for g in self.groups
        ]
        accuracy = total([Accuracy(*sizes) for _, *sizes in found])
        on_border, forward = [], []
        for group, (residual, local, _, _) in zip(self.groups, found, strict=True):
            on_border.append(residual[group.border])
            if negligible := local <= NEGLIGIBLE_RESIDUAL * accuracy.rhs:
                residual.fill(0.0)
                residual[group.border] = on_border[-1]
            forward.append(residual if negligible else group.factors.forward(residual))
        return accuracy, on_border, forward

    def _on_border(self, forward: list[Floats]) -> list[Floats]:
        return [part[group.border] for group, part in zip(self.groups, forward, strict=True)]

    def _joined(self, parts: list[Floats]) -> Floats:
        if len(parts) == 1:
            return parts[0]
        whole = np.empty((self.kkt.order, self.point.shape[1]))
        for group, part in zip(self.groups, parts, strict=True):
            whole[:, group.lanes] = part
        return whole


def _forward(groups: list[Eliminated], rhs: Floats) -> Rhs:
    return Rhs(rhs, [group.factors.forward(_lanes(rhs, group)) for group in groups])


def _lanes(array: Floats, group: Eliminated) -> Floats:
    is_whole = isinstance(group.lanes, slice) and group.lanes == slice(None)
    return array if is_whole else np.ascontiguousarray(array[:, group.lanes])
