"""A discipline's estimated Jacobian, and the linear coupled system that those make together."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from coopt.coordinator.elimination.space import Seat
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.model import Undefined
from coopt.records import record

# The directions that an estimate keeps from one design to the next. A design adds 10 to 30.
KEPT_RANK = 64
# A direction with less than this share outside a basis lies in it, as far as doubles tell.
DEPENDENT = 1e-10
# The coupled system, whose matrix is I - G in units, is singular if a pivot is below this.
SINGULAR = 1e-11


@record
class Response:
    """Its values' slopes: `by_design`, and `left`·`right`ᵀ by the couplings in their units.

    `right` has orthonormal columns, so the memory follows the rank and not the square of the width.
    """

    by_design: Floats
    left: Floats
    right: Floats

    @classmethod
    def unknown(cls, seat: Seat) -> "Response":
        values, reads = len(seat.target), len(seat.reads)
        return cls(
            np.zeros((values, len(seat.design))), np.zeros((values, 0)), np.zeros((reads, 0))
        )

    def along(self, move: Floats) -> Floats:
        """The change for a move of the couplings, in their units."""
        return self.left @ (self.right.T @ move)

    def updated(self, miss: Floats, row: Floats) -> "Response":
        """With `miss`·`row`ᵀ added to the slopes by the couplings."""
        left, right, new = self.left, self.right, outside(self.right, row)
        if (length := np.linalg.norm(new)) > DEPENDENT * np.linalg.norm(row):
            left = np.column_stack([left, np.zeros(len(left))])
            right = np.column_stack([right, new / length])
        return replace(self, left=left + np.outer(miss, row @ right), right=right)

    def rescaled(self, growth: Floats, sizes: Floats) -> "Response":
        """For units that are `growth` times as large, less the directions that change its values
        least beside their `sizes`."""
        if not self.right.size:
            return self
        right, triangle = np.linalg.qr(self.right * growth[:, None])
        left = self.left @ triangle.T
        if right.shape[1] > KEPT_RANK:
            kept = np.linalg.svd(left / sizes[:, None], full_matrices=False)[2][:KEPT_RANK].T
            left, right = left @ kept, right @ kept
        return replace(self, left=left, right=right)


class Feedback:
    """(I - G)⁻¹ by Woodbury's identity, where G holds the couplings' slopes by the couplings."""

    def __init__(self, seats: Sequence[Seat], responses: Sequence[Response], units: Floats) -> None:
        ends = np.cumsum([response.right.shape[1] for response in responses])
        self._units, (self._left, self._right) = units, np.zeros((2, len(units), ends[-1]))
        for seat, response, end in zip(seats, responses, ends, strict=True):
            own = slice(end - response.right.shape[1], end)
            self._left[seat.gives, own] = response.left[seat.produced] / units[seat.gives, None]
            self._right[seat.reads, own] = response.right
        matrix = np.eye(ends[-1]) - self._right.T @ self._left
        with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
            self._factors = (
                scipy.linalg.lu_factor(matrix, check_finite=False) if matrix.size else None
            )
        if self._factors and not (np.abs(np.diag(self._factors[0])) > SINGULAR).all():
            raise Undefined("the design does not determine the couplings")

    def __call__(self, change: Floats) -> Floats:
        """Where the couplings settle, for each column of a change in what is produced."""
        if self._factors is None:
            return change
        units = self._units[:, None]
        inner = scipy.linalg.lu_solve(
            self._factors, self._right.T @ (change / units), check_finite=False
        )
        return np.asarray(change + units * (self._left @ inner))

    def transposed(self, weights: Floats) -> Floats:
        """The weights on what is produced, for each column of those on the settled couplings."""
        if self._factors is None:
            return weights
        units = self._units[:, None]
        inner = scipy.linalg.lu_solve(
            self._factors, self._left.T @ (weights * units), 1, check_finite=False
        )
        return np.asarray(weights + self._right @ inner / units)


def outside(basis: Floats, moves: Floats) -> Floats:
    """What an orthonormal basis does not span. A second pass removes the first one's rounding."""
    for _ in range(2):
        moves = moves - basis @ (basis.T @ moves)
    return moves
