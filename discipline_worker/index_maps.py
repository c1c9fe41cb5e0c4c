"""Where the entries of an evaluator's matrices go in the standard form's. Batches share them."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from coopt.numerics.linalg.sparse import Indices, Pattern, Picks


class JacobianMap(NamedTuple):
    """Each entry of the user's Jacobian goes to every value that its output is a term of.

    The picks' left factors are by term, and their right ones by free variable.
    """

    whole: Pattern
    whole_picks: Picks
    rows: Pattern  # of all values but the objective: the `row_picks`, and then the `ties`
    row_picks: Picks
    ties: tuple[Indices, Indices]  # where each coupling's row meets its variable
    gradient: Pattern  # from the entries of the user's Jacobian to the objective's slopes
    gradient_terms: Indices


class IndexMaps:
    """The arrays are those of a `StandardForm`, which has `variables` and `outputs` in all."""

    def __init__(self, variables: int, outputs: int, size: int, rows: int, *maps: Indices) -> None:
        self.free, self.coupled, self.source, self.target = maps
        self.terms = Pattern((size, outputs), self.target, self.source)
        self.coupling_rows = np.arange(rows - len(self.coupled), rows)
        self._size = size
        self._column = np.full(variables, -1)
        self._column[self.free] = np.arange(len(self.free))
        self._jacobians: WeakKeyDictionary[Pattern, JacobianMap] = WeakKeyDictionary()
        self._hessians: WeakKeyDictionary[Pattern, tuple[Pattern, Picks]] = WeakKeyDictionary()

    def of_jacobian(self, raw: Pattern) -> JacobianMap:
        if raw not in self._jacobians:
            self._jacobians[raw] = self._mapped(raw)
        return self._jacobians[raw]

    def of_hessian(self, raw: Pattern) -> tuple[Pattern, Picks]:
        """Both factors of the picks are by free variable."""
        if raw not in self._hessians:
            rows, columns = self._column[raw.rows], self._column[raw.columns]
            entries = np.flatnonzero((rows >= 0) & (columns >= 0))
            picks, width = Picks(entries, rows[entries], columns[entries]), len(self.free)
            self._hessians[raw] = Pattern((width, width), picks.left, picks.right), picks
        return self._hessians[raw]

    def _mapped(self, raw: Pattern) -> JacobianMap:
        size, width = self._size, len(self.free)
        order = np.argsort(self.source, kind="stable")
        first = np.searchsorted(self.source[order], raw.rows)
        count = np.searchsorted(self.source[order], raw.rows, side="right") - first
        count[self._column[raw.columns] < 0] = 0
        entries = np.repeat(np.arange(len(count)), count)
        within = np.arange(len(entries)) - np.repeat(np.cumsum(count) - count, count)
        terms = order[first[entries] + within]
        rows, columns = self.target[terms], self._column[raw.columns[entries]]
        at, tied = rows == size - 1, self._column[self.coupled] >= 0
        ties = self.coupling_rows[tied], self._column[self.coupled[tied]]
        places = np.concatenate([rows[~at], ties[0]]), np.concatenate([columns[~at], ties[1]])
        return JacobianMap(
            Pattern((size, width), rows, columns),
            Picks(entries, terms, columns),
            Pattern((size - 1, width), *places),
            Picks(entries[~at], terms[~at], columns[~at]),
            ties,
            Pattern((width, len(raw.rows)), columns[at], entries[at]),
            terms[at],
        )
