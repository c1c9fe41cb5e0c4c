"""One discipline's objectives, grouped by priority, with dense derivatives up to the third.

The answer is only as accurate as the null spaces of the Hessians. So a discipline that gives only
values gets fourth-order finite differences here, in place of the evaluator's cheaper ones.
"""

import contextlib
import copy
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from coopt.discipline_worker.scaled_model import ScaledModel
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.bounds import EPSILON
from coopt.numerics.nlp.dense import dense_symmetric
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.model import Undefined
from coopt.numerics.nlp.scaling import variable_scale
from coopt.numerics.worker.newton import AcceptedIterate
from coopt.protocol.declarations import joined
from coopt.records import record

# The largest finite-difference step, however noisy the function.
LONGEST_DIFFERENCE = 0.05
# The five-point stencil: its multiples of the step, and their weights for the first and the second
# derivative.
STENCIL = (-2.0, -1.0, 1.0, 2.0)
SLOPE, CURVATURE = np.array([1.0, -8.0, 8.0, -1.0]) / 12, np.array([-1.0, 16.0, 16.0, -1.0]) / 12


@record
class Estimate:
    """A derivative, and a bound on the error of its entries."""

    value: Floats
    error: float


class RankedObjectives:
    """For each level, a copy of the unconstrained `model` with only that level's objectives.

    The copies use the declared scales of the variables. Those of `model` were fitted to the
    gradient of the summed objectives, which is meaningless if the levels differ in magnitude.
    """

    def __init__(self, model: ScaledModel, start: Floats, priorities: Sequence[int]) -> None:
        form, self._model = model.form, model
        starts, given = (
            np.nan_to_num(joined(form.quantities, "start")),
            joined(form.quantities, "scale"),
        )
        scale = variable_scale(starts, form.lower, form.upper, given)[:, None]
        self._scale_ratio = (model.scale / scale)[form.free]
        self.start = (start * self._scale_ratio)[:, 0]
        self.levels = []
        for priority in priorities:
            own = copy.copy(form)
            own.weight = form.weight * [o.priority == priority for o in form.layout.objectives]
            variables = model.variables(start)
            self.levels.append(ScaledModel(model.evaluator, [own], variables, scale, model.origin))
            self.levels[-1].apart = model.apart
        discipline = form.discipline
        self.differenced = discipline.derivatives == "finite-difference" and not discipline.jacobian
        self.noise = np.zeros(len(priorities))
        model.refine_differences(start, confirming=False)  # measures the noise
        self._update_noise(start)

    def accepted(self, at: "Expansion") -> AcceptedIterate:
        """The point of `at` as an accepted iterate of `model`, in that model's scaling."""
        point = at.point[:, None] / self._scale_ratio
        self._update_noise(point)
        return AcceptedIterate(point, at.values.sum() * self._model.factors, np.ones((1, 1)))

    def values(self, point: Floats) -> Floats:
        return np.array([level.values(point[:, None])[0, 0] for level in self.levels])

    def _update_noise(self, point: Floats) -> None:
        """Estimate the noise at a point of `model`, which keeps the Jacobian for the result."""
        with contextlib.suppress(Undefined):
            if self._model.derivatives(point).noise is not None:
                noises = [
                    level.derivatives(point * self._scale_ratio).noise for level in self.levels
                ]
                self.noise = np.array([0.0 if n is None else largest(n) for n in noises])
                self.differenced = True


