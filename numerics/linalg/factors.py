"""What each back end gives for a discipline's KKT matrix, once its local part is eliminated."""

from abc import ABC, abstractmethod

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices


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

    def residual(self, rhs: Floats, solution: Floats, border: Indices) -> tuple[Floats, float]:
        """rhs - K·solution, and its largest magnitude off the border."""
        residual = rhs - self.times(solution)
        sizes = np.abs(residual)
        sizes[border] = 0.0
        return residual, float(sizes.max(initial=0.0))
