"""What each back end gives for a discipline's KKT matrix, once its local part is eliminated."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices


class Residual(NamedTuple):
    """With the largest magnitudes in it off the border, in the solution and in the right side."""

    whole: Floats
    local: float
    solution: float
    rhs: float


class Factors(ABC):
    schur: Floats  # the packed lower triangle, by lane

    @abstractmethod
    def forward(self, rhs: Floats) -> Floats:
        """Linear in `rhs`. Its part on the border is the reduced right-hand side."""

    @abstractmethod
    def backward(self, work: Floats, border_step: Floats) -> Floats:
        """The solution with this part on the border. `work` comes from `forward`."""

    @abstractmethod
    def times(self, vector: Floats) -> Floats: ...

    def backward_of_sum(
        self, work: Floats, weight: float, more: Floats, border_step: Floats
    ) -> Floats:
        return self.backward(weight * more + work, border_step)

    def residual(
        self, rhs: Floats, weight: float, more: Floats, solution: Floats, border: Indices
    ) -> Residual:
        """Of K·solution = rhs + weight·more."""
        wanted = weight * more + rhs
        residual = wanted - self.times(solution)
        local = np.abs(residual)
        local[border] = 0.0
        sizes = (float(part.max(initial=0.0)) for part in (local, abs(solution), abs(wanted)))
        return Residual(residual, *sizes)
