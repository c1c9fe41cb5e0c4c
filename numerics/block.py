"""The worker's half of a Newton step, for one batch of disciplines and one model."""

from dataclasses import dataclass, replace

import numpy as np

from coopt.numerics.kkt import Eliminated, Kkt
from coopt.numerics.measures import Accuracy, Errors, Merit, Reach, largest
from coopt.numerics.messages import Factor, Move, Substitute
from coopt.numerics.model import Curvature, Model, Slopes
from coopt.numerics.sparse import Floats, Sparse
from coopt.numerics.unknowns import Unknowns

# Rows further than this from their limits need no fine judgement of their magnitude.
NEARLY_FEASIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class Standing:
    """An accepted iterate, as far as a result needs it."""

    point: Floats
    values: Floats
    weights: Floats  # the multipliers of the rows and links, then the objective's weight


@dataclass(frozen=True, eq=False)
class Linearisation:
    """What a batch reports of its derivatives. The vectors are by its shared entries."""

    errors: Errors
    gradient: Floats
    uncertainty: Floats | None


def doubt(slopes: Slopes, weights: Floats) -> Floats | None:
    """The uncertainty of the Lagrangian's gradient."""
    if slopes.uncertainty is None:
        return None
    return slopes.uncertainty.transposed_times(np.abs(weights))


def row_terms(slopes: Slopes, point: Floats, rows: int) -> Floats:
    """The size of the terms that make up each row: Σ |slope · variable|."""
    jacobian = slopes.jacobian
    return Sparse(jacobian.pattern, np.abs(jacobian.values)).times(np.abs(point))[:rows]


def reported(
    errors: Errors, slopes: Slopes, standing: Standing, gradient: Floats, doubt: Floats | None
) -> Linearisation:
    """Add what only the owner of the functions knows to the `errors` of its local unknowns."""
    noise = 0.0 if slopes.noise is None else float(np.vdot(slopes.noise, np.abs(standing.weights)))
    terms = largest(slopes.gradient * standing.point)
    rows = 0.0 if slopes.noise is None else largest(slopes.noise[:-1])
    errors = replace(errors, objective_terms=terms, noise=noise, row_noise=rows)
    return Linearisation(errors, gradient, doubt)


class Block:
    def __init__(self, model: Model, kkt: Kkt, unknowns: Unknowns, point: Floats) -> None:
        """Evaluate at `point`. The caller then starts the `unknowns` with `self.rows`."""
        self.model, self.kkt, self.unknowns = model, kkt, unknowns
        self._trial = point, model.values(point)
        self.point, self.values = self._trial
        self.slopes: Slopes | None = None
        self.standing: Standing | None = None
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

    def forget_slopes(self) -> None:
        self.slopes = None

    def linearise(self, move: Move | None, link_multipliers: Floats) -> Linearisation:
        unknowns, local = self.unknowns, self.kkt.variables
        if move is not None:
            unknowns.move(move)
            if move.primal:
                (self.point, self.values), self.slopes = self._trial, None
        slopes = self.slopes = self.slopes or self.model.slopes(self.point)
        objective_weight = np.full((1, self.point.shape[1]), 0.0 if unknowns.penalty else 1.0)
        weights = np.concatenate([unknowns.iterate.multipliers, link_multipliers, objective_weight])
        gradient = slopes.lagrangian_gradient(weights)
        self._jacobian, self._weights = slopes.jacobian, weights
        self._descent = gradient if unknowns.penalty else slopes.gradient
        self._curvature: tuple[Curvature | None] | None = None
        terms = None
        if not unknowns.price and largest(unknowns.at.residual) < NEARLY_FEASIBLE:
            terms = row_terms(slopes, self.point, self.kkt.rows)
        unsure = doubt(slopes, weights)
        own, shared = (None, None) if unsure is None else (unsure[:local], unsure[local:])
        errors = unknowns.linearise(gradient[:local], terms, own)
        self.standing = Standing(self.point, self.values, weights)
        return reported(errors, slopes, self.standing, gradient[local:], shared)

    def factor(self, request: Factor) -> list[Eliminated] | None:
        """Eliminate the local unknowns. `reduced` then gives r0 and r1 for each group."""
        kkt = self.kkt
        diagonal, constant, centring = self.unknowns.condense(request)
        if self._curvature is None:
            # The least-squares system keeps the pattern of the Newton system, with zeros.
            weights = 0 * self._weights if request.estimating else self._weights
            self._curvature = (self.model.curvature(self.point, weights),)
        groups = kkt.eliminate(self._curvature[0], self._jacobian, diagonal, request.careful)
        if request.estimating:
            self._curvature = None
        if groups is None:
            return None
        self.groups = groups
        self._rhs = self._padded(constant), self._padded(centring)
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
    ) -> tuple[Reach, Accuracy, list[Floats], list[Floats]]:
        """Complete the step. Also returns, by group, the border's residual, raw and reduced."""
        kkt, barrier = self.kkt, request.barrier
        if request.system == "newton":
            self.newton_rhs = self._rhs[0] + barrier * self._rhs[1]
            work = [first + barrier * second for first, second in zip(*self._work, strict=True)]
            self._system = self.newton_rhs, work
            self._correcting = False
        self._correcting |= request.system == "correction"
        rhs, work = self._system
        pairs = zip(self.groups, work, border_steps, strict=True)
        solution = self._joined([group.factors.backward(w, step) for group, w, step in pairs])
        if request.system == "refinement":
            solution += self.solution
        self.solution = solution
        parts = [
            rhs[:, group.lanes] - group.factors.times(_lanes(solution, group))
            for group in self.groups
        ]
        residuals = self._on_border(parts)
        self._system = rhs, [g.factors.forward(p) for g, p in zip(self.groups, parts, strict=True)]
        remainders = self._on_border(self._system[1])
        local = max(_largest_local(p, g) for g, p in zip(self.groups, parts, strict=True))
        own = kkt.variables + kkt.rows
        reach = self.unknowns.expand(solution[:own], barrier, request.fraction)
        if not self._correcting:
            self.unknowns.mark()
            self._marked = self.point, self.values, self.standing
        slope = reach.slope + float(np.vdot(self._descent, solution[kkt.of_point]))
        accuracy = Accuracy(local, largest(solution), largest(rhs[:own]))
        return replace(reach, slope=slope), accuracy, residuals, remainders

    def revert(self) -> None:
        self.unknowns.revert()
        if self._marked[0] is not self.point:
            self.slopes = None
        self.point, self.values, self.standing = self._marked

    def _padded(self, own: Floats) -> Floats:
        return np.concatenate([own, np.zeros((self.kkt.order - len(own), own.shape[1]))])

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


def _largest_local(residual: Floats, group: Eliminated) -> float:
    size = np.abs(residual)
    size[group.border] = 0.0
    return float(size.max(initial=0.0))
