"""Partial Lagrangian relaxation of a discipline, at fixed shared variables."""

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Mask, Pattern, Sparse
from coopt.numerics.nlp.model import Derivatives, Hessian, Model


class PricedModel:
    """A `Model` in one discipline's local variables, with only the constraints in `kept`.

    Its objective is the discipline's own, plus price·value for each link and each other constraint.
    `kept` is indexed by the constraints, and `prices` by the constraints and then the links.
    """

    def __init__(self, model: Model, shared: Floats, kept: Mask, prices: Floats) -> None:
        self._model, self._shared, self._kept = model, shared, np.flatnonzero(kept)
        self._prices = np.concatenate([prices, np.ones((1, 1))])
        self._prices[self._kept] = 0.0
        self._row = np.full(len(self._prices), len(self._kept))  # each row's index here
        self._row[self._kept] = np.arange(len(self._kept))
        self._point: Floats | None = None
        self._patterns: dict[Pattern, Pattern] = {}

    def whole(self, local: Floats) -> Floats:
        """The discipline's point. The array is reused, as derivatives are cached by identity."""
        point = np.concatenate([local, self._shared])
        if self._point is None or not np.array_equal(point, self._point):
            self._point = point
        return self._point

    def values(self, point: Floats) -> Floats:
        return self._summed(self._model.values(self.whole(point)), self._prices)

    def derivatives(self, point: Floats) -> Derivatives:
        derivatives, size, rows = (
            self._model.derivatives(self.whole(point)),
            len(point),
            len(self._kept),
        )
        pattern = derivatives.jacobian.pattern
        at = (self._row[pattern.rows] < rows) & (pattern.columns < size)
        ours = Pattern((rows, size), self._row[pattern.rows[at]], pattern.columns[at])
        return Derivatives(
            derivatives.lagrangian_gradient(self._prices)[:size],
            Sparse(self._patterns.setdefault(pattern, ours), derivatives.jacobian.values[at]),
            None
            if derivatives.noise is None
            else self._summed(derivatives.noise, np.abs(self._prices)),
            derivatives.uncertainty and self._uncertainty(derivatives.uncertainty, size),
        )

    def hessian(self, point: Floats, weights: Floats) -> Hessian | None:
        all_weights, size = weights[-1] * self._prices, len(point)
        all_weights[self._kept] = weights[:-1]
        hessian = self._model.hessian(self.whole(point), all_weights)
        if hessian is None:
            return None
        pattern = hessian.triangle.pattern
        at = (pattern.rows < size) & (pattern.columns < size)
        ours = Pattern((size, size), pattern.rows[at], pattern.columns[at])
        triangle = Sparse(self._patterns.setdefault(pattern, ours), hessian.triangle.values[at])
        columns = None if hessian.columns is None else hessian.columns[:, :size]
        return Hessian(triangle, columns, hessian.signs)

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        return self._model.refine_differences(self.whole(point), confirming)

    def _summed(self, values: Floats, prices: Floats) -> Floats:
        return np.concatenate([values[self._kept], prices.T @ values])

    def _uncertainty(self, whole: Sparse, size: int) -> Sparse:
        factors = np.abs(self._prices)
        factors[self._kept] = 1.0
        at = whole.pattern.columns < size
        rows, columns = whole.pattern.rows[at], whole.pattern.columns[at]
        pattern = Pattern((len(self._kept) + 1, size), self._row[rows], columns)
        return Sparse(pattern, whole.values[at] * factors[rows])
