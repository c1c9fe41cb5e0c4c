"""Groups the columns that share no row, so that one run differences them all.

Curtis, Powell and Reid, "On the estimation of sparse Jacobian matrices".
"""

from dataclasses import field
from functools import cached_property, reduce
from operator import or_

import numpy as np

from coopt.discipline_worker.derivatives.sweep import Group, Sweep
from coopt.numerics.linalg.sparse import Indices, Mask
from coopt.records import record

# An entry may vanish at one point, such as a start of zeros, so it must be absent at this many.
FULL_SWEEPS = 2
# A grouped sweep is checked with a run or two. It has to save half of the runs beyond those.
CHECK_RUNS = 2


@record
class Sparsity:
    """The places (column * outputs + row) seen so far, in sweeps of one column at a time."""

    outputs: int
    places: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    full_sweeps: int = 0

    SCHEMA = "Sparsity: outputs places full_sweeps"

    def seen(self, sweep: Sweep, *, elsewhere: bool) -> "Sparsity":
        """With the entries of a full sweep, which counts only if taken at a new point."""
        places = (sweep.columns * self.outputs + sweep.rows)[sweep.slopes != 0]
        if self.full_sweeps >= FULL_SWEEPS and np.isin(places, self.places).all():
            return self
        return Sparsity(self.outputs, np.union1d(self.places, places), self.full_sweeps + elsewhere)

    def doubted(self) -> "Sparsity":
        """The same pattern, to be used only after one more full sweep."""
        return Sparsity(self.outputs, self.places, FULL_SWEEPS - 1)

    def pays(self, columns: int) -> bool:
        """Whether the pattern can be trusted, and groups would save enough runs."""
        if self.full_sweeps < FULL_SWEEPS or 2 * (self._fullest_row + CHECK_RUNS) > columns:
            return False
        return 2 * (int(self._colours.max(initial=0)) + 1 + CHECK_RUNS) <= columns

    def groups(self, wanted: Mask) -> list[Group]:
        """A column with no entry joins the first group, where a new entry of its would show."""
        columns, rows = np.divmod(self.places, self.outputs)
        colours = np.zeros(len(wanted), np.int64)
        colours[: len(self._colours)] = self._colours
        groups = []
        for colour in np.unique(colours[wanted]):
            members = wanted & (colours == colour)
            owners = np.full(self.outputs, -1)
            owners[rows[members[columns]]] = columns[members[columns]]
            groups.append(Group(np.flatnonzero(members), owners))
        return groups

    @cached_property
    def _fullest_row(self) -> int:
        return int(np.bincount(self.places % self.outputs).max(initial=1))

    @cached_property
    def _colours(self) -> Indices:
        columns, rows = np.divmod(self.places, self.outputs)
        return greedy_colours(rows, columns, (self.outputs, int(columns.max(initial=-1)) + 1))


def greedy_colours(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Indices:
    """Each column takes the first colour that none of its rows has, kept as bits of an int."""
    ends = np.cumsum(np.bincount(columns, minlength=shape[1]))
    colours, used = [], [0] * shape[0]
    for part in np.split(rows[np.argsort(columns, kind="stable")], ends)[:-1]:
        own = part.tolist()
        taken = reduce(or_, (used[row] for row in own), 0)
        lowest_free = ~taken & (taken + 1)
        colours.append(lowest_free.bit_length() - 1)
        for row in own:
            used[row] |= lowest_free
    return np.array(colours, np.int64)
