"""Unit conversion around an evaluator, for disciplines whose units are not the merged ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from coopt.discipline_worker.evaluator import Calls, Differencing, Evaluator
from coopt.discipline_worker.standard_form import StandardForm
from coopt.numerics.linalg.sparse import Floats, Sparse
from coopt.protocol.declarations import joined


def in_merged_units(evaluator: Evaluator, forms: Sequence[StandardForm]) -> Evaluator:
    """Wrap `evaluator` to take inputs in the merged units, if any lane's form needs that."""
    if not any(form.conversions for form in forms):
        return evaluator
    if isinstance(evaluator, Differencing):
        return _ConvertingDifferences(evaluator, evaluator, forms)
    return _Converting(evaluator, forms)


class OwnUnits:
    """Converts inputs from the merged units to those of each lane's function."""

    def __init__(self, forms: Sequence[StandardForm]) -> None:
        declared = [form.layout.local + form.layout.reads for form in forms]
        self._lower, self._upper = (
            np.stack([joined(own, side) for own in declared], axis=1) for side in ("lower", "upper")
        )
        self.factor, self._offset = np.ones_like(self._lower), np.zeros_like(self._lower)
        for lane, form in enumerate(forms):
            for name, conversion in form.conversions.items():
                at = form.layout.inputs.slices[name], lane
                self.factor[at], self._offset[at] = conversion.factor, conversion.offset

    def __call__(self, inputs: Floats) -> Floats:
        """Clip to the declared bounds, which a round trip of conversions may overstep."""
        return np.asarray(np.clip((inputs - self._offset) / self.factor, self._lower, self._upper))


class _Converting:
    """Converts inputs only: a coupling has its producer's units, and a link converts by weight."""

    def __init__(self, evaluator: Evaluator, forms: Sequence[StandardForm]) -> None:
        self.disciplines, self.batched = evaluator.disciplines, evaluator.batched
        self._evaluator, self._own = evaluator, OwnUnits(forms)
        self._factor = self._own.factor

    def values(self, inputs: Floats) -> Floats:
        return self._evaluator.values(self._own(inputs))

    def jacobian(self, inputs: Floats) -> Sparse:
        return self._by_merged(self._evaluator.jacobian(self._own(inputs)))

    def hessian(self, inputs: Floats, weights: Floats) -> Sparse:
        half = self._by_merged(self._evaluator.hessian(self._own(inputs), weights))
        return Sparse(half.pattern, half.values / self._factor[half.pattern.rows])

    def report(self, inputs: Floats) -> list[dict[str, Any]]:
        return self._evaluator.report(self._own(inputs))

    def calls(self) -> list[Calls]:
        return self._evaluator.calls()

    def _by_merged(self, matrix: Sparse) -> Sparse:
        return Sparse(matrix.pattern, matrix.values / self._factor[matrix.pattern.columns])


class _ConvertingDifferences(_Converting):
    """Takes difference steps in the function's own units, in which an input deck rounds them."""

    def __init__(
        self, evaluator: Evaluator, differences: Differencing, forms: Sequence[StandardForm]
    ) -> None:
        super().__init__(evaluator, forms)
        self._differences = differences

    def confine(
        self, lower: Floats, upper: Floats, magnitude: Floats, origin: Floats | None = None
    ) -> None:
        own = None if origin is None else self._own(origin) * (origin != 0)
        self._differences.confine(self._own(lower), self._own(upper), magnitude / self._factor, own)

    def noise(self) -> Floats:
        return self._differences.noise()

    def uncertainty(self) -> Sparse:
        return self._by_merged(self._differences.uncertainty())

    def refine_differences(self, inputs: Floats) -> bool:
        return self._differences.refine_differences(self._own(inputs))

    def confirm(self, inputs: Floats) -> bool:
        return self._differences.confirm(self._own(inputs))

    def snapshot(self) -> dict[str, Any]:
        return self._differences.snapshot()

    def restore(self, state: dict[str, Any]) -> None:
        self._differences.restore(state)
