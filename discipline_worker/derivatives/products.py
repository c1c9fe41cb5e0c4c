"""A discipline's own vector-Jacobian products, and the Jacobian that they give row by row."""

import numpy as np

from coopt.discipline_worker.derivatives.blocks import GivenJacobian, product_entries
from coopt.discipline_worker.derivatives.entries import Entries
from coopt.discipline_worker.derivatives.journal import Journal
from coopt.discipline_worker.derivatives.outage import Outage
from coopt.discipline_worker.derivatives.user_code import UserCode
from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.evaluator import FailedEvaluation
from coopt.numerics.linalg.sparse import Floats


class Products:
    """Each method raises `FailedEvaluation` if the code does. Entries may not be finite."""

    def __init__(self, discipline: Discipline, code: UserCode, journal: Journal | None) -> None:
        self._discipline, self._layout = discipline, layout_of(discipline)
        self._code, self._journal = code, journal
        self._outage = Outage(self._call)

    def at(self, point: Floats, weights: Floats) -> Floats:
        """The gradient of `weights`ᵀ outputs."""
        both = np.concatenate([point, weights])
        if self._journal and (stored := self._journal.find("vjp", both)):
            return np.array(stored["values"], np.float64)
        try:
            gradient = self._call(both)
        except FailedEvaluation:
            self._outage.failed()
            raise
        self._outage.answered(both)
        if self._journal and np.isfinite(gradient).all():
            self._journal.add("vjp", both, {"values": gradient})
        return gradient

    def jacobian(self, point: Floats) -> GivenJacobian:
        count, rows = self._layout.outputs.size, []
        for row in range(count):
            gradient = self.at(point, 1.0 * (np.arange(count) == row))
            columns = np.flatnonzero(gradient)
            rows.append(Entries(np.full(len(columns), row), columns, gradient[columns]))
        return GivenJacobian(Entries.joined(rows), np.ones(count, bool))

    def _call(self, both: Floats) -> Floats:
        point, weights = np.split(both, [self._layout.inputs.size])
        returned = self._code.call("vjp", point, self._layout.model_outputs.unpack(weights))
        entries = product_entries(returned, self._discipline)
        return np.asarray(np.bincount(entries.columns, entries.values, len(point)), np.float64)
