"""Exact first and second derivatives of algebraic formulas in a few floats, with no extras."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Named = dict[str, Any]


@dataclass(frozen=True)
class Expansion:
    """A value with its gradient and Hessian, which arithmetic carries along."""

    value: float
    gradient: NDArray[np.float64]
    hessian: NDArray[np.float64]

    def __add__(self, other: "Expansion | float") -> "Expansion":
        if not isinstance(other, Expansion):
            return Expansion(self.value + other, self.gradient, self.hessian)
        return Expansion(
            self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian
        )

    def __mul__(self, other: "Expansion | float") -> "Expansion":
        if not isinstance(other, Expansion):
            return Expansion(self.value * other, self.gradient * other, self.hessian * other)
        cross = np.outer(self.gradient, other.gradient)
        return Expansion(
            self.value * other.value,
            self.gradient * other.value + other.gradient * self.value,
            self.hessian * other.value + other.hessian * self.value + cross + cross.T,
        )

    def __pow__(self, power: float) -> "Expansion":
        slope = power * self.value ** (power - 1)
        curvature = power * (power - 1) * self.value ** (power - 2)
        return Expansion(
            self.value**power,
            slope * self.gradient,
            slope * self.hessian + curvature * np.outer(self.gradient, self.gradient),
        )

    def __sub__(self, other: "Expansion | float") -> "Expansion":
        return self + other * -1.0

    def __truediv__(self, other: "Expansion | float") -> "Expansion":
        return self * other**-1

    def __rtruediv__(self, other: float) -> "Expansion":
        return self**-1 * other

    __radd__ = __add__
    __rmul__ = __mul__


@dataclass(frozen=True)
class Derivatives:
    """The `jacobian` and `hessian` of a discipline whose inputs and outputs are all floats."""

    function: Callable[[Named], Named]

    def jacobian(self, v: Named) -> Named:
        return {
            output: dict(zip(v, expansion.gradient.reshape(-1, 1, 1), strict=True))
            for output, expansion in self._expanded(v).items()
        }

    def hessian(self, v: Named, weights: Named) -> Named:
        expansions = self._expanded(v)
        total = np.sum([weights[name] * expansions[name].hessian for name in weights], axis=0)
        names = list(v)
        return {
            row: {column: [[total[i, j]]] for j, column in enumerate(names[: i + 1])}
            for i, row in enumerate(names)
        }

    def _expanded(self, v: Named) -> Named:
        unit, flat = np.eye(len(v)), np.zeros((len(v), len(v)))
        return self.function({name: Expansion(v[name], unit[i], flat) for i, name in enumerate(v)})
