"""The subproblems of DeMiguel and Murray, "An analysis of collaborative optimization methods".

Each keeps a discipline's own constraints, and penalises its responses' distance from the master's
targets: in the ℓ1 norm, as in their (7) and section 6, or squared, as in their (12).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coopt.discipline_worker.methods.centred import Centre
from coopt.discipline_worker.methods.copies import CopiesHalf, Copy, Patterns, with_diagonal
from coopt.numerics.linalg.sparse import Floats, Indices, Pattern, Sparse
from coopt.numerics.methods import copy_messages as c
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.model import Derivatives, Hessian, Region
from coopt.numerics.nlp.start import Start
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.newton import AcceptedIterate
from coopt.records import record

# If the targets move less than this, warm-start from the last primal-dual solution.
WARM_START_DISTANCE = 0.1
# The multipliers are divided by that of the objective's target, but by no less than this: a smaller
# one says nothing about the original problem's multipliers.
MIN_OBJECTIVE_MULTIPLIER = 1e-6


@record
class Elastic:
    """An elastic subproblem, as a `Model` in the discipline's variables and elastic variables e.

    Its constraints are the discipline's own, then responses - e - targets = 0 for each response
    that has a target. With `prices` (the ℓ1 penalties), e = s - t for s, t ≥ 0, and it minimises
    the objective + pricesᵀ(s, t). Without them it minimises weight/2·‖e‖².
    """

    copy: Copy
    targets: Floats
    prices: Floats | None
    weight: float
    patterns: Patterns

    @property
    def size(self) -> int:
        return len(self.copy.shares)

    def region(self) -> Region:
        own, zeros = self.copy.region, np.zeros_like(self.targets)
        lower = zeros - np.inf if self.prices is None else np.zeros_like(self.prices)
        return Region(
            np.concatenate([own.lower, lower]),
            np.concatenate([own.upper, np.full_like(lower, np.inf)]),
            np.concatenate([own.row_lower, zeros]),
            np.concatenate([own.row_upper, zeros]),
            np.concatenate([own.unit, np.ones_like(lower)]),
            np.concatenate([own.row_unit, zeros + 1.0]),
        )

    def start(self, at: AcceptedIterate) -> Start:
        """The discipline's point, with elastic variables that make up its misses of the targets."""
        miss = self._miss(at.point, at.values)
        parts = [miss] if self.prices is None else [np.maximum(miss, 0), np.maximum(-miss, 0)]
        return Start(np.concatenate([at.point, *parts]))

    def values(self, point: Floats) -> Floats:
        own, elastic, count = point[: self.size], point[self.size :], len(self.targets)
        values = self.copy.model.values(own)
        if self.prices is None:
            objective = 0.5 * self.weight * elastic.T @ elastic
        else:
            objective = values[-1:] + self.prices.T @ elastic
            elastic = elastic[:count] - elastic[count:]
        rows = values[: self.copy.rows], self._miss(own, values) - elastic
        return np.concatenate([*rows, objective])

    def derivatives(self, point: Floats) -> Derivatives:
        own, elastic = self.copy.model.derivatives(point[: self.size]), point[self.size :]
        copies, count = self.size - self.copy.local, len(self.targets)
        parts = [own.jacobian.values, np.ones((copies, 1)), -np.ones((count, 1))]
        if self.prices is None:
            parts.append(own.gradient)
            gradient = np.concatenate([np.zeros_like(own.gradient), self.weight * elastic])
        else:
            parts.append(np.ones((count, 1)))
            gradient = np.concatenate([own.gradient, self.prices])
        jacobian = Sparse(self._jacobian_pattern(own.jacobian.pattern), np.concatenate(parts))
        if own.noise is None or own.uncertainty is None:
            return Derivatives(gradient, jacobian)
        shape, error_pattern = (self.copy.rows + count + 1, len(point)), own.uncertainty.pattern
        noise = np.zeros((shape[0], 1))
        noise[self._rows(np.arange(len(own.noise)))] = own.noise
        places = Pattern(shape, self._rows(error_pattern.rows), error_pattern.columns)
        return Derivatives(gradient, jacobian, noise, Sparse(places, own.uncertainty.values))

    def hessian(self, point: Floats, weights: Floats) -> Hessian:
        rows = self._rows(np.arange(len(self.copy.design.values)))
        own = self.copy.model.hessian(point[: self.size], weights[rows])
        assert own is not None
        diagonal = np.full((len(point) - self.size, 1), self.weight * weights[-1, 0])
        triangle = with_diagonal(own.triangle, self.size, diagonal, self.patterns)
        if own.columns is None:
            return Hessian(triangle)
        columns = np.pad(own.columns, ((0, 0), (0, len(diagonal)), (0, 0)))
        return Hessian(triangle, columns, own.signs)

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        return not confirming and self.copy.model.refine_differences(point[: self.size], False)

    def _miss(self, point: Floats, values: Floats) -> Floats:
        return self.copy.responses(point, values)[: len(self.targets)] - self.targets

    def _rows(self, values: Indices) -> Indices:
        """The rows here of the discipline's values. Links and objective follow the copies."""
        return values + (self.size - self.copy.local) * (values >= self.copy.rows)

    def _jacobian_pattern(self, own: Pattern) -> Pattern:
        if (key := ("jacobian", own)) not in self.patterns:
            size, first, count = self.size, self.copy.rows, len(self.targets)
            copies, each = np.arange(self.copy.local, size), np.arange(count)
            rows = [self._rows(own.rows), first + each[: len(copies)], first + each]
            columns = [own.columns, copies, size + each]
            if self.prices is None:  # the objective has a target too
                rows.append(np.full(size, first + count - 1))
                columns.append(np.arange(size))
            else:
                rows.append(first + each)
                columns.append(size + count + each)
            shape = first + count, size + count * (1 if self.prices is None else 2)
            self.patterns[key] = Pattern(shape, np.concatenate(rows), np.concatenate(columns))
        return self.patterns[key]


