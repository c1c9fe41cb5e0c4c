"""The Jacobian's columns of fixed inputs, which differences leave out during the run.

They are taken once, at the optimum, inside the bounds that were declared. Where those leave no
room, a differenced output's slope is unknown, and is NaN.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from coopt.discipline_worker.derivatives.complex_step import STEP
from coopt.discipline_worker.derivatives.site import Site
from coopt.discipline_worker.reporting import Design
from coopt.discipline_worker.sensitivity.plain import Plain, along
from coopt.discipline_worker.sensitivity.quotient import quotient
from coopt.discipline_worker.standard_form import StandardForm
from coopt.numerics.linalg.sparse import Floats, Pattern, Sparse
from coopt.protocol.declarations import Numbering, Quantity, joined
from coopt.protocol.errors import DisciplineError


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
    if model.fixed_columns and model.fixed_columns[0] is accepted.point:
        return model.fixed_columns[1]
    fixed = np.flatnonzero(model.lower[:count, 0] == model.upper[:count, 0])
    if model.differences is None or not len(fixed):
        return None
    plain = Plain.of(batch, accepted)
    given = plain.site.runs.given_jacobian(plain.site.point)
    rows = np.flatnonzero(~given.rows) if given else np.arange(len(plain.site.values))
    if not len(rows):
        return None
    with plain.widened(*declared_bounds(batch.form, shared)) as site:
        slopes = np.array([_column(plain, site, k)[rows] / plain.factor[k] for k in fixed])
    among, within = np.nonzero(slopes)
    pattern = Pattern((len(site.values), count), rows[within], fixed[among])
    model.fixed_columns = accepted.point, Sparse(pattern, slopes[among, within, None])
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
    except DisciplineError:  # as a code that takes only whole numbers may raise: the optimum stands
        return unknown
    return found.slope() if found else unknown
