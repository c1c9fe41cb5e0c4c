"""The undecomposed problem: all disciplines, shared variables and links as one model."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices, Pattern, Sparse
from coopt.numerics.nlp.model import Derivatives, Hessian, Region
from coopt.numerics.nlp.start import Start
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.contribution import summed
from coopt.numerics.worker.newton import AcceptedIterate


class WholeModel:
    """A `Model` joined from `parts` of one discipline each.

    Its variables are the shared ones, then each part's local ones. Its constraints are the links,
    then each part's own. `master` holds the bounds of the shared variables and the links.
    """

    def __init__(self, parts: Sequence[BatchState], master: Region) -> None:
        self._parts = parts
        regions = [master, *(part.region for part in parts)]
        self.region = Region(
            *(np.concatenate([getattr(r, f.name) for r in regions]) for f in fields(Region))
        )
        self._size, self._rows = len(self.region.lower), len(self.region.row_lower)
        self._of_point: list[Indices] = []  # the indices of each part's variables
        self._of_values: list[Indices] = []  # and of its values
        variable, row = len(master.lower), len(master.row_lower)
        for part in parts:
            local, own = variable + np.arange(part.kkt.variables), row + np.arange(part.kkt.rows)
            self._of_point.append(np.concatenate([local, part.shared[:, 0]]))
            self._of_values.append(np.concatenate([own, part.links[:, 0], [self._rows]]))
            variable, row = variable + len(local), row + len(own)
        self._patterns: dict[str, tuple[list[Pattern], Pattern]] = {}
        self._point: Floats | None = None
        self._values: list[Floats] | None = None

    def start(self, master: Start) -> Start:
        starts = [master, *(part.start for part in self._parts)]
        local = (part.start.point[: part.kkt.variables] for part in self._parts)
        point = np.concatenate([master.point, *local])
        multipliers = [start.multipliers for start in starts if start.multipliers is not None]
        prices = [start.prices for start in starts if start.prices is not None]
        if len(multipliers) < len(starts):
            return Start(point)
        return Start(point, np.concatenate(multipliers), np.concatenate(prices))

    def hand_back(self, accepted: AcceptedIterate) -> None:
        """Set each part's accepted iterate to its piece of an iterate of the whole problem."""
        pieces = self._split(accepted.point), self._parts_values(accepted.point), self._of_values
        for part, point, values, at in zip(self._parts, *pieces, strict=True):
            part.hold(AcceptedIterate(point, values, accepted.weights[at]))

    def values(self, point: Floats) -> Floats:
        return summed(self._of_values, self._parts_values(point), self._rows + 1)[:, None]

    def derivatives(self, point: Floats) -> Derivatives:
        pieces = zip(self._parts, self._split(point), strict=True)
        each = [part.model.derivatives(piece) for part, piece in pieces]
        gradient = summed(
            self._of_point, (derivatives.gradient for derivatives in each), self._size
        )[:, None]
        jacobians = {k: derivatives.jacobian for k, derivatives in enumerate(each)}
        jacobian = self._joined("jacobian", jacobians, self._of_values, self._rows)
        uncertainties = {k: s.uncertainty for k, s in enumerate(each) if s.uncertainty is not None}
        noises = {k: s.noise for k, s in enumerate(each) if s.noise is not None}
        if not (uncertainties and noises):
            return Derivatives(gradient, jacobian)
        noise = summed((self._of_values[k] for k in noises), noises.values(), self._rows + 1)
        uncertainty = self._joined("uncertainty", uncertainties, self._of_values, self._rows + 1)
        return Derivatives(gradient, jacobian, noise[:, None], uncertainty)

    def hessian(self, point: Floats, weights: Floats) -> Hessian | None:
        """None unless every part has a Hessian."""
        triangles = {}
        for k, (part, piece) in enumerate(zip(self._parts, self._split(point), strict=True)):
            if (hessian := part.model.hessian(piece, weights[self._of_values[k]])) is None:
                return None
            triangles[k] = hessian.triangle
        return Hessian(self._joined("hessian", triangles, self._of_point, self._size))

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        pieces = zip(self._parts, self._split(point), strict=True)
        changed = [part.model.refine_differences(piece, confirming) for part, piece in pieces]
        return any(changed)

    def _split(self, point: Floats) -> list[Floats]:
        """Each part's point. The arrays are reused, as derivatives are cached by identity."""
        if point is not self._point:
            self._point, self._values = point, None
            self._pieces = [point[at] for at in self._of_point]
        return self._pieces

    def _parts_values(self, point: Floats) -> list[Floats]:
        pieces = zip(self._parts, self._split(point), strict=True)
        if self._values is None:
            self._values = [part.model.values(piece) for part, piece in pieces]
        return self._values

    def _joined(
        self, kind: str, matrices: dict[int, Sparse], rows: Sequence[Indices], height: int
    ) -> Sparse:
        """Assemble the parts' matrices. The pattern is reused until one of theirs changes."""
        patterns = [matrix.pattern for matrix in matrices.values()]
        if kind not in self._patterns or self._patterns[kind][0] != patterns:
            whole = Pattern(
                (height, self._size),
                np.concatenate([rows[k][m.pattern.rows] for k, m in matrices.items()]),
                np.concatenate([self._of_point[k][m.pattern.columns] for k, m in matrices.items()]),
            )
            self._patterns[kind] = patterns, whole
        values = np.concatenate([matrix.values for matrix in matrices.values()])
        return Sparse(self._patterns[kind][1], values)
