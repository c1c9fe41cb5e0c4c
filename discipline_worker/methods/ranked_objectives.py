"""One discipline's objectives, level by level, with dense derivatives up to the third.

The answer is only as good as the null spaces of the Hessians. So where a discipline gives only
values, they get differences of the fourth order here, and not the evaluator's frugal ones.
"""

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import dataclass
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

# The longest step of a difference, however rough the function that is differenced.
LONGEST_DIFFERENCE = 0.05
# The five-point rule: its multiples of the step, and their weights in a slope and a curvature.
STENCIL = (-2.0, -1.0, 1.0, 2.0)
SLOPE, CURVATURE = np.array([1.0, -8.0, 8.0, -1.0]) / 12, np.array([-1.0, 16.0, 16.0, -1.0]) / 12


@dataclass(frozen=True, eq=False)
class Rough:
    """A derivative, and a bound on the error of its entries."""

    value: Floats
    error: float


class RankedObjectives:
    """For each level, the `model` with only that level's objectives. It must have no rows.

    Their variables keep the declared scales. The `model`'s were fitted to the slope of the summed
    objectives, which says nothing where the levels have different magnitudes.
    """

    def __init__(self, model: ScaledModel, start: Floats, priorities: Sequence[int]) -> None:
        form, self._model = model.form, model
        starts, given = (
            np.nan_to_num(joined(form.quantities, "start")),
            joined(form.quantities, "scale"),
        )
        scale = variable_scale(starts, form.lower, form.upper, given)[:, None]
        self._stretch = (model.scale / scale)[form.free]
        self.start = (start * self._stretch)[:, 0]
        self.levels = []
        for priority in priorities:
            own = copy.copy(form)
            own.weight = form.weight * [o.priority == priority for o in form.layout.objectives]
            self.levels.append(ScaledModel(model.evaluator, [own], model.variables(start), scale))
            self.levels[-1].apart = model.apart
        discipline = form.discipline
        self.differenced = discipline.derivatives == "finite-difference" and not discipline.jacobian
        self.noise = np.zeros(len(priorities))
        model.refine_differences(start, confirming=False)  # measures the noise
        self._listen(start)

    def accepted(self, at: "Expansion") -> AcceptedIterate:
        """An iterate, as the `model` knows it."""
        point = at.point[:, None] / self._stretch
        self._listen(point)
        return AcceptedIterate(point, at.values.sum() * self._model.factors, np.ones((1, 1)))

    def values(self, point: Floats) -> Floats:
        return np.array([level.values(point[:, None])[0, 0] for level in self.levels])

    def _listen(self, point: Floats) -> None:
        """Learn the noise at a point of the `model`, and leave its Jacobian for the result."""
        with contextlib.suppress(Undefined):
            if self._model.derivatives(point).noise is not None:
                noises = [level.derivatives(point * self._stretch).noise for level in self.levels]
                self.noise = np.array([0.0 if n is None else largest(n) for n in noises])
                self.differenced = True


