"""One discipline's part in a sweep of `multilevel`: a null-space method, level by level.

Each level steps in the local directions in which it has curvature, and leaves its null space to the
levels below. It also fixes how those directions respond to a step in the shared variables, so that
they stay at its minimum. That is a Schur complement for each level, and the master sees only the
shared variables.
"""

import numpy as np

from coopt.discipline_worker.methods.ranked_objectives import Expansion
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.methods.spectrum import Resolution, Spectrum, Substep
from coopt.numerics.nlp.measures import largest
from coopt.records import record


@record
class _Passed:
    """A level that the sweep has already eliminated."""

    hessian: Floats
    error: float  # of the Hessian
    spectrum: Spectrum
    lift: Floats


class LocalSweep:
    """For each level in turn, the methods are called in the order in which they are defined."""

    def __init__(self, at: Expansion, local: int) -> None:
        self._at, self._local = at, local
        identity = np.eye(len(at.point))
        self._free = identity[:, :local]  # basis of the local null space of the levels so far
        self._lift = identity[:, local:]  # maps a step in the shared variables to one in all
        self._passed: list[_Passed] = []
        self._multipliers: list[list[Floats]] = []  # for each level, one λ for each level above it
        self.step = np.zeros(len(at.point))

    def open(self) -> Floats:
        """The next level's gradient, reduced to the shared variables."""
        level = len(self._passed)
        self._gradient = self._at.gradients[level].value
        self._multipliers.append([])
        return self._lift.T @ self._gradient

    def balance(self, shared: Floats) -> Floats:
        """Solve ∇f + ∇²f_above·λ = 0 for one level above. Calls go from the nearest level upwards.

        The residual replaces the gradient. It is the gradient of the Lagrangian f + Σ λᵀ∇f_above.
        """
        level = len(self._passed) - 1 - len(self._multipliers[-1])
        above = self._passed[level]
        multiplier = above.lift @ shared - above.spectrum.solve(self._gradient)
        self._multipliers[-1].insert(0, multiplier)
        self._gradient = self._gradient + above.hessian @ multiplier
        return (self._passed[level - 1].lift if level else self._lift).T @ self._gradient

    def measure(self) -> tuple[Floats, Floats]:
        """Form the Lagrangian's Hessian. Returns the two arrays of `LevelMeasured`."""
        at, level = self._at, len(self._passed)
        hessian = at.lagrangian_hessian(self._multipliers)
        self._hessian, self._error = hessian.value, hessian.error
        sizes = largest(at.gradients[level].value), largest(at.hessians[level].value)
        correction, noise, slope_error = 0.0, at.noise[level], at.gradients[level].error
        for above, multiplier in enumerate(self._multipliers[-1]):
            correction += float(multiplier @ at.gradients[above].value)
            noise += largest(multiplier) * at.gradients[above].error
            slope_error += largest(multiplier) * self._passed[above].error
        slope = self._free.T @ self._gradient
        sums = np.array([at.values[level], correction, slope @ slope, noise])
        return sums, np.array([*sizes, slope_error, hessian.error])

    def eliminate(
        self, radius: float, as_equation: bool, resolution: Resolution
    ) -> tuple[Spectrum, Substep]:
        """Take the substep in the free local directions, then eliminate them."""
        hessian = self._hessian
        spectrum = Spectrum(hessian, self._gradient + hessian @ self.step, self._free, resolution)
        substep = spectrum.substep(radius, as_equation)
        self.step = self.step + substep.step
        # Eliminate flat directions too, with a small regularisation. Otherwise they would hide a
        # saddle point such as that of x·y.
        pivots = np.where(spectrum.rising, spectrum.curvatures, 2 * spectrum.zero_curvature)
        directions = spectrum.directions
        following = -(directions.T @ hessian @ self._lift) / pivots[:, None]
        self._lift = self._lift + directions[:, ~spectrum.falling] @ following[~spectrum.falling]
        self._free = directions[:, spectrum.flat]
        self._passed.append(_Passed(hessian, self._error, spectrum, self._lift))
        return spectrum, substep

    def reduced(self) -> tuple[Floats, Floats, Floats, float]:
        """The level's model in the shared variables: Hessian, metric, gradient, change so far."""
        lift, curved, local = self._lift, self._hessian @ self.step, self._lift[: self._local]
        change = float((self._gradient + curved / 2) @ self.step)
        return (
            lift.T @ self._hessian @ lift,
            local.T @ local,
            lift.T @ (self._gradient + curved),
            change,
        )

    def descend(self, shared: Floats) -> None:
        self.step = self.step + self._lift @ shared
