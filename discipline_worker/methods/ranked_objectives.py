"""One discipline's objectives, level by level, with dense derivatives up to the third."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coopt.discipline_worker.scaled_model import ScaledModel
from coopt.numerics.box import EPSILON
from coopt.numerics.measures import largest
from coopt.numerics.sparse import Floats

# The longest step of a central difference, however rough the function that is differenced.
LONGEST_DIFFERENCE = 0.03


@dataclass(frozen=True, eq=False)
class Rough:
    """A derivative, and a bound on the error of its entries."""

    value: Floats
    error: float


def by_priority(model: ScaledModel, start: Floats, priorities: Sequence[int]) -> list[ScaledModel]:
    """For each level, the `model` with only that level's objectives. It must have no rows."""
    levels = []
    for priority in priorities:
        form = copy.copy(model.form)
        form.weight = form.weight * [own.priority == priority for own in form.layout.objectives]
        levels.append(ScaledModel(model.evaluator, [form], model.variables(start), model.scale))
        levels[-1].apart = model.apart
    return levels


class Expansion:
    """The `levels` about one point. Each derivative is taken once, and may raise `Undefined`."""

    def __init__(self, levels: Sequence[ScaledModel], point: Floats) -> None:
        self._levels, self.point = levels, point
        self._bends: dict[tuple[int, bytes], Rough] = {}

    @cached_property
    def values(self) -> Floats:
        return np.array([level.values(self.point[:, None])[0, 0] for level in self._levels])

    @cached_property
    def gradients(self) -> list[Rough]:
        gradients, self.noises = [], []
        for level in self._levels:
            slopes = level.slopes(self.point[:, None])
            doubt = 0.0 if slopes.uncertainty is None else largest(slopes.uncertainty.values)
            gradients.append(Rough(slopes.gradient[:, 0], doubt))
            self.noises.append(0.0 if slopes.noise is None else largest(slopes.noise))
        return gradients

    @cached_property
    def hessians(self) -> list[Rough]:
        """The discipline's own, or else central differences of its gradients."""
        matrices = []
        for level in self._levels:
            curvature = level.curvature(self.point[:, None], np.ones((1, 1)))
            if curvature is None:
                return self._differenced_hessians()
            pattern = curvature.triangle.pattern
            half = np.zeros(pattern.shape)
            np.add.at(half, (pattern.rows, pattern.columns), curvature.triangle.values[:, 0])
            matrices.append(Rough(half + half.T - np.diag(half.diagonal()), 0.0))
        return matrices

    def bend(self, level: int, direction: Floats) -> Rough:
        """How a level's Hessian changes along `direction`: the Hessian of directionᵀ·gradient."""
        key, here, length = (level, direction.tobytes()), self.hessians[level], largest(direction)
        size = largest(here.value)
        if not (length and size):
            return Rough(np.zeros_like(here.value), 0.0)
        if key not in self._bends:
            step = _balanced(here.error / size)
            ahead, behind = (
                Expansion(self._levels, self.point + side * step / length * direction)
                for side in (1.0, -1.0)
            )
            change = ahead.hessians[level].value - behind.hessians[level].value
            error = here.error / step + size * step**2
            self._bends[key] = Rough(change * length / (2 * step), length * error)
        return self._bends[key]

    def _differenced_hessians(self) -> list[Rough]:
        roughness = max(
            gradient.error / max(abs(value), largest(gradient.value), 1.0)
            for value, gradient in zip(self.values, self.gradients, strict=True)
        )
        step, order = _balanced(roughness), len(self.point)
        matrices, errors = np.empty((len(self._levels), order, order)), np.zeros(len(self._levels))
        for k, move in enumerate(np.diag(step * np.maximum(np.abs(self.point), 1.0))):
            ahead, behind = (Expansion(self._levels, self.point + m) for m in (move, -move))
            for level, (high, low) in enumerate(
                zip(ahead.gradients, behind.gradients, strict=True)
            ):
                matrices[level, k] = (high.value - low.value) / (2 * move[k])
                errors[level] = max(errors[level], (high.error + low.error) / (2 * move[k]))
        return [
            Rough((matrix + matrix.T) / 2, error + largest(matrix) * step**2)
            for matrix, error in zip(matrices, errors, strict=True)
        ]


def _balanced(roughness: float) -> float:
    """The step at which a central difference loses as much to truncation as to `roughness`."""
    return min(float(max(roughness, EPSILON) ** (1 / 3)), LONGEST_DIFFERENCE)
