"""Eigendecomposition of a quadratic model: its null space, and trust-region steps outside it."""

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.records import comparable, record

# Near a curved manifold of minimisers, the Hessian's eigenvalue along it is not zero, but the
# manifold's curvature times the slope across it. Allow for curvatures up to this.
MAX_VALLEY_CURVATURE = 100.0
# The trust-region multiplier is bisected on a logarithmic scale that spans all of floating point.
BISECTIONS, MIN_SHIFT = 64, 1e-300


@comparable
class Resolution:
    """Thresholds below which a curvature or a slope counts as zero."""

    curvature: float
    slope: float
    residual: float  # the gradient's norm when near a manifold of minimisers, and otherwise 0


@record
class Substep:
    step: Floats
    reached: bool  # whether it is the full Newton step


class Spectrum:
    """The model gradientᵀu + ½·uᵀ·hessian·u, diagonalised on the span of `basis`.

    The columns of `directions` are the eigenvectors, mapped back by `basis`. Each is `rising` if
    its curvature is above `zero_curvature`, `falling` if below minus that, and `flat` if its
    curvature and its slope both count as zero.
    """

    def __init__(
        self, hessian: Floats, gradient: Floats, basis: Floats, resolution: Resolution
    ) -> None:
        self.curvatures, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
        self.directions = basis @ vectors
        self._slopes = self.directions.T @ gradient
        across = np.sqrt(np.maximum(resolution.residual**2 - self._slopes**2, 0.0))
        self.zero_curvature = resolution.curvature + MAX_VALLEY_CURVATURE * across
        self.rising = self.curvatures > self.zero_curvature
        self.falling = self.curvatures < -self.zero_curvature
        self.flat = ~(self.rising | self.falling) & (np.abs(self._slopes) <= resolution.slope)

    def solve(self, rhs: Floats) -> Floats:
        """Apply the pseudo-inverse of the Hessian, restricted to its positive eigenvalues."""
        directions = self.directions[:, self.rising]
        return np.asarray(directions @ (directions.T @ rhs / self.curvatures[self.rising]))

    def substep(self, radius: float, as_equation: bool) -> Substep:
        """The exact trust-region step within `radius`, in the directions that are not flat.

        With `as_equation` it minimises ‖gradient + hessian·u‖ instead. The eigenvalues are then
        replaced by their absolute values, so that the step leads to a minimum and to no other
        stationary point.
        """
        moving = ~self.flat
        curvatures, slopes = self.curvatures[moving], self._slopes[moving]
        if as_equation:
            sizes = np.maximum(np.abs(curvatures), self.zero_curvature[moving])
            sizes, slopes = sizes / sizes.max(initial=0.0), slopes / sizes.max(initial=0.0)
            curvatures, slopes = sizes * sizes, sizes * slopes
        step, reached = _within(curvatures, slopes, radius)
        return Substep(self.directions[:, moving] @ step, reached)


def _within(curvatures: Floats, slopes: Floats, radius: float) -> tuple[Floats, bool]:
    """Solve the trust-region subproblem for a diagonal Hessian, by its secular equation."""
    if (curvatures > 0).all() and np.linalg.norm(slopes / curvatures) <= radius:
        return -slopes / curvatures, True
    shifted = curvatures - min(curvatures.min(), 0.0)
    low, high = MIN_SHIFT, max(float(np.linalg.norm(slopes)) / radius, MIN_SHIFT)
    for _ in range(BISECTIONS):
        middle = float(np.sqrt(low) * np.sqrt(high))
        with np.errstate(over="ignore"):
            inside = np.linalg.norm(slopes / (shifted + middle)) <= radius
        low, high = (low, middle) if inside else (middle, high)
    step = -slopes / (shifted + high)
    if curvatures.min() < 0:  # the hard case: no gradient along the negative curvature
        k = curvatures.argmin()
        step[k] = np.copysign(np.sqrt(max(radius**2 - step @ step, 0.0) + step[k] ** 2), step[k])
    return step, False
