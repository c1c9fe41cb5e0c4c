"""The primal and dual unknowns of the master or of one batch, and their Newton-step algebra.

The master holds the shared variables and the links; a worker holds one `PrimalDual` per batch.
Each row reads `value - slack = target`, where only inequalities have a slack. A slack appears in
one row, so it is eliminated onto that row's diagonal. Equation numbers are those of Wächter and
Biegler, "On the implementation of an interior-point filter line-search algorithm for large-scale
nonlinear programming". formulations.py has the variants for restoration and the elastic QP.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.bounds import Bounds, centred, longest_step, overshoot, pushed_inside
from coopt.numerics.nlp.measures import (
    RUNAWAY,
    KktResiduals,
    Merit,
    StepInfo,
    largest,
    residual_merit,
    stationarity_weights,
    violation,
)
from coopt.numerics.nlp.messages import Factor, Move
from coopt.numerics.nlp.model import Region
from coopt.records import record

# κ_Σ of (16): the largest factor between a bound's multiplier and μ/gap.
MULTIPLIER_SPREAD = 1e10
# Their ρ: the cap on a bound's multiplier on entering or leaving restoration.
MAX_FRESH_MULTIPLIER = 1e3
# Slack reset: a slack takes its row's value if that leaves this fraction of its gaps. A curved
# inequality far from its limits then adds no infeasibility, and shortens no step.
SLACK_ROOM = 0.2


@record
class Iterate:
    """A primal-dual point, or a step between two."""

    primal: Floats  # the variables, then the auxiliary ones: slacks and any elastic variables
    multipliers: Floats  # λ, of the rows
    bound_multipliers: Floats  # z, one for each gap

    SCHEMA = "Iterate: primal multipliers bound_multipliers"


@record
class Trial:
    """A primal point at which the rows have been evaluated."""

    primal: Floats
    values: Floats
    gaps: Floats
    residual: Floats


class _Linearised(NamedTuple):
    """What `linearise` finds. All but `inverse_gaps` have an entry for each primal unknown."""

    gradient: Floats  # of the Lagrangian, without the bounds' multipliers
    inverse_gaps: Floats
    centring: Floats  # minus the gradient of the barrier function, per unit of μ
    sigma: Floats  # Σ of (11): the barrier's primal-dual Hessian, which is diagonal


class _Condensed(NamedTuple):
    """What `condense` keeps, so that `expand` can recover the auxiliary variables' step."""

    rhs: Floats  # for μ = 0
    inverse_diagonal: Floats


