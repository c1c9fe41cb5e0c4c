"""Checks a discipline's own Hessian against differences of its Jacobian."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from coopt.discipline_worker.checks.comparison import Comparison, Mismatch
from coopt.discipline_worker.checks.findings import Findings
from coopt.discipline_worker.checks.jacobian import NAMED_ENTRIES, WRONG, entries_of, report_entries
from coopt.discipline_worker.checks.noise import NOTICEABLE, Noise
from coopt.discipline_worker.derivatives.box import irregular
from coopt.discipline_worker.derivatives.digits import DOUBLE
from coopt.discipline_worker.derivatives.entries import Entries
from coopt.discipline_worker.derivatives.estimate import NOISY
from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.derivatives.site import Site
from coopt.discipline_worker.discipline import layout_of
from coopt.discipline_worker.evaluator import FailedEvaluation
from coopt.numerics.linalg.sparse import Floats, Indices, Mask


def check_hessian(
    evaluator: FunctionEvaluator, site: Site, noise: Noise, doubtful: Mask, findings: Findings
) -> None:
    """Check the Hessian of a weighted sum of the outputs whose Jacobian rows can be trusted."""
    trusted = ~doubtful & ~(site.rows & (noise.relative > NOTICEABLE))
    if not trusted.any():
        findings.facts["Hessian"] = "not checked, for want of a Jacobian to rely on"
        return
    weights = trusted * irregular(len(trusted)) / np.where(noise.sizes > 0, noise.sizes, 1.0)
    total = _WeightedSum(evaluator, site, weights)
    if not total.is_linear_in_weights():
        findings.fault("Hessian", "its Hessian is not in proportion to the weights that it gets")
        return
    precision = DOUBLE**0.5 if (site.rows & trusted).any() else NOISY * DOUBLE
    error = max(precision, float(noise.relative[trusted].max())) * total.sizes
    free = site.box.movable
    comparison = Comparison(site, total.changes, total.hessian(weights), free, error, total.sizes)
    found = comparison.mismatches()
    places = {(entry.row, entry.column) for entry in found}
    found = [e for e in found if e.row <= e.column or (e.column, e.row) not in places]
    found.sort(key=lambda entry: entry.relative <= WRONG)
    blamed = dict(total.blamed(entry, comparison.reach) for entry in found[:NAMED_ENTRIES])
    inputs = layout_of(evaluator.disciplines[0]).model_inputs

    def name(entry: Mismatch) -> str:
        by = " and ".join(f'"{inputs.label(k)}"' for k in (entry.row, entry.column))
        return f"the second derivative of {blamed[entry]} by {by}"

    report_entries("Hessian", list(blamed), comparison.accuracy, name, findings)


class _WeightedSum:
    """A weighted sum of the outputs. `sizes` holds the magnitudes of its gradient's entries."""

    def __init__(self, evaluator: FunctionEvaluator, site: Site, weights: Floats) -> None:
        self._evaluator, self._site, self._weights = evaluator, site, weights
        self._size = len(site.point)
        transposed = self._jacobian(site.point).transposed()
        self._gradient = transposed.times(weights, self._size)
        self.sizes = np.maximum(transposed.absolute().times(weights, self._size), 1 / site.lengths)

    def hessian(self, weights: Floats) -> Entries:
        half = entries_of(self._evaluator.hessian(self._site.point[:, None], weights[:, None]))
        return Entries.joined([half, half.where(half.rows != half.columns).transposed()])

    def is_linear_in_weights(self) -> bool:
        move = self._site.lengths * irregular(self._size)
        twice, once = (self.hessian(k * self._weights).times(move, self._size) for k in (-2, 1))
        return bool((np.abs(twice + 2 * once) <= WRONG * (np.abs(once) + self.sizes)).all())

    def changes(self, points: Iterable[Floats]) -> Iterator[Floats | None]:
        for point in points:
            try:
                gradient = self._jacobian(point).transposed().times(self._weights, self._size)
            except FailedEvaluation:
                yield None
            else:
                yield gradient - self._gradient

    def blamed(self, entry: Mismatch, reach: Floats) -> tuple[Mismatch, str]:
        """Bisect for the output most responsible for `entry`. Returns its entry and its name."""
        outputs, unit = len(self._weights), np.eye(1, self._size, entry.row)[0]
        move = reach * np.eye(1, self._size, entry.column)[0]
        ends = [self._site.moved(side * move) for side in (1, -1)]
        after, before = (self._jacobian(end).times(unit, outputs) for end in ends)
        true = (after - before) / (ends[0] - ends[1])[entry.column]

        def given(weights: Floats) -> float:
            return float(self.hessian(weights).times(unit, self._size)[entry.column])

        def miss(rows: Indices) -> float:
            weights = self._weights * np.isin(np.arange(outputs), rows)
            return abs(given(weights) - float(true @ weights))

        rows = np.flatnonzero(self._weights)
        while len(rows) > 1:
            rows = max(np.array_split(rows, 2), key=miss)
        row = int(rows[0])
        own = replace(entry, given=given(np.eye(1, outputs, row)[0]), differenced=true[row])
        if own.relative <= WRONG < entry.relative:
            return entry, "a weighted sum of the outputs"
        return own, f'"{layout_of(self._evaluator.disciplines[0]).model_outputs.label(row)}"'

    def _jacobian(self, point: Floats) -> Entries:
        return entries_of(self._evaluator.jacobian(point[:, None]))
