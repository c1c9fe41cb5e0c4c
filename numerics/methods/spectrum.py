"""A quadratic model along its eigenvectors: which are flat, and trust-region steps in the rest."""

from dataclasses import dataclass

import numpy as np

from coopt.numerics.linalg.sparse import Floats

# Beside a curved valley, the eigenvalue along it is the valley's curvature times the slope across.
MAX_VALLEY_CURVATURE = 100.0
# Bisections of the shift, on a logarithmic scale that spans all of floating point.
BISECTIONS, MIN_SHIFT = 64, 1e-300


@dataclass(frozen=True)
class Resolution:
    """What cannot be told from zero."""

    curvature: float
    slope: float
    residual: float  # the whole slope that is left near a valley; 0 far from one


@dataclass(frozen=True, eq=False)
class Substep:
    step: Floats
    reached: bool  # whether it is Newton's whole step


class Spectrum:
    """gradientᵀu + ½·uᵀ·hessian·u. Its `directions` are columns, in the coordinates of `basis`."""

    def __init__(
        self, hessian: Floats, gradient: Floats, basis: Floats, resolution: Resolution
    ) -> None:
        self.curvatures, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
        self.directions = basis @ vectors
        self._slopes = self.directions.T @ gradient
        across = np.sqrt(np.maximum(resolution.residual**2 - self._slopes**2, 0.0))
        self.blur = resolution.curvature + MAX_VALLEY_CURVATURE * across
        self.rising = self.curvatures > self.blur
        self.falling = self.curvatures < -self.blur
        self.flat = ~(self.rising | self.falling) & (np.abs(self._slopes) <= resolution.slope)

    def solve(self, rhs: Floats) -> Floats:
        """The Hessian's inverse on its rising directions, times a vector."""
        directions = self.directions[:, self.rising]
        return np.asarray(directions @ (directions.T @ rhs / self.curvatures[self.rising]))

    def substep(self, radius: float, as_equation: bool) -> Substep:
        """The model's least point within `radius`, which has all of the optimal decrease.

        Or, `as_equation`, the least residual of gradient + hessian·u = 0. There the curvatures lose
        their signs, so that the step leads to a minimum and to no other stationary point.
        """
        moving = ~self.flat
        curvatures, slopes = self.curvatures[moving], self._slopes[moving]
        if as_equation:
            sizes = np.maximum(np.abs(curvatures), self.blur[moving])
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
    if curvatures.min() < 0:  # the hard case: no slope leads into the falling direction
        k = curvatures.argmin()
        step[k] = np.copysign(np.sqrt(max(radius**2 - step @ step, 0.0) + step[k] ** 2), step[k])
    return step, False