class ElasticHalf(CopiesHalf):
    def __init__(
        self, parts: Sequence[BatchState], shared: int, links: int, options: Mapping[str, Any]
    ) -> None:
        super().__init__(parts, shared, links, options)
        self._last: dict[Copy, Elastic] = {}
        self.handlers |= {
            c.MeetTargets: lambda request: self.solved(self._meet(request)),
            c.NearTargets: lambda request: self.solved(self._near(request)),
        }

    def _meet(self, request: c.MeetTargets) -> Iterator[c.CopySolution]:
        asked = zip(self.copies, request.targets, request.above, request.below, strict=True)
        for copy, targets, above, below in asked:
            prices = np.concatenate([above, below])[:, None]
            found = self._solve(copy, targets, prices, 0.0, request.barrier)
            yield _solution(copy, found, found.value, request.hessians)

    def _near(self, request: c.NearTargets) -> Iterator[c.CopySolution]:
        for copy, targets in zip(self.copies, request.targets, strict=True):
            found = self._solve(copy, targets, None, request.weight, request.barrier)
            # Normalise, since the objective has the weight 1 in the original problem.
            weights = copy.solution.weights / max(
                found.multipliers[-1, 0], MIN_OBJECTIVE_MULTIPLIER
            )
            copy.solution = replace(copy.solution, weights=weights)
            yield _solution(copy, found, found.steps.merit.objective, True)

    def _solve(
        self, copy: Copy, targets: Floats, prices: Floats | None, weight: float, barrier: float
    ) -> Centre:
        last = self._last.get(copy)
        model = Elastic(copy, targets[:, None], prices, weight, last.patterns if last else {})
        near = last is not None and largest(model.targets - last.targets) < WARM_START_DISTANCE
        found = copy.solve(model, barrier, near)
        self._last[copy] = model
        return found


def _solution(copy: Copy, found: Centre, value: float, hessians: bool) -> c.CopySolution:
    """The optimal value's gradient is from the multipliers (Remark 4.1), its Hessian from (16)."""
    gradient, hessian = -found.multipliers[copy.rows :, 0], np.zeros(0)
    if hessians:
        rhs = np.zeros((len(found.point) + len(found.multipliers), len(gradient)))
        np.fill_diagonal(rhs[len(rhs) - len(gradient) :], 1.0)
        hessian = -found.sensitivity(rhs)
    responses = copy.responses(copy.solution.point, copy.solution.values)[:, 0]
    return c.CopySolution(value, found.noise, gradient, hessian, responses, 0.0)
