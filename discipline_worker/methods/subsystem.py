"""A discipline as a subsystem of Wierzbicki's (39): objective f(y), constraints g(y), responses.

y is its local variables and its copies of the shared variables that it reads. A coupling that it
computes has no copy and no constraint: the response is the output h(y) itself. All matrices are
dense, like the quasi-Newton matrices that use them.
"""

from functools import cached_property

import numpy as np

from coopt.discipline_worker.methods.copies import Copy
from coopt.discipline_worker.scaled_model import ScaledModel
from coopt.numerics.linalg.sparse import Floats, dense
from coopt.numerics.methods.saddle_point import Limits
from coopt.numerics.nlp.dense import dense_gradients, dense_symmetric, moderate
from coopt.numerics.worker.newton import AcceptedIterate
from coopt.records import record


@record
class OutputDerivatives:
    """The outputs' Jacobian, the finite-difference error of its entries, and the outputs' noise."""

    jacobian: Floats
    uncertainty: Floats
    noise: Floats


class Subsystem:
    """Its *outputs* are its constraint `rows`, its `responses` and last its objective.

    They are a fixed linear map of the discipline's values and variables.
    """

    def __init__(self, copy: Copy) -> None:
        model, region = copy.part.model, copy.region
        assert isinstance(model, ScaledModel)
        self._copy, self._model, self._start = copy, model, copy.design.point[:, 0]
        form, values = model.form, len(copy.design.values)
        computed = (form.coupled >= form.layout.inputs.size) & np.isin(form.coupled, form.free)
        ties = np.arange(copy.rows - len(computed), copy.rows)[computed]
        column = {variable: k for k, variable in enumerate(form.free)}
        columns = np.array([column[variable] for variable in form.coupled[computed]], dtype=int)
        self._kept = np.setdiff1d(np.arange(len(self._start)), columns)
        lower, upper = region.lower[:, 0], region.upper[:, 0]
        self.bounds, self.start = (
            Limits(lower[self._kept], upper[self._kept]),
            self._start[self._kept],
        )

        own = np.setdiff1d(np.arange(copy.rows), ties)
        bounded = columns[np.isfinite(lower[columns]) | np.isfinite(upper[columns])]
        self.limits = Limits(
            np.append(region.row_lower[own], lower[bounded]),
            np.append(region.row_upper[own], upper[bounded]),
        )
        shared = np.arange(copy.local, len(self._start))
        self._taken = np.concatenate(
            [own, values + bounded, values + shared, np.arange(copy.rows, values)]
        )
        self._ties, self._computed, self._values = ties, values + columns, values
        self._factors = model.factors[ties] * model.scale[form.coupled[computed]]
        count = len(self.limits.lower)
        self.rows, self.responses = slice(0, count), slice(count, -1)
        self.copies = slice(count, count + len(self._start) - copy.local)

    @cached_property
    def _map(self) -> Floats:
        whole = np.eye(self._values + len(self._start))
        whole[self._computed] += whole[self._ties] / self._factors
        return np.asarray(whole[self._taken])

    @property
    def _of_values(self) -> Floats:
        return self._map[:, : self._values]

    def outputs(self, y: Floats) -> Floats:
        point = self._point(y)
        return moderate(self._map @ np.append(self._model.values(point), point))

    def derivatives(self, y: Floats) -> OutputDerivatives:
        own, sizes = self._model.derivatives(self._point(y)), np.abs(self._of_values)
        rows = np.concatenate([dense_gradients(own), np.eye(len(self._start))])
        jacobian = moderate(self._map @ rows[:, self._kept])
        uncertainty, noise = np.zeros_like(jacobian), np.zeros(len(jacobian))
        if own.uncertainty is not None:
            uncertainty = sizes @ dense(own.uncertainty)[:, self._kept]
        return OutputDerivatives(
            jacobian, uncertainty, noise if own.noise is None else sizes @ own.noise[:, 0]
        )

    def hessian(self, y: Floats, weights: Floats) -> Floats:
        """The Hessian of weightsᵀ·outputs. The discipline must provide Hessians."""
        hessian = self._model.hessian(self._point(y), (weights @ self._of_values)[:, None])
        assert hessian is not None
        return moderate(dense_symmetric(hessian.triangle)[np.ix_(self._kept, self._kept)])

    def offer(self, y: Floats, weights: Floats) -> None:
        """Propose `y` for the next design, with `weights` as the outputs' multipliers."""
        multipliers = (weights @ self._of_values)[:, None]
        self._copy.solution = AcceptedIterate(self._point(y), self._copy.design.values, multipliers)

    def _point(self, y: Floats) -> Floats:
        point = self._start.copy()
        point[self._kept] = y
        return point[:, None]
