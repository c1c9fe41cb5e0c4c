"""`PrimalDual` for a batch, with its elementwise algebra in the fused kernels of entrywise.py."""

import math

import numpy as np

from coopt.numerics.batched import entrywise
from coopt.numerics.batched.lanes import plain
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.bounds import EPSILON, SMALLEST_GAP, longest_step
from coopt.numerics.nlp.measures import FAR, RUNAWAY, KktResiduals, Merit, StepInfo, violation
from coopt.numerics.nlp.messages import Factor, Move
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.primal_dual import MULTIPLIER_SPREAD, SLACK_ROOM, Iterate, PrimalDual, Trial
from coopt.records import record


@record
class _Summed(Trial):
    merit: Merit  # without the objective


class VectorPrimalDual(PrimalDual):
    """Needs exact derivatives. It does not support elastic constraints or restoration."""

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        entries, self._lanes = self._lower.shape
        row, slack = np.full(entries, -1), np.full(len(self._target), -1)
        row[self.size :], slack[self._slack_rows] = self._slack_rows, np.arange(self.size, entries)
        gap = self.bounds.places()
        damping = np.append(self.bounds.damping, 0.0)[gap.max(axis=1, initial=-1)]
        self._layout = entrywise.Layout(
            self.size, gap, row, slack, damping, plain(self.bounds.bounds), plain(self._target)
        )
        self._unit = plain(region.unit)

    def worst_residual(self) -> float:
        assert isinstance(self.at, _Summed)
        return self.at.merit.worst

    def linearise(
        self, gradient: Floats, terms: Floats | None, uncertainty: Floats | None
    ) -> KktResiduals:
        assert uncertainty is None, "traced derivatives are exact"
        self._gradient, totals = plain(gradient), self._rows(6)
        primal, multipliers, z = self._arrays(self.iterate)
        entrywise.kkt_residuals[self._lanes](
            self._layout,
            self._gradient,
            primal,
            multipliers,
            z,
            self.at.gaps,
            self._unit,
            FAR,
            totals,
        )
        most, sums = totals.max(axis=1).tolist(), totals.sum(axis=1).tolist()
        return KktResiduals(
            stationarity=most[0],
            unexplained=most[0],
            violation=self.worst_residual()
            if terms is None
            else violation(self.at.residual, terms, self.region),
            largest_product=most[1],
            smallest_product=float(totals[2].min()),
            products=sums[3],
            pairs=float(z.size),
            multipliers=sums[4],
            rows=float(multipliers.size),
            runaway=float(most[5] > RUNAWAY),
        )

    def condense(self, factor: Factor, order: int = 0) -> tuple[Floats, Floats, Floats]:
        own = self.size + len(self._target)
        diagonal, constant, centring = map(self._rows, (own, max(own, order), max(own, order)))
        constant[own:] = centring[own:] = 0.0
        self._slacks, self._soc_residual = self._rows(3 * len(self._slack_rows)), self.at.residual
        entrywise.condense[self._lanes](
            self._layout,
            self._gradient,
            *self._arrays(self.iterate)[1:],
            self.at.gaps,
            self.at.residual,
            float(factor.regularisation),
            factor.estimating,
            diagonal,
            constant,
            centring,
            self._slacks,
        )
        return diagonal, constant, centring

    def expand(self, solution: Floats, barrier: float, fraction: float) -> StepInfo:
        gaps, totals = self.at.gaps, self._rows(7)
        step = self.step = Iterate(
            self._rows(len(self._lower)), solution[self.size :], self._rows(len(gaps))
        )
        entrywise.expand[self._lanes](
            self._layout,
            plain(solution),
            self._slacks,
            *self._arrays(self.iterate),
            gaps,
            float(barrier),
            step.primal,
            step.bound_multipliers,
            totals,
        )
        most, sums = totals.max(axis=1).tolist(), totals.sum(axis=1).tolist()
        return StepInfo(
            primal=longest_step(totals[0], fraction),
            dual=longest_step(totals[2], fraction),
            slope=-barrier * sums[4],
            size=most[5],
            multiplier=most[6],
            overshoot=sums[1],
            dual_overshoot=sums[3],
        )

    def ahead(self, length: float, kept: float = 0.0) -> Floats:
        primal = self._rows(len(self._lower))
        here, step = plain(self.iterate.primal), self.step.primal
        entrywise.trial_point[self._lanes](
            self._layout, here, step, self.at.gaps, float(length), float(kept), primal
        )
        return primal

    def merit(self, objective: float) -> Merit:
        assert isinstance(self.trial, _Summed)
        return Merit(**vars(self.trial.merit) | {"objective": objective})

    def _reset_slacks(self, primal: Floats, values: Floats) -> None:
        entrywise.reset_slacks[self._lanes](self._layout, plain(values), SLACK_ROOM, primal)

    def _moved_bound_multipliers(self, move: Move) -> Floats:
        moved = self._rows(len(self.at.gaps))
        entrywise.step_bound_multipliers[self._lanes](
            plain(self.iterate.bound_multipliers),
            self.step.bound_multipliers,
            self.at.gaps,
            float(move.bounds),
            float(move.kept),
            float(move.barrier),
            MULTIPLIER_SPREAD,
            moved,
        )
        return moved

    def _measured(self, primal: Floats, values: Floats) -> Trial:
        layout, totals = self._layout, self._rows(6)
        gaps, residual = self._rows(len(layout.bounds)), self._rows(len(values))
        entrywise.measure[self._lanes](
            layout, plain(primal), plain(values), EPSILON, SMALLEST_GAP, gaps, residual, totals
        )
        damped, _, power, norm, squares, _ = totals.sum(axis=1).tolist()
        barrier = damped - float(np.log(totals[1]).sum()) - power * math.log(2)
        merit = Merit(0.0, barrier, norm, squares, float(totals[5].max()))
        return _Summed(primal, values, gaps, residual, merit)

    def _rows(self, count: int) -> Floats:
        return np.empty((count, self._lanes))

    def _arrays(self, iterate: Iterate) -> tuple[Floats, Floats, Floats]:
        return plain(iterate.primal), plain(iterate.multipliers), plain(iterate.bound_multipliers)