class Expansion:
    """The objectives about one point. Each derivative is taken once, and may raise `Undefined`."""

    def __init__(self, objectives: RankedObjectives, point: Floats) -> None:
        self._objectives, self.point, self.noise = objectives, point, objectives.noise
        self._lagrangians: dict[tuple[int, bytes], Rough] = {}

    @cached_property
    def values(self) -> Floats:
        return self._objectives.values(self.point)

    @cached_property
    def gradients(self) -> list[Rough]:
        if self._objectives.differenced:
            return self._from_values[0]
        levels, point = self._objectives.levels, self.point[:, None]
        return [Rough(level.derivatives(point).gradient[:, 0], 0.0) for level in levels]

    @cached_property
    def hessians(self) -> list[Rough]:
        matrices = []
        for level in self._objectives.levels:
            curvature = level.hessian(self.point[:, None], np.ones((1, 1)))
            if curvature is None:
                differenced = self._objectives.differenced
                return self._from_values[1] if differenced else self._from_gradients()
            matrices.append(Rough(dense_symmetric(curvature.triangle), 0.0))
        return matrices

    def lagrangian_hessian(self, multipliers: Sequence[Sequence[Floats]]) -> Rough:
        """The Hessian of f + Σ λᵀ∇L for the last level in `multipliers`, where each L is the like
        Lagrangian of a level above. A level's multipliers are by the levels above it."""
        level = len(multipliers) - 1
        key = b"".join(multiplier.tobytes() for own in multipliers for multiplier in own)
        if (level, key) not in self._lagrangians:
            terms = [self.hessians[level]]
            terms += [self._bend(multipliers[: k + 1], m) for k, m in enumerate(multipliers[-1])]
            whole = Rough(np.sum([t.value for t in terms], axis=0), sum(t.error for t in terms))
            self._lagrangians[level, key] = whole
        return self._lagrangians[level, key]

    def _bend(self, multipliers: Sequence[Sequence[Floats]], direction: Floats) -> Rough:
        """How a Lagrangian's Hessian changes along `direction`."""
        here, length = self.lagrangian_hessian(multipliers), largest(direction)
        size = largest(here.value)
        if not (length and size):
            return Rough(np.zeros_like(here.value), 0.0)
        step = _balanced(here.error / size, 3)
        ahead, behind = (
            self._beside(side * step / length * direction).lagrangian_hessian(multipliers).value
            for side in (1, -1)
        )
        error = here.error / step + size * step**2
        return Rough((ahead - behind) * length / (2 * step), length * error)

    def _beside(self, move: Floats) -> "Expansion":
        return Expansion(self._objectives, self.point + move)

    def _from_gradients(self) -> list[Rough]:
        """Hessians, by central differences."""
        step, order = _balanced(0.0, 3), len(self.point)
        matrices = np.empty((len(self.values), order, order))
        for k, move in enumerate(np.diag(step * np.maximum(np.abs(self.point), 1.0))):
            pairs = zip(self._beside(move).gradients, self._beside(-move).gradients, strict=True)
            matrices[:, k] = [(high.value - low.value) / (2 * move[k]) for high, low in pairs]
        sizes = (
            largest(g.value) + largest(m) for g, m in zip(self.gradients, matrices, strict=True)
        )
        return [
            Rough((matrix + matrix.T) / 2, size * step**2)
            for matrix, size in zip(matrices, sizes, strict=True)
        ]

    @cached_property
    def _from_values(self) -> tuple[list[Rough], list[Rough]]:
        """Gradients and Hessians, by the five-point rule along each axis and each pair of them."""
        values, order = self.values, len(self.point)
        step = _balanced(largest(self.noise / np.maximum(np.abs(values), 1.0)), 6)
        lengths = step * np.maximum(np.abs(self.point), 1.0)
        moves, extent = np.diag(lengths), np.abs(values)

        def rises(move: Floats) -> Floats:
            found = np.array([self._beside(k * move).values for k in STENCIL])
            np.maximum(extent, np.abs(found).max(axis=0), out=extent)
            return np.asarray(found - values)

        derivatives, bends = np.empty((len(values), order)), np.empty((len(values), order, order))
        for i in range(order):
            along = rises(moves[i])
            derivatives[:, i], bends[:, i, i] = SLOPE @ along, CURVATURE @ along
        for i, j in combinations(range(order), 2):
            both = CURVATURE @ rises(moves[i] + moves[j])
            bends[:, i, j] = bends[:, j, i] = (both - bends[:, i, i] - bends[:, j, j]) / 2
        gradients, hessians = [], []
        noises = np.maximum(self.noise, EPSILON * extent)
        for gradient, hessian, noise in zip(
            derivatives / lengths, bends / np.outer(lengths, lengths), noises, strict=True
        ):
            truncation = largest(hessian) * step**4 / 10
            gradients.append(Rough(gradient, noise / step + truncation))
            hessians.append(Rough(hessian, 4 * noise / step**2 + truncation))
        return gradients, hessians


def _balanced(roughness: float, power: int) -> float:
    """The step at which a difference loses as much to truncation as to relative `roughness`."""
    return min(float(max(roughness, EPSILON) ** (1 / power)), LONGEST_DIFFERENCE)
