"""The constraints and the couplings that a batch's iterate breaks, in the user's units."""

from collections.abc import Iterator

import numpy as np

from coopt.discipline_worker.batch import Batch
from coopt.discipline_worker.layout import Slots
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.qp import excess
from coopt.numerics.worker.newton import AcceptedIterate
from coopt.protocol.verdicts import Violation

# The most entries that one discipline lists.
LISTED = 20


def violations(
    batch: Batch, accepted: AcceptedIterate, region: Region, level: float
) -> Iterator[Violation]:
    """A coupling's value is what its discipline computes, and its limit the shared variable."""
    model, rows = batch.model, batch.form.rows
    outside = excess(accepted.values[:rows], region) / np.minimum(region.row_unit, 1.0)
    values, variables = accepted.values / model.factors, model.variables(accepted.point)
    for lane in np.flatnonzero((outside > level).any(axis=0)).tolist():
        form = batch.forms[lane]
        constraints, couplings = (
            Slots({q.name: q.shape for q in named})
            for named in (form.layout.constraints, form.layout.couplings)
        )
        broken = np.flatnonzero(outside[:, lane] > level)
        for row in broken[np.argsort(-outside[broken, lane], kind="stable")][:LISTED]:
            value, coupling = values[row, lane], row - len(form.limited)
            if coupling < 0:
                name, entry = constraints.place(form.limited[row])
                limit = np.clip(value, form.row_lower[row], form.row_upper[row])
            else:
                name, entry = couplings.place(coupling)
                limit = variables[form.coupled[coupling], lane]
                value += limit
            worst = float(outside[row, lane])
            yield Violation(form.discipline.name, name, entry, float(value), float(limit), worst)