class Expansion:
    """The objectives' derivatives at one point. Each is cached, and may raise `Undefined`."""

    def __init__(self, objectives: RankedObjectives, point: Floats) -> None:
        self._objectives, self.point, self.noise = objectives, point, objectives.noise
        self._lagrangians: dict[tuple[int, bytes], Estimate] = {}

    @cached_property
    def values(self) -> Floats:
        return self._objectives.values(self.point)

    @cached_property
    def gradients(self) -> list[Estimate]:
        if self._objectives.differenced:
            return self._from_values[0]
        levels, point = self._objectives.levels, self.point[:, None]
        return [Estimate(level.derivatives(point).gradient[:, 0], 0.0) for level in levels]

    @cached_property
    def hessians(self) -> list[Estimate]:
        matrices = []
        for level in self._objectives.levels:
            hessian = level.hessian(self.point[:, None], np.ones((1, 1)))
            if hessian is None:
                differenced = self._objectives.differenced
                return self._from_values[1] if differenced else self._from_gradients()
            matrices.append(Estimate(dense_symmetric(hessian.triangle), 0.0))
        return matrices

    def lagrangian_hessian(self, multipliers: Sequence[Sequence[Floats]]) -> Estimate:
        """The Hessian of the Lagrangian f + Σ λᵀ∇L of the last level in `multipliers`.

        Each L is the Lagrangian of a level above, defined in the same way. `multipliers[i][k]` is
        level i's λ for level k above it.
        """
        level = len(multipliers) - 1
        key = b"".join(multiplier.tobytes() for own in multipliers for multiplier in own)
        if (level, key) not in self._lagrangians:
            terms = [self.hessians[level]]
            terms += [
                self._hessian_derivative(multipliers[: k + 1], m)
                for k, m in enumerate(multipliers[-1])
            ]
            whole = Estimate(np.sum([t.value for t in terms], axis=0), sum(t.error for t in terms))
            self._lagrangians[level, key] = whole
        return self._lagrangians[level, key]

    def _hessian_derivative(
        self, multipliers: Sequence[Sequence[Floats]], direction: Floats
    ) -> Estimate:
        """The derivative of a Lagrangian's Hessian along `direction`, by central differences."""
        here, length = self.lagrangian_hessian(multipliers), largest(direction)
        size = largest(here.value)
        if not (length and size):
            return Estimate(np.zeros_like(here.value), 0.0)
        step = _optimal_step(here.error / size, 3)
        ahead, behind = (
            self._shifted(side * step / length * direction).lagrangian_hessian(multipliers).value
            for side in (1, -1)
        )
        error = here.error / step + size * step**2
        return Estimate((ahead - behind) * length / (2 * step), length * error)

    def _shifted(self, move: Floats) -> "Expansion":
        return Expansion(self._objectives, self.point + move)

    def _from_gradients(self) -> list[Estimate]:
        """Hessians, by central differences of the gradients."""
        step, order = _optimal_step(0.0, 3), len(self.point)
        matrices = np.empty((len(self.values), order, order))
        for k, move in enumerate(np.diag(step * np.maximum(np.abs(self.point), 1.0))):
            pairs = zip(self._shifted(move).gradients, self._shifted(-move).gradients, strict=True)
            matrices[:, k] = [(high.value - low.value) / (2 * move[k]) for high, low in pairs]
        sizes = (
            largest(g.value) + largest(m) for g, m in zip(self.gradients, matrices, strict=True)
        )
        return [
            Estimate((matrix + matrix.T) / 2, size * step**2)
            for matrix, size in zip(matrices, sizes, strict=True)
        ]

    @cached_property
    def _from_values(self) -> tuple[list[Estimate], list[Estimate]]:
        """Gradients and Hessians, by the five-point stencil along each axis and pair of axes."""
        values, order = self.values, len(self.point)
        step = _optimal_step(largest(self.noise / np.maximum(np.abs(values), 1.0)), 6)
        lengths = step * np.maximum(np.abs(self.point), 1.0)
        moves, extent = np.diag(lengths), np.abs(values)

        def increments(move: Floats) -> Floats:
            found = np.array([self._shifted(k * move).values for k in STENCIL])
            np.maximum(extent, np.abs(found).max(axis=0), out=extent)
            return np.asarray(found - values)

        derivatives, seconds = np.empty((len(values), order)), np.empty((len(values), order, order))
        for i in range(order):
            along = increments(moves[i])
            derivatives[:, i], seconds[:, i, i] = SLOPE @ along, CURVATURE @ along
        for i, j in combinations(range(order), 2):
            both = CURVATURE @ increments(moves[i] + moves[j])
            seconds[:, i, j] = seconds[:, j, i] = (both - seconds[:, i, i] - seconds[:, j, j]) / 2
        gradients, hessians = [], []
        noises = np.maximum(self.noise, EPSILON * extent)
        for gradient, hessian, noise in zip(
            derivatives / lengths, seconds / np.outer(lengths, lengths), noises, strict=True
        ):
            truncation = largest(hessian) * step**4 / 10
            gradients.append(Estimate(gradient, noise / step + truncation))
            hessians.append(Estimate(hessian, 4 * noise / step**2 + truncation))
        return gradients, hessians


def _optimal_step(relative_noise: float, power: int) -> float:
    """The finite-difference step that balances truncation error against `relative_noise`."""
    return min(float(max(relative_noise, EPSILON) ** (1 / power)), LONGEST_DIFFERENCE)
