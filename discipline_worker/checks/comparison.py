"""A derivative checker: finds the wrong entries of a Jacobian or Hessian in few evaluations.

Finite differences along two random directions show which rows are wrong. Only then are columns
tested: one by one if there are few, and otherwise by bisecting the set of columns.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from coopt.discipline_worker.derivatives.entries import Entries, largest_by
from coopt.discipline_worker.derivatives.site import Site
from coopt.numerics.linalg.sparse import Floats, Indices, Mask
from coopt.records import comparable, record

# The inner two points of the four-point stencil lie at this fraction of the outer two.
INNER = 0.43
STENCIL = (-1.0, -INNER, INNER, 1.0)
# The range of the relative step. Within it, the step is the cube root of the relative noise, which
# is best for central differences.
SHORTEST, LONGEST = 1e-4, 2e-2
# A discrepancy is significant if it is this many times the error of the differences.
MARGIN = 3
# Ignore an error below this fraction of its row's largest term: it does not affect a step.
NEGLIGIBLE = 1e-5
# Test every column if there are at most FEW_COLUMNS. Otherwise bisect, at most SEARCHES times.
FEW_COLUMNS, SEARCHES = 12, 3
# Retest a suspect entry with a step shortened by a factor in this range, as far as the noise
# allows. The discrepancy of a wrong derivative stays the same, and truncation error does not.
RETEST_FACTORS = (0.01, 0.6)

Changes = Callable[[Iterable[Floats]], Iterator[Floats | None]]


@comparable
class Mismatch:
    row: int
    column: int
    given: float
    differenced: float
    share: float  # the error over its row's largest term

    @property
    def relative(self) -> float:
        larger = max(abs(self.given), abs(self.differenced))
        return abs(self.given - self.differenced) / larger if larger else 0.0


@record
class _Discrepancy:
    """For each row: the finite-difference slope along a move, minus the matrix's prediction."""

    slope: Floats
    error: Floats
    significant: Mask  # where the discrepancy is significant


