"""What the loop minimises: a batch's functions, and the region that they must stay in.

All is scaled. A *point* is a discipline's free local variables, then its free shared ones. Its
*values* are its own rows, then its parts of the links, then its objective.
"""

from typing import Protocol

from coopt.numerics.linalg.sparse import Floats, Sparse
from coopt.records import record

OVERFLOW = "the values or their derivatives are too large to compute with"


class Undefined(Exception):
    """A model has no finite answer at a point. The text names the discipline and may be sent."""


@record
class Region:
    """Bounds on one party's variables and limits on its rows. Lanes agree on which are finite."""

    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    unit: Floats  # the user's 1, in each scaled variable
    row_unit: Floats  # and in each scaled row, or its limit if that is smaller


@record
class Derivatives:
    """First derivatives at a point, and how far they and the values can be trusted."""

    gradient: Floats  # of the objective
    jacobian: Sparse  # of the rows and the links
    noise: Floats | None = None  # absolute error of the values; None if they are exact
    uncertainty: Sparse | None = None  # absolute error of all their derivatives

    def lagrangian_gradient(self, weights: Floats) -> Floats:
        """The gradient of `weights`ᵀ values."""
        gradient = self.jacobian.transposed_times(weights[:-1])
        gradient += weights[-1] * self.gradient
        return gradient


@record
class Hessian:
    """A Hessian: one triangle of a sparse matrix, plus Σ signs[k]·columns[k]·columns[k]ᵀ."""

    triangle: Sparse
    columns: Floats | None = None  # (terms, variables, lanes)
    signs: Floats | None = None

    def times(self, vector: Floats) -> Floats:
        product = self.triangle.symmetric_times(vector)
        if self.columns is not None and self.signs is not None:
            lengths = self.signs[:, None] * (self.columns * vector).sum(axis=1)
            product += (self.columns * lengths[:, None]).sum(axis=0)
        return product


class Model(Protocol):
    """Smooth functions of a point. Each method may raise `Undefined`."""

    def values(self, point: Floats) -> Floats: ...

    def derivatives(self, point: Floats) -> Derivatives: ...

    def hessian(self, point: Floats, weights: Floats) -> Hessian | None:
        """The Hessian of `weights`ᵀ values, or None if the model has none."""
        ...

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        """Improve differenced slopes after a stall, or check them. True if they changed."""
        ...