class PrimalDual:
    """The unknowns of the original problem. Start them with `begin`, `place` or `resume`.

    An iteration calls `linearise`, `condense`, `expand`, `ahead`, `measure` and `move` in turn.
    """

    objective_weight = 1.0  # of the model's own objective in the Lagrangian
    rows_are_linear = False

    iterate: Iterate
    at: Trial  # the iterate's
    trial: Trial  # the last that was measured
    step: Iterate
    _linearised: _Linearised
    _condensed: _Condensed
    _soc_residual: Floats  # c_soc of (27)
    _marked: tuple[Iterate, Trial, Iterate]

    def __init__(self, region: Region, nonnegative: int = 0) -> None:
        """`nonnegative` is the number of further auxiliary variables, after the slacks."""
        self.region = region
        self.size = len(region.lower)
        equal = region.row_lower[:, 0] == region.row_upper[:, 0]
        self._slack_rows = np.flatnonzero(~equal)
        self._target = np.where(equal[:, None], region.row_lower, 0.0)
        further = np.zeros((nonnegative, region.lower.shape[1]))
        self._lower = np.concatenate([region.lower, region.row_lower[~equal], further])
        self._upper = np.concatenate([region.upper, region.row_upper[~equal], further + np.inf])
        self.bounds = Bounds(self._lower, self._upper)

    @property
    def variables(self) -> Floats:
        return self.iterate.primal[: self.size]

    def begin(self, variables: Floats, values: Floats, barrier: float, push: float) -> None:
        """Start at `variables`, which lie inside their bounds, with slacks `push` inside theirs."""
        self.place(np.concatenate([variables, self._first_slacks(values, push)]), values, barrier)

    def centre(self, variables: Floats, values: Floats, gap: float, barrier: float) -> None:
        """Start on the central path's products, with slacks `gap` inside their limits."""
        limits = self._lower[self.size :], self._upper[self.size :]
        primal = np.concatenate([variables, centred(values[self._slack_rows], *limits, gap)])
        products = barrier / self.bounds.gaps(primal)
        self.resume(Iterate(primal, np.zeros_like(values), products), values)

    def place(self, primal: Floats, values: Floats, barrier: float) -> None:
        """Start at `primal`, with zero multipliers on the rows and μ/gap on the bounds."""
        fresh = np.minimum(barrier / self.bounds.gaps(primal), MAX_FRESH_MULTIPLIER)
        self.resume(Iterate(primal, np.zeros_like(values), fresh), values)

    def resume(self, iterate: Iterate, values: Floats) -> None:
        self.iterate = iterate
        self.at = self.trial = self._measured(iterate.primal, values)

    def warm_multipliers(self, multipliers: Floats, prices: Floats) -> None:
        """Take the rows' multipliers, and the bounds' wherever they exceed μ/gap."""
        known = self.bounds.parted(np.concatenate([prices, -multipliers[self._slack_rows]]))
        fresh = np.minimum(self.iterate.bound_multipliers, 1.0)
        self.iterate = Iterate(self.iterate.primal, multipliers, np.maximum(known, fresh))

    def cold_multipliers(self) -> None:
        """Set every bound's multiplier to 1 (section 3.6)."""
        self.iterate = replace(self.iterate, bound_multipliers=np.ones_like(self.at.gaps))

    def worst_residual(self) -> float:
        """Of the iterate's rows."""
        return largest(self.at.residual)

    def linearise(
        self, gradient: Floats, terms: Floats | None, uncertainty: Floats | None
    ) -> KktResiduals:
        """Take the Lagrangian's `gradient` by the variables, with its `uncertainty`.

        `terms` is the size of each row's terms, as `measures.violation` uses it.
        """
        iterate, gaps = self.iterate, self.at.gaps
        gradient = np.concatenate([gradient, self._auxiliary_gradient(iterate.multipliers)])
        inverse_gaps = 1.0 / gaps
        self._linearised = _Linearised(
            gradient,
            inverse_gaps,
            self.bounds.spread(inverse_gaps - self.bounds.damping),
            self.bounds.summed(iterate.bound_multipliers * inverse_gaps),
        )
        imbalance = np.abs(gradient - self.bounds.spread(iterate.bound_multipliers))
        weights = stationarity_weights(self.variables, self.region)
        imbalance[: self.size] *= weights
        stationarity = unexplained = largest(imbalance)
        if uncertainty is not None:
            imbalance[: self.size] = np.maximum(imbalance[: self.size] - weights * uncertainty, 0.0)
            unexplained = largest(imbalance)
        products = gaps * iterate.bound_multipliers
        return KktResiduals(
            stationarity=stationarity,
            unexplained=unexplained,
            uncertainty=0.0 if uncertainty is None else largest(weights * uncertainty),
            violation=violation(self.at.residual, terms, self.region),
            largest_product=float(products.max(initial=0.0)),
            smallest_product=float(products.min(initial=KktResiduals.smallest_product)),
            products=float(products.sum()),
            pairs=float(products.size),
            multipliers=float(np.abs(iterate.multipliers).sum() + iterate.bound_multipliers.sum()),
            rows=float(iterate.multipliers.size),
            runaway=float(largest(self.variables) > RUNAWAY),
        )

    def condense(self, factor: Factor, order: int = 0) -> tuple[Floats, Floats, Floats]:
        """Eliminate the auxiliary variables from the Newton system (13).

        Returns the diagonal that remains, by variables and then rows, and the right-hand side for
        μ = 0 and for each unit of μ. Both right-hand sides are padded with zeros up to `order`.
        """
        linearised = self._linearised
        if factor.estimating:  # (36)
            diagonal = np.ones_like(linearised.sigma)
            rhs = self.bounds.spread(self.iterate.bound_multipliers) - linearised.gradient
        else:
            diagonal, rhs = linearised.sigma + factor.regularisation, -linearised.gradient
        self._condensed = _Condensed(rhs, 1.0 / diagonal[self.size :])
        self._soc_residual = self.at.residual
        rows, constant = self._row_diagonal(), self._eliminated(rhs, order)
        if not factor.estimating:
            constant[self.size : self.size + len(rows)] -= self._residual_to_remove()
        whole = np.concatenate([diagonal[: self.size], -rows])
        return whole, constant, self._eliminated(linearised.centring, order)

    def correction(self, length: float) -> Floats:
        """What the second-order correction (27) adds to the rows' right-hand side."""
        self._soc_residual = length * self._soc_residual + self.trial.residual
        return self.at.residual - self._soc_residual

    def expand(self, solution: Floats, barrier: float, fraction: float) -> StepInfo:
        """Complete the step from the condensed system's solution, by (12) and (15)."""
        iterate, size, rows = self.iterate, self.size, solution[self.size :]
        _, inverse_gaps, centring, _ = self._linearised
        auxiliary = self._condensed.rhs[size:] + barrier * centring[size:] - self._from_rows(rows)
        auxiliary *= self._condensed.inverse_diagonal
        primal = np.concatenate([solution[:size], auxiliary])
        shrinkage = self.bounds.along(primal)
        shrinkage *= inverse_gaps
        bound_step = barrier * inverse_gaps - iterate.bound_multipliers * (1.0 + shrinkage)
        self.step = Iterate(primal, rows, bound_step)
        dual_shrinkage = bound_step / iterate.bound_multipliers
        return StepInfo(
            primal=longest_step(shrinkage, fraction),
            dual=longest_step(dual_shrinkage, fraction),
            slope=float(-barrier * np.vdot(centring, primal) + self._auxiliary_slope(auxiliary)),
            size=largest(primal / (1.0 + np.abs(iterate.primal))),
            multiplier=largest(iterate.multipliers + rows),
            overshoot=overshoot(shrinkage),
            dual_overshoot=overshoot(dual_shrinkage),
        )

    def ahead(self, length: float, kept: float = 0.0) -> Floats:
        """The primal point at `length` along the step, clipped to keep `kept` of each gap."""
        primal = self.iterate.primal + length * self.step.primal
        return self.bounds.clipped(primal, kept * self.at.gaps) if kept else primal

    def measure(self, primal: Floats, values: Floats) -> None:
        """Make `primal` the trial point. Its slacks may be reset, in place, to the `values`."""
        if len(self._slack_rows):
            self._reset_slacks(primal, values)
        self.trial = self._measured(primal, values)

    def merit(self, objective: float) -> Merit:
        """Of the last trial point, where the model's own objective is `objective`."""
        return residual_merit(self.trial.residual, objective, self.bounds.barrier(self.trial.gaps))

    def move(self, move: Move) -> None:
        """Accept the last trial point, and keep the bounds' multipliers near the path (16)."""
        self.at = self.trial
        multipliers = self.iterate.multipliers + move.rows * self.step.multipliers
        bounds = self.iterate.bound_multipliers
        if move.bounds:
            bounds = self._moved_bound_multipliers(move)
        self.iterate = Iterate(self.at.primal, multipliers, bounds)

    def mark(self) -> None:
        """Remember the iterate and its step for `revert`."""
        self._marked = (self.iterate, self.at, self.step)

    def revert(self) -> None:
        self.iterate, self.at, self.step = self._marked

    def _first_slacks(self, values: Floats, push: float) -> Floats:
        at = slice(self.size, self.size + len(self._slack_rows))
        return pushed_inside(values[self._slack_rows], self._lower[at], self._upper[at], push)

    def _reset_slacks(self, primal: Floats, values: Floats) -> None:
        slack, value = primal[self.size :], values[self._slack_rows]
        lower, upper = self._lower[self.size :], self._upper[self.size :]
        roomy = value - lower >= SLACK_ROOM * (slack - lower)
        roomy &= upper - value >= SLACK_ROOM * (upper - slack)
        np.copyto(slack, value, where=roomy)

    def _moved_bound_multipliers(self, move: Move) -> Floats:
        before, central = self.iterate.bound_multipliers, move.barrier / self.at.gaps
        moved = np.maximum(before + move.bounds * self.step.bound_multipliers, move.kept * before)
        np.minimum(moved, central * MULTIPLIER_SPREAD, out=moved)
        np.maximum(moved, central / MULTIPLIER_SPREAD, out=moved)
        return moved

    def _measured(self, primal: Floats, values: Floats) -> Trial:
        residual = self._onto_rows(primal[self.size :], -1.0)
        residual += values
        residual -= self._target
        return Trial(primal, values, self.bounds.gaps(primal), residual)

    def _eliminated(self, rhs: Floats, order: int) -> Floats:
        rows = self._onto_rows(rhs[self.size :] * self._condensed.inverse_diagonal, -1.0)
        rest = np.zeros((max(order - self.size - len(rows), 0), rows.shape[1]))
        return np.concatenate([rhs[: self.size], -rows, rest])

    def _row_diagonal(self) -> Floats:
        """Minus what the eliminated variables leave on the rows' diagonal."""
        return self._onto_rows(self._condensed.inverse_diagonal, 1.0)

    def _residual_to_remove(self) -> Floats | float:
        return self.at.residual

    def _onto_rows(self, auxiliary: Floats, sign: float) -> Floats:
        """Sum by row. With the `sign` -1 this is the rows' Jacobian times `auxiliary`."""
        rows = np.zeros(self._target.shape)
        rows[self._slack_rows] = sign * auxiliary[: len(self._slack_rows)]
        return rows

    def _from_rows(self, rows: Floats) -> Floats:
        """The transpose of `_onto_rows` with the sign -1."""
        return -rows.take(self._slack_rows, axis=0)

    def _auxiliary_gradient(self, multipliers: Floats) -> Floats:
        return self._from_rows(multipliers)

    def _auxiliary_slope(self, step: Floats) -> float:
        """The objective's slope along the auxiliary variables' `step`."""
        return 0.0