class Comparison:
    """Compares `matrix`, in the given `rows`, with finite differences of some values at `site`.

    `changes` returns those values at other points minus those at the site, or None where the
    evaluation fails. `noise` is their absolute error, and `sizes` their magnitude.
    """

    def __init__(
        self,
        site: Site,
        changes: Changes,
        matrix: Entries,
        rows: Mask,
        noise: Floats,
        sizes: Floats,
    ) -> None:
        self._site, self._changes, self._matrix = site, changes, matrix
        self._rows, self._noise = rows, noise
        self._terms = largest_by(matrix.rows, site.terms(matrix), len(rows))
        self._sizes = np.where(sizes > 0, sizes, np.inf)
        step = np.clip(
            np.max(noise / self._sizes, where=rows, initial=0) ** (1 / 3), SHORTEST, LONGEST
        )
        room = np.minimum(site.point - site.box.lower, site.box.upper - site.point)
        self._step = float(step)
        self.reach = np.minimum(np.maximum(step * site.lengths, site.resolution / INNER), room)
        self.doubtful = np.zeros_like(rows)  # the rows with a discrepancy in some direction
        self.accuracy: float | None = None  # relative; None if no stencil could be evaluated

    def mismatches(self) -> list[Mismatch]:
        """The wrong entries that were found, worst first."""
        columns = np.flatnonzero(self.reach)
        found: dict[tuple[int, int], Mismatch] = {}
        for move in self._directions(columns):
            if (miss := self._discrepancy(move)) is None:
                continue
            worst = np.maximum(np.abs(miss.slope), miss.error) / (self._step * self._sizes)
            self.accuracy = max(self.accuracy or 0.0, float(worst[self._rows].max(initial=0)))
            self.doubtful |= miss.significant
            if miss.significant.any() and not found:
                few = len(columns) <= FEW_COLUMNS
                tried = self._tried(columns) if few else self._searched(columns, move, miss)
                found = {(entry.row, entry.column): entry for entry in tried}
        return sorted(found.values(), key=lambda entry: -entry.share)

    def _directions(self, columns: Indices) -> Iterator[Floats]:
        """Two random directions, since errors that cancel along one are unlikely to along both."""
        random, size = np.random.default_rng(0), len(self.reach)
        for _ in range(min(len(columns), 2)):
            yield self.reach * random.uniform(0.4, 1, size) * random.choice([-1, 1], size)

    def _tried(self, columns: Indices) -> Iterator[Mismatch]:
        for column in columns:
            yield from self._in_column(int(column))

    def _searched(self, columns: Indices, move: Floats, miss: _Discrepancy) -> Iterator[Mismatch]:
        left = miss.slope * miss.significant
        for _ in range(SEARCHES):
            unexplained = np.abs(left) > np.maximum(MARGIN * miss.error, self._least)
            if not unexplained.any() or not len(columns):
                return
            row = int(np.argmax(unexplained * np.abs(left) / self._sizes))
            column = self._bisected(columns, move, row, left[row])
            columns, entries = columns[columns != column], list(self._in_column(column))
            for entry in entries:
                left[entry.row] -= (entry.differenced - entry.given) * move[column]
            if all(entry.row != row for entry in entries):
                left[row] = 0
            yield from entries

    def _bisected(self, columns: Indices, move: Floats, row: int, total: float) -> int:
        """Find a row's wrong column. Discrepancies add, so one stencil measures both halves."""
        while len(columns) > 1:
            first, second = np.array_split(columns, 2)
            miss = self._discrepancy(self._only(first, move))
            part = 0.0 if miss is None else miss.slope[row]
            columns, total = (
                (first, part)
                if abs(2 * part) > abs(total) and part * total > 0
                else (second, total - part)
            )
        return int(columns[0])

    def _in_column(self, column: int) -> Iterator[Mismatch]:
        move = self._only(np.array([column]), self.reach)
        if (miss := self._discrepancy(move)) is None or not miss.significant.any():
            return
        needed = 10 * MARGIN * self._noise[miss.significant] / np.abs(miss.slope[miss.significant])
        by_deck = self._site.resolution[column] / (INNER * move[column])
        shorter = min(max(float(np.clip(needed.max(), *RETEST_FACTORS)), by_deck), 1.0)
        if (again := self._discrepancy(shorter * move)) is None:
            return
        steady = np.abs(again.slope / shorter - miss.slope) < np.abs(miss.slope) / 2
        given = self._matrix.times(move / move[column], len(self._rows))
        for row in np.flatnonzero(miss.significant & steady):
            error = miss.slope[row] / move[column]
            term = abs(error) * self._site.lengths[column]
            share = term / max(self._terms[row], term)
            yield Mismatch(int(row), column, given[row], given[row] + error, share)

    @property
    def _least(self) -> Floats:
        return NEGLIGIBLE * self._step * self._terms

    @staticmethod
    def _only(columns: Indices, move: Floats) -> Floats:
        part = np.zeros_like(move)
        part[columns] = move[columns]
        return part

    def _discrepancy(self, move: Floats) -> _Discrepancy | None:
        """Measure it in four evaluations. If one fails, retry with a shorter stencil."""
        site = self._site
        for fraction in (1.0, 0.77, 0.1):
            points = [site.moved(at * fraction * move) for at in STENCIL]
            unexplained = [
                change - self._matrix.times(point - site.point, len(change))
                for point, change in zip(points, self._changes(points), strict=True)
                if change is not None
            ]
            if len(unexplained) == len(STENCIL):
                return self._judged(np.array(unexplained) / fraction, self._noise / fraction)
        return None

    def _judged(self, unexplained: Floats, noise: Floats) -> _Discrepancy:
        """Richardson extrapolation. Both one-sided slopes must differ: at a kink one is right."""
        far_left, left, right, far_right = unexplained / np.array(STENCIL)[:, None]
        outer, inner = (far_left + far_right) / 2, (left + right) / 2
        slope = (inner - INNER**2 * outer) / (1 - INNER**2)
        sides = [
            (near - INNER * far) / (1 - INNER)
            for near, far in ((left, far_left), (right, far_right))
        ]
        error = np.abs(outer - inner) + noise / INNER
        least = np.min(np.sign(slope) * np.array([slope, *sides]), axis=0)
        return _Discrepancy(
            slope, error, self._rows & (least > np.maximum(MARGIN * error, self._least))
        )
