"""Checks a discipline's own Jacobian against differences, and names what is wrong."""

from collections.abc import Callable, Sequence

import numpy as np

from coopt.discipline_worker.checks.comparison import Comparison, Mismatch
from coopt.discipline_worker.checks.findings import Findings
from coopt.discipline_worker.checks.noise import Noise
from coopt.discipline_worker.derivatives.digits import DOUBLE
from coopt.discipline_worker.derivatives.entries import Entries
from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.derivatives.site import Site
from coopt.discipline_worker.discipline import layout_of
from coopt.discipline_worker.layout import Layout
from coopt.numerics.linalg.sparse import Mask, Sparse

# A smaller relative error is advice, not a fault. It may come from printing to four digits or from
# a loosely converged adjoint, and a run still converges.
WRONG = 1e-3
# If the differences' relative error exceeds this, the check is inconclusive.
USELESS = 0.2
NAMED_ENTRIES = 3


def entries_of(matrix: Sparse) -> Entries:
    return Entries(matrix.pattern.rows, matrix.pattern.columns, matrix.values[:, 0])


def check_jacobian(
    evaluator: FunctionEvaluator, site: Site, noise: Noise, findings: Findings
) -> Mask:
    """Record the findings, and return the rows that may be wrong."""
    discipline = evaluator.disciplines[0]
    layout = layout_of(discipline)
    comparison = Comparison(site, site.changes, site.exact, ~site.rows, noise.error, noise.sizes)
    found = comparison.mismatches()

    def name(entry: Mismatch) -> str:
        output, by = layout.model_outputs.label(entry.row), layout.model_inputs.label(entry.column)
        return f'the derivative of "{output}" by "{by}"'

    what = "Jacobian" if discipline.jacobian else "vjp" if discipline.vjp else "complex step"
    report_entries(what, found, comparison.accuracy, name, findings)
    return comparison.doubtful & bool(found)


def check_product(layout: Layout, site: Site, noise: Noise, findings: Findings) -> None:
    """One product with mixed weights, against rows that have passed their check. Those may have
    come from products too, but with a single weight of 1, which hides a weight that is misused."""
    assert site.runs.products is not None
    weights = np.sin(np.arange(2, len(site.rows) + 2)) * ~site.rows
    weights /= np.where(noise.sizes > 0, noise.sizes, 1.0)
    given, jacobian = site.runs.products.at(site.point, weights), site.exact
    count = len(given)
    expected = jacobian.transposed().times(weights, count)
    terms = jacobian.absolute().transposed().times(np.abs(weights), count)
    allowed = WRONG * np.maximum(terms, WRONG * (terms * site.lengths).max() / site.lengths)
    if (wrong := ~(np.abs(given - expected) <= allowed) & site.box.movable).any():
        k = int(wrong.argmax())
        findings.fault(
            "weights",
            f"its vjp is not the weighted sum of its outputs' gradients: by "
            f'"{layout.model_inputs.label(k)}" it gives {given[k]:.6g}, and that sum is '
            f"{expected[k]:.6g}",
        )


def report_entries(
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
