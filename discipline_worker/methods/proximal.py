"""The proximal subproblems of `convexify`: one discipline's terms of the Lagrangian of (14).

Bertsekas, "Convexification procedures and decomposition methods for nonconvex optimization
problems".
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coopt.discipline_worker.methods.copies import CopiesHalf, Copy, Patterns, with_diagonal
from coopt.numerics.linalg.sparse import Floats, Pattern, Sparse
from coopt.numerics.methods import copy_messages as c
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.model import Derivatives, Hessian, Region
from coopt.numerics.nlp.start import Start
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.newton import AcceptedIterate
from coopt.records import record

# If the prices change by less than this, warm-start from the last solution. Otherwise start from
# the design, so as not to stay in a local minimum that earlier prices led to.
WARM_START_DISTANCE = 0.3


@record
class Proximal:
    """A proximal subproblem, as a `Model` with the discipline's own variables and constraints.

    It minimises objective + pricesᵀ responses + Σ stiffness/2·(point - design)².
    """

    copy: Copy
    prices: Floats
    stiffness: Floats
    patterns: Patterns

    def region(self) -> Region:
        return self.copy.region

    def start(self, at: AcceptedIterate) -> Start:
        return Start(at.point)

    def move(self, point: Floats) -> float:
        """Twice the proximal term."""
        step = point - self.copy.design.point
        return float(np.vdot(step, self.stiffness * step))

    def values(self, point: Floats) -> Floats:
        values = self.copy.model.values(point)
        paid = np.vdot(self.prices, self.copy.responses(point, values)[:-1])
        objective = values[-1:] + paid + 0.5 * self.move(point)
        return np.concatenate([values[: self.copy.rows], objective])

    def derivatives(self, point: Floats) -> Derivatives:
        copy, own = self.copy, self.copy.model.derivatives(point)
        weights = self._weights(np.append(np.zeros(copy.rows), 1.0)[:, None])
        gradient = own.lagrangian_gradient(weights) + self.stiffness * (point - copy.design.point)
        gradient[copy.local :] += self.prices[: len(point) - copy.local]
        pattern = own.jacobian.pattern
        kept = pattern.rows < copy.rows
        if (key := ("jacobian", pattern)) not in self.patterns:
            shape = copy.rows, len(point)
            self.patterns[key] = Pattern(shape, pattern.rows[kept], pattern.columns[kept])
        jacobian = Sparse(self.patterns[key], own.jacobian.values[kept])
        if own.noise is None or own.uncertainty is None:
            return Derivatives(gradient, jacobian)
        sizes, error_pattern = np.abs(weights), own.uncertainty.pattern
        noise = np.concatenate([own.noise[: copy.rows], sizes.T @ own.noise])
        sizes[: copy.rows] = 1.0
        rows = np.minimum(error_pattern.rows, copy.rows)
        places = Pattern((copy.rows + 1, len(point)), rows, error_pattern.columns)
        uncertainty = Sparse(places, own.uncertainty.values * sizes[error_pattern.rows])
        return Derivatives(gradient, jacobian, noise, uncertainty)

    def hessian(self, point: Floats, weights: Floats) -> Hessian:
        own = self.copy.model.hessian(point, self._weights(weights))
        assert own is not None
        diagonal = weights[-1] * self.stiffness
        return replace(own, triangle=with_diagonal(own.triangle, 0, diagonal, self.patterns))

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        return not confirming and self.copy.model.refine_differences(point, False)

    def response_gradients(self, point: Floats) -> Floats:
        """The gradient of each priced response, as a column."""
        copy, copies = self.copy, len(point) - self.copy.local
        jacobian = copy.model.derivatives(point).jacobian
        rows, columns = jacobian.pattern.rows - copy.rows, jacobian.pattern.columns
        derivatives, links = np.zeros((len(point), len(self.prices))), rows >= 0
        np.fill_diagonal(derivatives[copy.local :], 1.0)
        np.add.at(derivatives, (columns[links], copies + rows[links]), jacobian.values[links, 0])
        return derivatives

    def _weights(self, weights: Floats) -> Floats:
        """Map weights on this model's values to weights on the discipline's values."""
        links = self.prices[len(self.stiffness) - self.copy.local :]
        return np.concatenate([weights[:-1], weights[-1] * links, weights[-1:]])


class ProximalHalf(CopiesHalf):
    def __init__(
        self, parts: Sequence[BatchState], shared: int, links: int, options: Mapping[str, Any]
    ) -> None:
        super().__init__(parts, shared, links, options)
        self._patterns: Patterns = {}
        self._last: dict[Copy, Floats] = {}
        self.handlers[c.PayPrices] = lambda request: self.solved(self._pay(request))

    def _pay(self, request: c.PayPrices) -> Iterator[c.CopySolution]:
        for copy, prices in zip(self.copies, request.prices, strict=True):
            metric = copy.shares / copy.region.unit**2 if request.users_units else copy.shares
            model = Proximal(copy, prices[:, None], request.stiffness * metric, self._patterns)
            change = largest(prices - self._last.get(copy, prices))
            near = change < WARM_START_DISTANCE * max(1.0, request.stiffness)
            found = copy.solve(model, request.barrier, near)
            self._last[copy] = prices
            responses = copy.responses(found.point, copy.solution.values)[:, 0]
            hessian = -found.sensitivity(model.response_gradients(found.point))
            move = model.move(found.point) / request.stiffness
            yield c.CopySolution(found.value, found.noise, responses[:-1], hessian, responses, move)
