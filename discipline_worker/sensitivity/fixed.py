"""The Jacobian's columns of fixed inputs, which differences leave out during the run.

They are taken once, at the optimum, inside the bounds that were declared. Where those leave no
room, a differenced output's slope is unknown, and is NaN.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from coopt.discipline_worker.derivatives.complex_step import STEP
from coopt.discipline_worker.derivatives.entries import Entries
from coopt.discipline_worker.derivatives.site import Site
from coopt.discipline_worker.reporting import Design
from coopt.discipline_worker.sensitivity.plain import Plain, along
from coopt.discipline_worker.sensitivity.quotient import quotient
from coopt.discipline_worker.standard_form import StandardForm
from coopt.numerics.linalg.sparse import Floats, Pattern, Sparse
from coopt.protocol.budgets import BudgetSpent
from coopt.protocol.declarations import Numbering, Quantity, joined
from coopt.protocol.errors import DisciplineError, ProblemError


def as_declared(shared: Sequence[Quantity], lower: Floats, upper: Floats) -> dict[str, Quantity]:
    """A worker's shared variables, with the bounds that the coordinator has sent for them."""
    entries = Numbering(shared, None)
    return {
        q.name: replace(q, lower=lower[entries.of([q])], upper=upper[entries.of([q])])
        for q in shared
    }


def declared_bounds(form: StandardForm, shared: Mapping[str, Quantity]) -> tuple[Floats, Floats]:
    """Of the form's variables, in the merged units."""
    quantities = form.layout.declared.local + [shared[q.name] for q in form.layout.shared]
    return joined(quantities, "lower"), joined(quantities, "upper")


def price_fixed(design: Design, shared: Mapping[str, Quantity]) -> Sparse | None:
    """What the evaluator's Jacobian lacks, if anything. The model keeps it for the reports."""
    batch, accepted, _ = design
    model, count = batch.model, batch.form.layout.inputs.size
    point, known = model.fixed_columns or (None, None)
    if point is accepted.point and known and np.isfinite(known.values).all():
        return known
    fixed = np.flatnonzero(model.lower[:count, 0] == model.upper[:count, 0])
    if model.differences is None or not len(fixed):
        return None
    plain = Plain.of(batch, accepted)
    given = plain.site.runs.given_jacobian(plain.site.point)
    rows = np.flatnonzero(~given.rows) if given else np.arange(len(plain.site.values))
    if not len(rows):
        return None
    parts = []
    with plain.widened(*declared_bounds(batch.form, shared)) as site:
        for column in map(int, fixed):
            slopes = _column(plain, site, column)[rows] / plain.factor[column]
            kept = np.flatnonzero(slopes)[: 1 if np.isnan(slopes[0]) else None]  # one NaN tells
            parts.append(Entries(rows[kept], np.full(len(kept), column), slopes[kept]))
    entries = Entries.joined(parts)
    pattern = Pattern((len(site.values), count), entries.rows, entries.columns)
    model.fixed_columns = accepted.point, Sparse(pattern, entries.values[:, None])
    return model.fixed_columns[1]


def _column(plain: Plain, site: Site, column: int) -> Floats:
    discipline, unknown = plain.evaluator.disciplines[0], np.full(len(site.values), np.nan)
    try:
        if discipline.derivatives == "complex-step":
            step, point = STEP * site.lengths[column], site.point.astype(np.complex128)
            point[column] += 1j * step
            (values,) = site.runs.probe([point])
            return unknown if values is None else values.imag / step
        found = quotient(replace(along(site, column), step=discipline.step), plain.outputs)
    except (BudgetSpent, DisciplineError, ProblemError):  # the optimum stands without this price
        return unknown
    return found.slope() if found else unknown
