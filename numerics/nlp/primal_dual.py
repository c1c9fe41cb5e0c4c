"""One party's primal and dual unknowns, and all that a Newton step does to them entry by entry.

The master holds one of these for the shared variables and the links, and a worker one for each
batch. Each row reads `value + Σ ±auxiliary = target`, where the auxiliary variables are an
inequality's slack and an elastic row's two violations. They have one row each, so they condense
onto the diagonal of the rows. Equation numbers are those of Wächter and Biegler, "On the
implementation of an interior-point filter line-search algorithm for large-scale nonlinear
programming".
"""

from dataclasses import dataclass, replace

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.bounds import Bounds, longest_step, overshoot, pushed_inside
from coopt.numerics.nlp.measures import (
    RUNAWAY,
    KktResiduals,
    Merit,
    StepInfo,
    emphasis,
    largest,
    residual_merit,
    violation,
)
from coopt.numerics.nlp.messages import Factor, Move
from coopt.numerics.nlp.model import Region

# κ_Σ of (16): how far a bound's multiplier may stray from μ/gap.
MULTIPLIER_SPREAD = 1e10
# Their ρ: the most that a bound's multiplier is taken to be on entering or leaving restoration.
MAX_FRESH_MULTIPLIER = 1e3
# A slack takes its row's value where that leaves this share of its gaps. So a curved row that is
# far from its limits adds no infeasibility, and shortens no step.
SLACK_ROOM = 0.2


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point, or a step between two."""

    primal: Floats  # the variables, then the auxiliary ones
    multipliers: Floats  # λ, of the rows
    bound_multipliers: Floats  # z, by gap


@dataclass(frozen=True, eq=False)
class Trial:
    primal: Floats
    values: Floats
    gaps: Floats
    residual: Floats


class PrimalDual:
    """With a `price` the rows are elastic. With a `penalty` they are no constraints at all, but
    add penalty/2·‖residual‖² to the objective, and their multipliers are penalty·residual."""

    def __init__(self, region: Region, price: float = 0.0, penalty: float = 0.0) -> None:
        self.region = region
        self.price = price
        self.penalty = penalty
        self.size = len(region.lower)
        equal = region.row_lower[:, 0] == region.row_upper[:, 0]
        self._slack_rows = np.flatnonzero(~equal)
        self._target = np.where(equal[:, None], region.row_lower, 0.0)
        self._elastic = self.size + len(self._slack_rows)
        violations = np.zeros((2 * len(equal) if price else 0, region.lower.shape[1]))
        self._lower = np.concatenate([region.lower, region.row_lower[~equal], violations])
        self._upper = np.concatenate([region.upper, region.row_upper[~equal], violations + np.inf])
        self.bounds = Bounds(self._lower, self._upper)

    @property
    def variables(self) -> Floats:
        return self.iterate.primal[: self.size]

    def begin(self, variables: Floats, values: Floats, barrier: float, push: float) -> None:
        """Start at `variables`, which lie inside their bounds, on the central path."""
        slacks = slice(self.size, self._elastic)
        slack = values[self._slack_rows]
        parts = [variables, pushed_inside(slack, self._lower[slacks], self._upper[slacks], push)]
        if self.price:  # (33) and (34)
            residual = values - self._target
            residual[self._slack_rows] -= parts[1]
            half = barrier / (2 * self.price)
            both = np.hypot(half, residual / 2)
            smaller = half + half * half / (both + np.abs(residual) / 2)
            parts += [smaller + np.maximum(residual, 0), smaller + np.maximum(-residual, 0)]
        self.place(np.concatenate(parts), values, barrier)

    def place(self, primal: Floats, values: Floats, barrier: float) -> None:
        """Start at `primal` with no knowledge of the multipliers."""
        centred = barrier / self.bounds.gaps(primal)
        if not self.price:
            centred = np.minimum(centred, MAX_FRESH_MULTIPLIER)
        self.resume(Iterate(primal, np.zeros_like(values), centred), values)

    def resume(self, iterate: Iterate, values: Floats) -> None:
        self.iterate = iterate
        self.at = self.trial = self._measured(iterate.primal, values)
        self._weigh_residual()

    def assume(self, multipliers: Floats, prices: Floats) -> None:
        """Warm start: take the rows' multipliers, and the bounds' where they exceed μ/gap."""
        known = self.bounds.parted(np.concatenate([prices, -multipliers[self._slack_rows]]))
        centred = np.minimum(self.iterate.bound_multipliers, 1.0)
        self.iterate = Iterate(self.iterate.primal, multipliers, np.maximum(known, centred))

    def assume_nothing(self) -> None:
        """Cold start: every bound's multiplier is 1 (section 3.6)."""
        self.iterate = replace(self.iterate, bound_multipliers=np.ones_like(self.at.gaps))

    def linearise(
        self, gradient: Floats, terms: Floats | None, uncertainty: Floats | None
    ) -> KktResiduals:
        """Take the Lagrangian's `gradient` by the variables, and its `uncertainty`."""
        iterate, gaps = self.iterate, self.at.gaps
        self._gradient = np.concatenate([gradient, self._auxiliary_gradient(iterate.multipliers)])
        self._inverse_gaps = 1.0 / gaps
        self._centring = self.bounds.spread(self._inverse_gaps - self.bounds.damping)
        self._stiffness = self.bounds.summed(iterate.bound_multipliers * self._inverse_gaps)
        imbalance = np.abs(self._gradient - self.bounds.spread(iterate.bound_multipliers))
        weights = emphasis(self.variables, self.region)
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
        """The diagonal that these unknowns add to the Newton system (13), by the variables and
        then the rows, and its right-hand side for μ = 0 and for each unit of μ, which zeros fill
        up to `order`."""
        if factor.estimating:  # (36)
            diagonal = np.ones_like(self._stiffness)
            self._pull = self.bounds.spread(self.iterate.bound_multipliers) - self._gradient
        else:
            diagonal = self._stiffness + factor.shift
            self._pull = -self._gradient
        self._compliance = 1.0 / diagonal[self.size :]
        softness = self._onto_rows(self._compliance, 1.0)
        if self.penalty:
            softness += 1.0 / self.penalty
        constant = self._condensed(self._pull, order)
        self._owed = self.at.residual
        if not (factor.estimating or self.penalty):
            constant[self.size : self.size + len(softness)] -= self._owed
        whole = np.concatenate([diagonal[: self.size], -softness])
        return whole, constant, self._condensed(self._centring, order)

    def correction(self, length: float) -> Floats:
        """What the second-order correction (27) adds to the rows' right-hand side."""
        if self.penalty:  # what the rows' linear model missed: Transtrum and Sethna's acceleration
            predicted = self.at.residual + length * self.step.multipliers / self.penalty
            return (predicted - self.trial.residual) / length
        self._owed = length * self._owed + self.trial.residual
        return self.at.residual - self._owed

    def expand(self, solution: Floats, barrier: float, fraction: float) -> StepInfo:
        """Complete the step from the condensed system's solution, by (12) and (15)."""
        iterate, size = self.iterate, self.size
        rows = solution[size:]
        auxiliary = self._pull[size:] + barrier * self._centring[size:] - self._from_rows(rows)
        auxiliary *= self._compliance
        primal = np.concatenate([solution[:size], auxiliary])
        shrinkage = self.bounds.along(primal)
        shrinkage *= self._inverse_gaps
        bound_step = barrier * self._inverse_gaps - iterate.bound_multipliers * (1.0 + shrinkage)
        self.step = Iterate(primal, rows, bound_step)
        slope = -barrier * np.vdot(self._centring, primal)
        if self.penalty:
            slope += np.vdot(self._gradient[size:], auxiliary)
        slope += self.price * primal[self._elastic :].sum()
        dual_shrinkage = bound_step / iterate.bound_multipliers
        return StepInfo(
            primal=longest_step(shrinkage, fraction),
            dual=longest_step(dual_shrinkage, fraction),
            slope=float(slope),
            size=largest(primal / (1.0 + np.abs(iterate.primal))),
            multiplier=largest(iterate.multipliers + rows),
            overshoot=overshoot(shrinkage),
            dual_overshoot=overshoot(dual_shrinkage),
        )

    def ahead(self, length: float, kept: float = 0.0) -> Floats:
        """The variables and auxiliary variables at `length` along the step, but with at least the
        share `kept` of each gap."""
        primal = self.iterate.primal + length * self.step.primal
        return self.bounds.held(primal, kept * self.at.gaps) if kept else primal

    def measure(self, primal: Floats, values: Floats) -> None:
        """Make a trial point, whose slacks in `primal` may change to follow the rows' `values`."""
        if len(self._slack_rows) and not (self.price or self.penalty):
            self._follow_rows(primal, values)
        self.trial = self._measured(primal, values)

    def merit(self, objective: float) -> Merit:
        """Of the last trial point, where the model's own objective is `objective`."""
        trial = self.trial
        objective += self.price * float(trial.primal[self._elastic :].sum())
        return residual_merit(trial.residual, objective, self.bounds.barrier(trial.gaps))

    def move(self, move: Move) -> None:
        """Accept the last trial point, and keep the bounds' multipliers near the path (16)."""
        self.at = self.trial
        multipliers = self.iterate.multipliers + move.rows * self.step.multipliers
        bounds = self.iterate.bound_multipliers
        if move.bounds:
            bounds = self._moved_bound_multipliers(move)
        self.iterate = Iterate(self.at.primal, multipliers, bounds)
        self._weigh_residual()

    def mark(self) -> None:
        """Remember the iterate and its step for `revert`."""
        self._marked = (self.iterate, self.at, self.step)

    def revert(self) -> None:
        self.iterate, self.at, self.step = self._marked

    def _follow_rows(self, primal: Floats, values: Floats) -> None:
        slack, value = primal[self.size :], values[self._slack_rows]
        lower, upper = self._lower[self.size :], self._upper[self.size :]
        roomy = value - lower >= SLACK_ROOM * (slack - lower)
        roomy &= upper - value >= SLACK_ROOM * (upper - slack)
        np.copyto(slack, value, where=roomy)

    def _moved_bound_multipliers(self, move: Move) -> Floats:
        before, centred = self.iterate.bound_multipliers, move.barrier / self.at.gaps
        moved = np.maximum(before + move.bounds * self.step.bound_multipliers, move.kept * before)
        np.minimum(moved, centred * MULTIPLIER_SPREAD, out=moved)
        np.maximum(moved, centred / MULTIPLIER_SPREAD, out=moved)
        return moved

    def _weigh_residual(self) -> None:
        if self.penalty:
            self.iterate = replace(self.iterate, multipliers=self.penalty * self.at.residual)

    def _measured(self, primal: Floats, values: Floats) -> Trial:
        residual = self._onto_rows(primal[self.size :], -1.0)
        residual += values
        residual -= self._target
        return Trial(primal, values, self.bounds.gaps(primal), residual)

    def _condensed(self, rhs: Floats, order: int) -> Floats:
        rows = self._onto_rows(rhs[self.size :] * self._compliance, -1.0)
        rest = np.zeros((max(order - self.size - len(rows), 0), rows.shape[1]))
        return np.concatenate([rhs[: self.size], -rows, rest])

    def _onto_rows(self, auxiliary: Floats, sign: float) -> Floats:
        """Sum by row. Slacks and excesses count with `sign`, and shortfalls with +1."""
        rows = np.zeros(self._target.shape)
        count = len(self._slack_rows)
        rows[self._slack_rows] = sign * auxiliary[:count]
        if self.price:
            rows += sign * auxiliary[count : count + len(rows)] + auxiliary[count + len(rows) :]
        return rows

    def _from_rows(self, rows: Floats) -> Floats:
        """The transpose of `_onto_rows` with the sign -1."""
        slack = -rows.take(self._slack_rows, axis=0)
        return np.concatenate([slack, -rows, rows]) if self.price else slack

    def _auxiliary_gradient(self, multipliers: Floats) -> Floats:
        gradient = self._from_rows(multipliers)
        gradient[len(self._slack_rows) :] += self.price
        return gradient
