"""A batch of disciplines as the loop's `Model`: scaled, and without its fixed variables."""

import copy
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from coopt.discipline_worker.discipline import has_hessian
from coopt.discipline_worker.evaluator import Differencing, Evaluator, FailedEvaluation
from coopt.discipline_worker.standard_form import StandardForm
from coopt.numerics.linalg.sparse import Floats, Picks, Sparse
from coopt.numerics.nlp.model import Derivatives, Hessian, Undefined

# A magnitude falls by this factor at a time, so that a difference's step seldom changes.
MAGNITUDE_FALL, MAX_FALLS = 256.0, 2


def stacked(columns: Sequence[Floats]) -> Floats:
    return np.stack(columns, axis=1)


# The last steps to an optimum jitter by less than this, relative to the variables.
LONG_MOVE = 1e-4


def _sparse_kind(batched: bool) -> type[Sparse]:
    if not batched:
        return Sparse
    from coopt.numerics.batched.products import VectorSparse

    return VectorSparse


class ScaledModel:
    """`start`, `scale` and `origin` are by the standard form's variables, with a lane for each
    discipline. A point's entry is (variable - origin) / scale."""

    def __init__(
        self,
        evaluator: Evaluator,
        forms: Sequence[StandardForm],
        start: Floats,
        scale: Floats,
        origin: Floats,
    ) -> None:
        self.origin = origin
        self._free_origin = origin[forms[0].free] if origin.any() else 0.0
        self.evaluator, self.form, self._start = evaluator, forms[0], start
        self.differences = evaluator if isinstance(evaluator, Differencing) else None
        form = self.form
        self.lower, self.upper = (
            stacked([f.lower for f in forms]),
            stacked([f.upper for f in forms]),
        )
        self._weight = stacked([f.weight for f in forms])
        self._maps, self._coupling_rows = form.maps, form.maps.coupling_rows
        self._inputs = form.layout.inputs.size
        self._first_scale = scale[: self._inputs]
        self._magnitude: Floats | None = None
        self._sparse = _sparse_kind(evaluator.batched)
        self._users_errors = np.geterr()
        # Points and their Jacobians. A batch's are computed again, as quickly as they are fetched.
        self.recent: deque[tuple[Floats, Sparse | None]] = deque(maxlen=2)
        self.previous: Floats | None = None  # where each entry came from, in its last long move
        self.fixed_columns: tuple[Floats, Sparse] | None = None  # at a point, if differenced
        self.failure: FailedEvaluation | None = None
        self.apart = False
        self.floor = np.zeros_like(scale)  # below which no magnitude falls
        self.rescale(scale, np.ones((form.size, len(forms))))

    def rescale(self, scale: Floats, factors: Floats) -> None:
        """From now on, divide the variables by `scale` and multiply the values by `factors`."""
        self.scale, self.factors = scale, factors
        self._free_scale = scale[self.form.free]
        self._terms = self._sparse(self._maps.terms, self._weight * factors[self.form.target])
        self._last: tuple[Floats, Floats] | None = None
        self._last_derivatives: tuple[Floats, Derivatives] | None = None
        self._objective: Sparse | None = None

    def on(self, evaluator: Evaluator) -> "ScaledModel":
        """Another function of the same inputs and outputs, in the same scales."""
        other = copy.copy(self)
        other.evaluator, other.recent, other._magnitude = evaluator, deque(maxlen=2), None
        other.differences = evaluator if isinstance(evaluator, Differencing) else None
        other.rescale(self.scale, self.factors)
        return other

    def variables(self, point: Floats) -> Floats:
        """All of them, in the user's units, and never outside the bounds."""
        if self._last is None or self._last[0] is not point:
            whole = free = point * self._free_scale
            free += self._free_origin
            if len(free) < len(self._start):
                whole = self._start.copy()
                whole[self.form.free] = free
            np.maximum(whole, self.lower, out=whole)
            self._last = point, np.minimum(whole, self.upper, out=whole)
        return self._last[1]

    def scaled(self, variables: Floats) -> Floats:
        """The point that stands for all these variables."""
        return np.asarray((variables[self.form.free] - self._free_origin) / self._free_scale)

    def bounds(self) -> tuple[Floats, Floats]:
        """Of a point."""
        return self.scaled(self.lower), self.scaled(self.upper)

    def inputs(self, point: Floats) -> Floats:
        return self.variables(point)[: self._inputs]

    def confine(self, point: Floats) -> None:
        """Give finite differences magnitudes that follow a variable down from a large start."""
        if self.differences is None:
            return
        first, origin = self._first_scale, self.origin[: self._inputs]
        size = np.maximum(np.abs(self.inputs(point) - origin), np.minimum(first, 1.0))
        falls = np.floor(np.log(np.maximum(first / size, 1.0)) / np.log(MAGNITUDE_FALL))
        magnitude = first / MAGNITUDE_FALL ** np.minimum(falls, MAX_FALLS)
        magnitude = np.maximum(magnitude, self.floor[: self._inputs])
        if self._magnitude is None or not np.array_equal(magnitude, self._magnitude):
            self._magnitude = magnitude
            count = self._inputs
            self.differences.confine(self.lower[:count], self.upper[:count], magnitude, origin)

    def values(self, point: Floats) -> Floats:
        variables = self.variables(point)
        with self._users_code():
            outputs = self.evaluator.values(variables[: self._inputs])
        return self.values_of(outputs, variables)

    def values_of(self, outputs: Floats, variables: Floats) -> Floats:
        """The map is linear, so it serves their derivatives too."""
        values = self._terms.times(outputs)
        if len(self._coupling_rows):
            values[self._coupling_rows] -= (
                variables[self.form.coupled] * self.factors[self._coupling_rows]
            )
        return values

    def derivatives(self, point: Floats) -> Derivatives:
        if not self.evaluator.batched:
            return self._derivatives(point)
        if self._last_derivatives is None or self._last_derivatives[0] is not point:
            self._last_derivatives = None  # so that the new ones can take their memory
            self._last_derivatives = point, self._derivatives(point)  # the judge asks again
        return self._last_derivatives[1]

    def _derivatives(self, point: Floats) -> Derivatives:
        self.confine(point)
        with self._users_code():
            raw = self.evaluator.jacobian(self.inputs(point))
        if self.recent and self.recent[-1][0] is not point:
            last = self.recent[-1][0]
            moved = np.abs(point - last) > LONG_MOVE * np.maximum(np.abs(point), 1.0)
            self.previous = last if self.previous is None else np.where(moved, last, self.previous)
        self.recent.append((point, None if self.evaluator.batched else raw))
        return self.from_jacobian(raw)

    def from_jacobian(self, raw: Sparse) -> Derivatives:
        """The derivatives that go with one of the evaluator's Jacobians."""
        maps, scale = self._maps.of_jacobian(raw.pattern), self._free_scale
        values = self._picked(raw, maps.row_picks, self._terms.values)
        if len(maps.ties[0]):
            values = np.concatenate([values, -self.factors[maps.ties[0]] * scale[maps.ties[1]]])
        if self._objective is None or self._objective.pattern is not maps.gradient:
            factors = self._terms.values[maps.gradient_terms] * scale[maps.gradient.rows]
            self._objective = self._sparse(maps.gradient, factors)
        gradient = self._objective.times(raw.values)
        return Derivatives(gradient, self._sparse(maps.rows, values), *self._uncertainties())

    def jacobian_at(self, point: Floats) -> Sparse | None:
        """The evaluator's, if that costs no run."""
        known = next((raw for at, raw in reversed(self.recent) if at is point), None)
        if known is None and self.evaluator.batched:
            with self._users_code():
                return self.evaluator.jacobian(self.inputs(point))
        return known

    def hessian(self, point: Floats, weights: Floats) -> Hessian | None:
        if not has_hessian(self.form.discipline):
            return None
        with self._users_code():
            raw = self.evaluator.hessian(self.inputs(point), self.output_weights(weights))
        pattern, picks = self._maps.of_hessian(raw.pattern)
        return Hessian(Sparse(pattern, self._picked(raw, picks, self._free_scale)))

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        if self.differences is None:
            return False
        try:
            with self._users_code():
                if confirming:
                    return not self.differences.confirm(self.inputs(point))
                return self.differences.refine_differences(self.inputs(point))
        except Undefined:
            return False

    def output_weights(self, weights: Floats) -> Floats:
        """The weight of each of the user's outputs in `weights`ᵀ values."""
        return self._terms.transposed_times(weights)

    @contextmanager
    def _users_code(self) -> Iterator[None]:
        try:
            with np.errstate(**self._users_errors):
                yield
        except FailedEvaluation as failure:
            self.failure = failure
            cause = f"{failure.discipline}: {failure.cause}"
            raise Undefined(cause if self.apart else str(failure)) from None

    def _uncertainties(self) -> tuple[Floats | None, Sparse | None]:
        if self.differences is None:
            return None, None
        raw = self.differences.uncertainty()
        noise = self._terms.term_sizes(self.differences.noise())
        if not raw.values.any():
            return noise if noise.any() else None, None
        maps = self._maps.of_jacobian(raw.pattern)
        errors = self._picked(raw, maps.whole_picks, self._terms.values)
        return noise, Sparse(maps.whole, np.abs(errors))

    def _picked(self, raw: Sparse, picks: Picks, left: Floats) -> Floats:
        return self._sparse(raw.pattern, raw.values).picked(picks, left, self._free_scale)
