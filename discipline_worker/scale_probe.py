"""A batch's part of the probe for under-scaled variables (numerics/nlp/scale_probe.py)."""

import numpy as np

from coopt.discipline_worker.scaled_model import ScaledModel
from coopt.numerics.linalg.sparse import Floats, Indices, Mask, Pattern, Sparse
from coopt.numerics.nlp import scale_probe
from coopt.numerics.nlp.model import Derivatives, Undefined
from coopt.numerics.worker.newton import AcceptedIterate
from coopt.protocol.errors import DisciplineError
from coopt.records import record

# What rounding leaves in a sum of exact values, relative to their magnitudes.
ROUNDING = 1e-14


@record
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

    def terms(self, weights: Floats, scale: Floats, kind: type[Sparse]) -> Floats:
        """As `slope_terms`, by variables of that `scale`."""
        pattern = Pattern((len(weights), len(scale)), self.rows, self.columns)
        sums = kind(pattern, self.entries).column_terms(weights)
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
        row_limits: tuple[Floats, Floats],
    ) -> None:
        self._model, self._accepted, self.target = model, accepted, target
        form, derivatives = model.form, model.derivatives(accepted.point)
        self._noise = derivatives.noise
        norms, prices = derivatives.jacobian.row_norms(), np.abs(accepted.weights[:-1])
        self._weights = weights = accepted.weights.copy()
        # A tiny multiplier may cancel a tiny slope. An inequality left out still stops a probe.
        priced = prices * norms > scale_probe.STRONG * target
        weights[:-1] *= priced
        priced[: form.rows] |= np.equal(*row_limits)
        rows = accepted.values[: form.rows]
        lower, upper = (limit * model.factors[: form.rows] for limit in row_limits)
        self._room = (
            np.where(priced[: form.rows], -np.inf, np.minimum(lower, rows)),
            np.where(priced[: form.rows], np.inf, np.maximum(upper, rows)),
        )
        limits = extent * model.factors[:-1]
        tiny = limits < scale_probe.TINY * norms
        self.tiny_limits = float(np.max(np.abs(weights[:-1]) * limits * tiny, initial=0.0))
        self.slope, self.terms = (
            derivatives.lagrangian_gradient(weights),
            slope_terms(derivatives, weights),
        )
        # Along a chain of equalities prices may fade, and a term then cancels with one left out.
        chained = self.terms > np.abs(weights[-1] * derivatives.gradient)
        with_equalities = np.concatenate([accepted.weights[:-1] * priced, weights[-1:]])
        self.slope = np.where(chained, derivatives.lagrangian_gradient(with_equalities), self.slope)
        scale, kind = model.scale[form.free], type(derivatives.jacobian)
        if initial is not None:
            self.terms = np.maximum(self.terms, initial.terms(weights * model.factors, scale, kind))
        self.effect = slope_terms(derivatives, np.ones_like(weights))
        if initial is not None:
            self.effect += initial.terms(model.factors, scale, kind)
        self.differenced = derivatives.uncertainty is not None
        local, faint = slice(form.free_local), scale_probe.WORTHWHILE * target
        lower, upper = model.bounds()
        self.local = scale_probe.ProbeSite(
            accepted.point[local],
            lower[local],
            upper[local],
            self.slope[local],
            self.terms[local],
            np.full_like(adjustable, self.differenced),
            ((self.terms if self.differenced else self.effect) <= faint)[local],
            adjustable,
        )

    def probed(self, gain: float) -> scale_probe.Probed:
        """Of the free local variables."""
        local, shared = self.local, np.zeros_like(self.slope[len(self.local.slope) :])
        suspects = local.suspects(self.target, gain)
        if suspects.any():
            suspects *= local.slope**2 >= 2 * gain * self._bends()[: len(suspects)]
        return scale_probe.probed(
            local, suspects, self.target, gain, lambda move: self.change(move, shared)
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
        rows = values[: len(self._room[0])]
        broken = (rows < self._room[0]).any() or (rows > self._room[1]).any()
        noise = ROUNDING * (np.abs(values) + np.abs(accepted.values)) * move.any(axis=0)
        if self._noise is not None:
            noise += 2 * self._noise
        sums = np.vdot(weights, values - accepted.values), np.vdot(np.abs(weights), noise)
        rise = abs(sums[0]) if broken else sums[0]  # a gain beyond a limit is none
        return (float(rise), float(sums[1])) if np.isfinite(sums).all() else None

    def _bends(self) -> Floats:
        """The diagonal of the Lagrangian's Hessian, or zeros if there is none."""
        curvature = self._model.hessian(self._accepted.point, self._accepted.weights)
        if curvature is None:
            return np.zeros_like(self.slope)
        pattern = curvature.triangle.pattern
        return pattern.by_row(curvature.triangle.values * (1 - pattern.off_diagonal))


def slope_terms(derivatives: Derivatives, weights: Floats) -> Floats:
    """The sum of the magnitudes that make up each slope of `weights`ᵀ values."""
    sums = derivatives.jacobian.column_terms(weights[:-1])
    return np.asarray(sums + np.abs(weights[-1] * derivatives.gradient))
