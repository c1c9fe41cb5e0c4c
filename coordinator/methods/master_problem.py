"""Master problems whose functions are the subproblems' optimal values, as models for SQP."""

from collections.abc import Callable, Iterator

import numpy as np

from coopt.coordinator.methods.copies import Copies, Solved
from coopt.numerics.linalg.pivoted import triangle
from coopt.numerics.linalg.sparse import Floats, Indices, Pattern, Sparse
from coopt.numerics.master.loop import minimise
from coopt.numerics.nlp.measures import KktResiduals
from coopt.numerics.nlp.model import Derivatives, Hessian, Model, Region
from coopt.numerics.nlp.start import Start
from coopt.numerics.subproblem import steps_alone
from coopt.records import record


@record
class Space:
    """A master problem's variable bounds and linear constraints, and each response's variable."""

    region: Region
    rows: Sparse
    variable: Indices

    @property
    def size(self) -> int:
        return len(self.region.lower)


def region_of(lower: Floats, upper: Floats, row_lower: Floats, row_upper: Floats) -> Region:
    """A `Region` from flat vectors, with all units equal to 1."""
    vectors = lower, upper, row_lower, row_upper, np.ones_like(lower), np.ones_like(row_lower)
    return Region(*(vector[:, None] for vector in vectors))


class Subproblems:
    """Solves the subproblems at a master's point. It caches the last, where the workers are."""

    def __init__(self, copies: Copies, space: Space, solve: Callable[[Floats], Solved]) -> None:
        self.space, self._solve = space, solve
        self._last: tuple[Floats, Solved] | None = None
        pairs = [[space.variable[at][side] for side in triangle(len(at))] for at in copies.places]
        self._pattern = Pattern((space.size,) * 2, *map(np.concatenate, zip(*pairs, strict=True)))

    def at(self, point: Floats) -> Solved:
        if self._last is None or not np.array_equal(self._last[0], point):
            self._last = None
            self._last = point, self._solve(point[self.space.variable, 0])
        return self._last[1]

    def hessian(self, point: Floats, weights: Floats) -> Hessian:
        """The Hessian of the optimal values, summed with a weight for each discipline."""
        parts = zip(self.at(point).hessians, weights, strict=True)
        values = np.concatenate([weight * own[triangle(len(own))] for own, weight in parts])
        return Hessian(Sparse(self._pattern, values[:, None]))


@record
class SumOfValues:
    """A `Model`: minimise sign·Σ optimal values + costsᵀ point, subject to the space's rows."""

    subproblems: Subproblems
    sign: float
    costs: Floats
    admit: Callable[[Floats], None] = lambda point: None  # may raise `Undefined` for a trial

    def values(self, point: Floats) -> Floats:
        self.admit(point)
        objective = self.sign * self.subproblems.at(point).values.sum() + self.costs.T @ point
        return np.concatenate([self.subproblems.space.rows.times(point), objective])

    def derivatives(self, point: Floats) -> Derivatives:
        space, solved = self.subproblems.space, self.subproblems.at(point)
        gradient = np.bincount(space.variable, solved.gradient, space.size)[:, None]
        noise = np.append(np.zeros(space.rows.pattern.shape[0]), solved.noise.sum())
        return Derivatives(self.sign * gradient + self.costs, space.rows, noise[:, None])

    def hessian(self, point: Floats, weights: Floats) -> Hessian:
        count = len(self.subproblems.at(point).values)
        return self.subproblems.hessian(point, np.full(count, self.sign * weights[-1, 0]))

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        return False


@record
class MasterIterate:
    point: Floats
    objective: float
    multipliers: Floats
    errors: KktResiduals
    length: float  # of the step that led here


def sqp(model: Model, region: Region, start: Start, tolerance: float) -> Iterator[MasterIterate]:
    """Yield the start and each accepted SQP iterate, until the solver converges or stalls."""
    steps, part = steps_alone(model, region, start, newton=False, tolerance=tolerance)
    for iteration in minimise(steps):
        accepted = part.accepted
        assert accepted is not None
        objective, multipliers = float(accepted.values[-1, 0]), accepted.weights[:-1]
        yield MasterIterate(
            accepted.point, objective, multipliers, iteration.errors, iteration.length
        )
