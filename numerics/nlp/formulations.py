"""The two problems that are posed in place of the original: restoration and the elastic QP.

Both relax the rows, so neither resets its slacks.
"""

from dataclasses import replace

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.measures import Merit
from coopt.numerics.nlp.messages import Move
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.primal_dual import Iterate, PrimalDual
from coopt.numerics.nlp.start import COLD_PUSH


class LeastSquares(PrimalDual):
    """Minimises weight/2·‖residuals‖² inside the bounds. Multipliers are weight·residual."""

    objective_weight = 0.0

    def __init__(self, region: Region, weight: float) -> None:
        super().__init__(region)
        self.weight = weight
        # Slacks begin so near their limits that they add little to the residual.
        self.slack_push = min(COLD_PUSH, 1.0 / weight)

    def resume(self, iterate: Iterate, values: Floats) -> None:
        super().resume(iterate, values)
        self._weigh_residual()

    def move(self, move: Move) -> None:
        super().move(move)
        self._weigh_residual()

    def ahead(self, length: float, kept: float = 0.0) -> Floats:
        """A gap counts as no less than its bound's rounding, so a slack could creep across it."""
        return np.clip(super().ahead(length, kept), self._lower, self._upper)

    def correction(self, length: float) -> Floats:
        """What the rows' linear model missed: Transtrum and Sethna's geodesic acceleration."""
        predicted = self.at.residual + length * self.step.multipliers / self.weight
        return (predicted - self.trial.residual) / length

    def measure(self, primal: Floats, values: Floats) -> None:
        self.trial = self._measured(primal, values)

    def _weigh_residual(self) -> None:
        self.iterate = replace(self.iterate, multipliers=self.weight * self.at.residual)

    def _row_diagonal(self) -> Floats:
        return super()._row_diagonal() + 1.0 / self.weight

    def _residual_to_remove(self) -> float:
        return 0.0  # it is in the gradient already, through the multipliers

    def _auxiliary_slope(self, step: Floats) -> float:
        return float(np.vdot(self._linearised.gradient[self.size :], step))


class Elastic(PrimalDual):
    """Linear rows under an ℓ1 `penalty`: `value - slack - excess + shortfall = target`.

    The auxiliary variables are the slacks, each row's excess, and each row's shortfall.
    """

    rows_are_linear = True

    def __init__(self, region: Region, penalty: float) -> None:
        super().__init__(region, nonnegative=2 * len(region.row_lower))
        self.penalty = penalty

    def begin(self, variables: Floats, values: Floats, barrier: float, push: float) -> None:
        """The elastic variables start on the central path: Wächter and Biegler (33), (34)."""
        slacks, residual = self._first_slacks(values, push), values - self._target
        residual[self._slack_rows] -= slacks
        half = barrier / (2 * self.penalty)
        smaller = half + half * half / (np.hypot(half, residual / 2) + np.abs(residual) / 2)
        elastic = smaller + np.maximum(residual, 0), smaller + np.maximum(-residual, 0)
        primal = np.concatenate([variables, slacks, *elastic])
        centred = barrier / self.bounds.gaps(primal)
        self.resume(Iterate(primal, np.zeros_like(values), centred), values)

    def measure(self, primal: Floats, values: Floats) -> None:
        self.trial = self._measured(primal, values)

    def merit(self, objective: float) -> Merit:
        return super().merit(objective + self._auxiliary_slope(self.trial.primal[self.size :]))

    def _onto_rows(self, auxiliary: Floats, sign: float) -> Floats:
        rows, first = super()._onto_rows(auxiliary, sign), len(self._slack_rows)
        rows += sign * auxiliary[first : first + len(rows)] + auxiliary[first + len(rows) :]
        return rows

    def _from_rows(self, rows: Floats) -> Floats:
        return np.concatenate([super()._from_rows(rows), -rows, rows])

    def _auxiliary_gradient(self, multipliers: Floats) -> Floats:
        gradient = self._from_rows(multipliers)
        gradient[len(self._slack_rows) :] += self.penalty
        return gradient

    def _auxiliary_slope(self, step: Floats) -> float:
        return self.penalty * float(step[len(self._slack_rows) :].sum())
