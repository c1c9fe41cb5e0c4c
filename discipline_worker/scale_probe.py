"""A batch's part of the probe for under-scaled variables (numerics/nlp/scale_probe.py)."""

from dataclasses import dataclass

import numpy as np

from coopt.discipline_worker.scaled_model import ScaledModel
from coopt.numerics.linalg.sparse import Floats, Indices, Mask, Scatter
from coopt.numerics.nlp import scale_probe
from coopt.numerics.nlp.model import Slopes, Undefined
from coopt.numerics.worker.newton import Standing
from coopt.protocol.errors import DisciplineError

# What rounding leaves in a sum of exact values, relative to their magnitudes.
ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Outset:
    """The slopes at the run's start, by variables of this `scale`, before any value was scaled."""

    gradient: Floats
    rows: Indices
    columns: Indices
    entries: Floats
    scale: Floats

    @classmethod
    def of(cls, slopes: Slopes, scale: Floats) -> "Outset":
        pattern = slopes.jacobian.pattern
        return cls(slopes.gradient, pattern.rows, pattern.columns, slopes.jacobian.values, scale)

    def terms(self, weights: Floats, scale: Floats) -> Floats:
        """As `_terms`, by variables of that `scale`."""
        sums = Scatter(self.columns, len(scale))(np.abs(self.entries * weights[self.rows]))
        return np.asarray((sums + np.abs(weights[-1] * self.gradient)) * scale / self.scale)


class Gauging:
    """Arrays by variable cover the whole point: the free local variables, then the shared ones.

    `extent` is the magnitude of the limits of the rows and the links.
    """

    def __init__(
        self,
        model: ScaledModel,
        standing: Standing,
        outset: Outset | None,
        extent: Floats,
        adjustable: Mask,
        target: float,
    ) -> None:
        self._model, self._standing, self._target = model, standing, target
        form, slopes = model.form, model.slopes(standing.point)
        self._noise = slopes.noise
        norms, prices = slopes.jacobian.row_norms(), np.abs(standing.weights[:-1])
        self._weights = weights = standing.weights.copy()
        weights[:-1] *= prices * norms > scale_probe.STRONG * target
        limits = extent * model.factors[:-1]
        tiny = limits < scale_probe.TINY * norms
        self.tiny_limits = float(np.max(np.abs(weights[:-1]) * limits * tiny, initial=0.0))
        self.slope, self.terms = slopes.lagrangian_gradient(weights), _terms(slopes, weights)
        scale = model.scale[form.free]
        if outset is not None:
            self.terms = np.maximum(self.terms, outset.terms(weights * model.factors, scale))
        self.differenced = slopes.uncertainty is not None
        local = slice(form.free_local)
        self.local = scale_probe.Footing(
            standing.point[local],
            model.lower[form.free[local]] / scale[local],
            model.upper[form.free[local]] / scale[local],
            self.slope[local],
            self.terms[local],
            np.full_like(adjustable, self.differenced),
            adjustable,
        )

    def widened(self, gain: float) -> Floats:
        """Factors on the free local variables' scales."""
        local, shared = self.local, np.zeros_like(self.slope[len(self.local.slope) :])
        suspects = local.suspects(self._target, gain)
        if suspects.any():
            suspects *= local.slope**2 >= 2 * gain * self._bends()[: len(suspects)]
        return scale_probe.widened(
            local, suspects, self._target, gain, lambda move: self.change(move, shared)
        )

    def change(self, local: Floats, shared: Floats) -> tuple[float, float] | None:
        """A `scale_probe.Change`. A probe point is far from the design, so errors are ignored."""
        standing, weights = self._standing, self._weights
        if not (local.any() or shared.any()):
            return 0.0, 0.0
        move = np.concatenate([local, shared])
        try:
            values = self._model.values(standing.point + move)
        except (Undefined, DisciplineError):
            return None
        noise = ROUNDING * (np.abs(values) + np.abs(standing.values)) * move.any(axis=0)
        if self._noise is not None:
            noise += 2 * self._noise
        sums = np.vdot(weights, values - standing.values), np.vdot(np.abs(weights), noise)
        return (float(sums[0]), float(sums[1])) if np.isfinite(sums).all() else None

    def _bends(self) -> Floats:
        """The diagonal of the Lagrangian's Hessian, or zeros if there is none."""
        curvature = self._model.curvature(self._standing.point, self._standing.weights)
        if curvature is None:
            return np.zeros_like(self.slope)
        pattern = curvature.triangle.pattern
        return pattern.by_row(curvature.triangle.values * (1 - pattern.off_diagonal))


def _terms(slopes: Slopes, weights: Floats) -> Floats:
    """The sum of the magnitudes that make up each slope of `weights`ᵀ values."""
    pattern = slopes.jacobian.pattern
    sums = pattern.by_column(np.abs(slopes.jacobian.values * weights[pattern.rows]))
    return np.asarray(sums + np.abs(weights[-1] * slopes.gradient))
