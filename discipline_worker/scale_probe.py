"""A batch's part of the probe for under-scaled variables (numerics/nlp/scale_probe.py)."""

from dataclasses import dataclass

import numpy as np

from coopt.discipline_worker.scaled_model import ScaledModel
from coopt.numerics.linalg.sparse import Floats, Indices, Mask, Scatter
from coopt.numerics.nlp import scale_probe
from coopt.numerics.nlp.model import Derivatives, Undefined
from coopt.numerics.worker.newton import AcceptedIterate
from coopt.protocol.errors import DisciplineError

# What rounding leaves in a sum of exact values, relative to their magnitudes.
ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class InitialDerivatives:
    """The slopes at the run's start, by variables of this `scale`, before any value was scaled."""

    gradient: Floats
    rows: Indices
    columns: Indices
    entries: Floats
    scale: Floats

    SCHEMA = "InitialDerivatives: gradient rows columns entries scale"

    @classmethod
    def of(cls, derivatives: Derivatives, scale: Floats) -> "InitialDerivatives":
        pattern = derivatives.jacobian.pattern
        return cls(
            derivatives.gradient, pattern.rows, pattern.columns, derivatives.jacobian.values, scale
        )

    def terms(self, weights: Floats, scale: Floats) -> Floats:
        """As `_terms`, by variables of that `scale`."""
        sums = Scatter(self.columns, len(scale))(np.abs(self.entries * weights[self.rows]))
        return np.asarray((sums + np.abs(weights[-1] * self.gradient)) * scale / self.scale)


class ScaleProbe:
    """Arrays by variable cover the whole point: the free local variables, then the shared ones.

    `extent` is the magnitude of the limits of the rows and the links.
    """

    def __init__(
        self,
        model: ScaledModel,
        accepted: AcceptedIterate,
        initial: InitialDerivatives | None,
        extent: Floats,
        adjustable: Mask,
        target: float,
    ) -> None:
        self._model, self._accepted, self._target = model, accepted, target
        form, derivatives = model.form, model.derivatives(accepted.point)
        self._noise = derivatives.noise
        norms, prices = derivatives.jacobian.row_norms(), np.abs(accepted.weights[:-1])
        self._weights = weights = accepted.weights.copy()
        weights[:-1] *= prices * norms > scale_probe.STRONG * target
        limits = extent * model.factors[:-1]
        tiny = limits < scale_probe.TINY * norms
        self.tiny_limits = float(np.max(np.abs(weights[:-1]) * limits * tiny, initial=0.0))
        self.slope, self.terms = (
            derivatives.lagrangian_gradient(weights),
            _terms(derivatives, weights),
        )
        scale = model.scale[form.free]
        if initial is not None:
            self.terms = np.maximum(self.terms, initial.terms(weights * model.factors, scale))
        self.differenced = derivatives.uncertainty is not None
        local = slice(form.free_local)
        self.local = scale_probe.ProbeSite(
            accepted.point[local],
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
        accepted, weights = self._accepted, self._weights
        if not (local.any() or shared.any()):
            return 0.0, 0.0
        move = np.concatenate([local, shared])
        try:
            values = self._model.values(accepted.point + move)
        except (Undefined, DisciplineError):
            return None
        noise = ROUNDING * (np.abs(values) + np.abs(accepted.values)) * move.any(axis=0)
        if self._noise is not None:
            noise += 2 * self._noise
        sums = np.vdot(weights, values - accepted.values), np.vdot(np.abs(weights), noise)
        return (float(sums[0]), float(sums[1])) if np.isfinite(sums).all() else None

    def _bends(self) -> Floats:
        """The diagonal of the Lagrangian's Hessian, or zeros if there is none."""
        curvature = self._model.hessian(self._accepted.point, self._accepted.weights)
        if curvature is None:
            return np.zeros_like(self.slope)
        pattern = curvature.triangle.pattern
        return pattern.by_row(curvature.triangle.values * (1 - pattern.off_diagonal))


def _terms(derivatives: Derivatives, weights: Floats) -> Floats:
    """The sum of the magnitudes that make up each slope of `weights`ᵀ values."""
    pattern = derivatives.jacobian.pattern
    sums = pattern.by_column(np.abs(derivatives.jacobian.values * weights[pattern.rows]))
    return np.asarray(sums + np.abs(weights[-1] * derivatives.gradient))
