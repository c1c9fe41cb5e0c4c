"""Checks a discipline's own Jacobian and Hessian against differences, and names what is wrong."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from coopt.discipline_worker.checks.comparison import Comparison, Mismatch
from coopt.discipline_worker.checks.findings import Findings
from coopt.discipline_worker.checks.noise import NOTICEABLE, Noise
from coopt.discipline_worker.derivatives.box import irregular
from coopt.discipline_worker.derivatives.digits import DOUBLE
from coopt.discipline_worker.derivatives.entries import Entries
from coopt.discipline_worker.derivatives.estimate import NOISY
from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.derivatives.site import Site
from coopt.discipline_worker.discipline import layout_of
from coopt.discipline_worker.evaluator import FailedEvaluation
from coopt.numerics.sparse import Floats, Mask, Sparse

# An entry that is off by less than this, relatively, may be printed to four digits or come from a
# loosely converged adjoint. A run still converges on it.
WRONG = 1e-3
# Differences that are less accurate than this have checked nothing.
USELESS = 0.2
NAMED_ENTRIES = 3


def entries_of(matrix: Sparse) -> Entries:
    return Entries(matrix.pattern.rows, matrix.pattern.columns, matrix.values[:, 0])


def check_jacobian(
    evaluator: FunctionEvaluator, site: Site, noise: Noise, findings: Findings
) -> Mask:
    """Return the rows that are in doubt."""
    discipline = evaluator.disciplines[0]
    layout = layout_of(discipline)
    comparison = Comparison(site, site.changes, site.exact, ~site.rows, noise.error, noise.sizes)
    found = comparison.mismatches()

    def name(entry: Mismatch) -> str:
        output, by = layout.model_outputs.label(entry.row), layout.model_inputs.label(entry.column)
        return f'the derivative of "{output}" by "{by}"'

    what = "Jacobian" if discipline.jacobian else "complex step"
    _report(what, found, comparison.accuracy, name, findings)
    return comparison.doubtful & bool(found)


def check_hessian(
    evaluator: FunctionEvaluator, site: Site, noise: Noise, doubtful: Mask, findings: Findings
) -> None:
    """Against differences of the Jacobian, in the rows where that can be trusted."""
    layout, size = layout_of(evaluator.disciplines[0]), len(site.point)
    trusted = ~doubtful & ~(site.rows & (noise.relative > NOTICEABLE))
    if not trusted.any():
        findings.facts["Hessian"] = "not checked, for want of a Jacobian to rely on"
        return
    weights = trusted * irregular(len(trusted)) / np.where(noise.sizes > 0, noise.sizes, 1.0)

    def jacobian(point: Floats) -> Entries:
        return entries_of(evaluator.jacobian(point[:, None]))

    def gradient(point: Floats, weights: Floats) -> Floats:
        return jacobian(point).transposed().times(weights, size)

    def hessian(weights: Floats) -> Entries:
        half = entries_of(evaluator.hessian(site.point[:, None], weights[:, None]))
        return Entries.joined([half, half.where(half.rows != half.columns).transposed()])

    def changes(points: Iterable[Floats]) -> Iterator[Floats | None]:
        for point in points:
            try:
                yield gradient(point, weights) - here
            except FailedEvaluation:
                yield None

    first, here = jacobian(site.point), gradient(site.point, weights)
    sizes = np.maximum(first.absolute().transposed().times(weights, size), 1 / site.lengths)
    precision = DOUBLE**0.5 if (site.rows & trusted).any() else NOISY * DOUBLE
    error = max(precision, float(noise.relative[trusted].max())) * sizes
    comparison = Comparison(site, changes, hessian(weights), site.box.width > 0, error, sizes)
    found = comparison.mismatches()
    places = {(entry.row, entry.column) for entry in found}
    found = [e for e in found if e.row <= e.column or (e.column, e.row) not in places]

    def alone(entry: Mismatch) -> tuple[int, Mismatch]:
        """The output that is most to blame, found by halving, and its own entry."""
        unit = (np.arange(size) == entry.row) * 1.0
        ends = [
            site.moved(s * comparison.reach * (np.arange(size) == entry.column)) for s in (1, -1)
        ]
        after, before = (jacobian(end).times(unit, len(weights)) for end in ends)
        true = (after - before) / (ends[0] - ends[1])[entry.column]

        def given(weights: Floats) -> float:
            return float(hessian(weights).times(unit, size)[entry.column])

        def miss(outputs: Iterable[int]) -> float:
            part = weights * np.isin(np.arange(len(weights)), list(outputs))
            return abs(given(part) - float(true @ part))

        outputs = np.flatnonzero(trusted)
        while len(outputs) > 1:
            outputs = max(np.array_split(outputs, 2), key=miss)
        own = given((np.arange(len(weights)) == outputs[0]) * 1.0)
        return int(outputs[0]), Mismatch(
            entry.row, entry.column, own, true[outputs[0]], entry.share
        )

    blamed = {own: output for output, own in map(alone, found[:NAMED_ENTRIES])}

    def name(entry: Mismatch) -> str:
        by = " and ".join(f'"{layout.model_inputs.label(k)}"' for k in (entry.row, entry.column))
        return f'the second derivative of "{layout.model_outputs.label(blamed[entry])}" by {by}'

    _report("Hessian", list(blamed), comparison.accuracy, name, findings)


def _report(
    what: str,
    found: Sequence[Mismatch],
    accuracy: float | None,
    name: Callable[[Mismatch], str],
    findings: Findings,
) -> None:
    wrong = [entry for entry in found if entry.relative > WRONG]
    entries = wrong or found
    lines = [
        f"{name(entry)} is given as {entry.given:.6g}, and differences give {entry.differenced:.6g}"
        for entry in entries[:NAMED_ENTRIES]
    ]
    if len(entries) > NAMED_ENTRIES:
        lines.append(f"and at least {len(entries) - NAMED_ENTRIES} more")
    if wrong:
        findings.fault(
            what, "\n".join([f"its {what} is wrong near the start, worst first:", *lines])
        )
    elif found:
        findings.advise(what, f"its {what} is slightly off, which may slow the end:\n{lines[0]}")
    elif accuracy is None:
        findings.advise(what, f"its {what} is not checked: it fails at points near the start")
    elif accuracy > USELESS:
        findings.advise(what, f"its {what} is not wholly checked: an output is too rough for that")
    else:
        findings.facts[what] = f"agrees with differences, to {max(accuracy, DOUBLE):.0e}"
