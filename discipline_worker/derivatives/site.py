"""The point at which differences are taken, and the runs of the function around it."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from coopt.discipline_worker.derivatives.box import Box
from coopt.discipline_worker.derivatives.digits import DOUBLE, Digits
from coopt.discipline_worker.derivatives.entries import Entries
from coopt.discipline_worker.derivatives.runs import Runs
from coopt.numerics.linalg.sparse import Floats, Mask
from coopt.records import record

# The search for a deck's resolution grows by this factor: below 3, it cannot skip a value.
GROWTH = 2.5
# Noise that was measured, and the need for central differences, hold within this relative distance.
NEARBY = 0.1


@record
class Site:
    """`rows` is the outputs to difference, and `exact` the derivatives of the others."""

    runs: Runs
    box: Box
    digits: Digits
    point: Floats
    rows: Mask
    exact: Entries

    @cached_property
    def values(self) -> Floats:
        return self.runs.at(self.point).values

    @cached_property
    def lengths(self) -> Floats:
        return self.box.lengths(self.point)

    @cached_property
    def differenced(self) -> bool:
        return bool(self.rows.any() and len(self.box.free))

    @cached_property
    def resolution(self) -> Floats:
        """The gap to each input's next value in a program's deck. Zero for a Python function."""
        gaps = np.zeros(len(self.point))
        steps = DOUBLE * self.lengths
        unknown = self.runs.rounds_inputs & self.box.movable
        while unknown.any():
            moved = self.moved(self.box.inwards(self.point, steps * unknown))
            gaps = np.where(unknown, np.abs(moved - self.point), gaps)
            steps *= GROWTH
            unknown &= (gaps == 0) & (
                steps < GROWTH * np.minimum(self.box.width, 1e3 * self.lengths)
            )
        return gaps

    def terms(self, matrix: Entries) -> Floats:
        """How far each entry moves its row over its input's length. A fixed input has none."""
        lengths = self.lengths * self.box.movable
        return np.asarray(np.abs(matrix.values) * lengths[matrix.columns])

    def is_near(self, point: Floats | None) -> bool:
        return point is not None and self.box.distance(self.point, point) <= NEARBY

    def moved(self, move: Floats) -> Floats:
        """Where a move really leads, inside the bounds and as a deck rounds it."""
        return self.runs.rounded(self.box.clip(self.point + move))

    def changes(self, points: Iterable[Floats]) -> Iterator[Floats | None]:
        """How the outputs at each point differ from those here, or None where the run failed."""
        for values in self.runs.probe(points):
            if values is not None:
                self.digits.observe(values, self.values, irregular=True)
            yield None if values is None else values - self.values
