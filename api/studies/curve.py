"""Spreads points evenly along the front of two objectives, from one end to the other.

Between two known points the front is taken for the parabola that has their slopes. Each new point
is aimed one step further along it, by a limit on the objective that changes faster there. A limit
that gives no new point shows a gap, which then counts for no length.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from coopt.coordinator.cases.case import Blend
from coopt.protocol.declarations import Floats
from coopt.records import comparable, record
from coopt.studies.prediction import predicted
from coopt.studies.tradeoff import Limits, Point, Tradeoff

_NEAR = 0.12  # a point serves if it is within this share of a step from its place
_PASSES = 4  # each begins with a better length of the front than the last
_AIMS = 4  # for each point at most, over all passes
_ON_LIMIT = 1e-3  # a point this near to its limit, as a share of the range, has reached it
_SAME = 1e-4  # points that are nearer than this share are one
_STARTS = 10  # across a front that has shown local optima
_SHORT_OF = 0.05  # the share of the way to a known point that a search leaves out
_BENT = 0.15  # the sine of the angle between tangent and chord at which a gap is suspected
_GAP_SHARE = 0.25  # of its width, for which a gap counts when the points are chosen
_SHORTEST = 0.02  # a front of this length is no more than its separate points
_SHARES = np.linspace(0, 1, 33)[:, None]


@comparable
class _Aim:
    axis: int  # 0 or 1
    place: float
    reached: Point | None


@record
class _Stretch:
    """What may be front between two neighbours. It is `whole` unless a limit there found none."""

    ends: tuple[Point, Point]
    path: Floats
    lengths: Floats  # along the path, from 0
    whole: bool

    def at(self, length: float) -> tuple[int, float]:
        """The axis along which the path runs there, and the place on that axis."""
        k = int(np.clip(np.searchsorted(self.lengths, length), 1, len(self.path) - 1))
        axis = int(np.argmax(np.abs(self.path[k] - self.path[k - 1])))
        return axis, float(np.interp(length, self.lengths, self.path[:, axis]))


class Curve:
    """The front of the objectives in `pair`. A third is `held` by a limit, or is free."""

    def __init__(
        self, tradeoff: Tradeoff, pair: Sequence[int], ends: Sequence[Point], held: Limits
    ) -> None:
        self._tradeoff, self._pair, self._held = tradeoff, list(pair), dict(held)
        self._known = list(ends)
        self._aims: list[_Aim] = []
        self._checked: set[tuple[Point, Point]] = set()
        self._is_rugged = self._has_scanned = False
        self._survey()

    def trace(self, count: int) -> list[Point]:
        """`count` points with the ends, or fewer if the front has no more."""
        for _ in range(_PASSES):
            before = len(self._aims), len(self._known)
            self._march(count)
            self._check_bends()
            self._scan()
            if before == (len(self._aims), len(self._known)):
                break
        return self._evenest(count)

    def _march(self, count: int) -> None:
        last, left = self._front[0], count - 1
        while left > 1 and len(self._aims) < _AIMS * count and self._along[-1] > _SHORTEST:
            behind = [p for p in self._front if self._place(p)[0] <= self._place(last)[0]]
            here = self._along[max(len(behind) - 1, 0)]
            step = (self._along[-1] - here) / left
            nearest = int(np.argmin(np.abs(self._along - here - step)))
            if abs(self._along[nearest] - here - step) <= _NEAR * step:
                last, left = self._front[nearest], left - 1
            else:
                self._aim(here + step)

    def _aim(self, length: float) -> None:
        k = int(np.searchsorted(self._along, length)) - 1
        stretch, inside = self._stretches[k], length - self._along[k]
        axis, place = stretch.at(inside)
        loose, tight = stretch.ends[axis], stretch.ends[1 - axis]
        # From the end that breaks the limit, a solve may cross a gap. From the other it cannot.
        starts = [self._predicted(k, length, axis, place), tight.result, loose.result]
        reached = None
        for start in starts:
            if reached and start is starts[-1]:
                break
            found = self._solve(axis, place, start)
            reached = found or reached
            if self._has_reached(_Aim(axis, place, found)):
                break
            if found and found.result.bound is not None:  # a search over choices crosses gaps
                break
            if found and abs(self._place(found)[axis] - place) < _ON_LIMIT:
                # It is dominated, but on a branch that may not be so further on.
                self._is_rugged = True
                self._follow(axis, found, tight)
                break
        if reached is None:
            self._tradeoff.note_failure()
        self._aims.append(_Aim(axis, place, reached))
        self._survey()

    def _predicted(self, k: int, length: float, axis: int, place: float) -> Any:
        """From the points that no gap parts from stretch `k`, or in a gap, from its two ends."""
        if not self._stretches[k].whole:
            ends = self._stretches[k].ends
            return predicted([p.result for p in ends], [self._place(p)[axis] - place for p in ends])
        pieces = np.cumsum([0, *(not stretch.whole for stretch in self._stretches)])
        rows = np.flatnonzero(pieces == pieces[k])
        return predicted([self._front[r].result for r in rows], list(self._along[rows] - length))

    def _check_bends(self) -> None:
        """Two tangents on one side of their chord may hide a gap, behind an end that dominates."""
        for stretch in self._stretches:
            turns = self._turns(*stretch.ends)
            bent = turns[0] * turns[1] > 0 and np.abs(turns).max() > _BENT
            if bent and stretch.ends not in self._checked:
                self._checked.add(stretch.ends)
                axis = int(turns[0] > 0)
                self._follow(axis, stretch.ends[axis], stretch.ends[1 - axis])

    def _follow(self, axis: int, point: Point, towards: Point) -> None:
        """Go along a point's branch until it ends, or nearly meets the other point.

        That one may be a minimum in itself, at which a limit would be degenerate.
        """
        near, far = (float(self._place(end)[axis]) for end in (point, towards))
        self._solve(axis, far - _SHORT_OF * (far - near), point.result)

    def _scan(self) -> None:
        """Where a local optimum has been beaten, whole pieces of the front may have been missed.

        So begin at designs between the first two ends, each with a limit a little further on.
        """
        ends = self._known[:2]
        if self._has_scanned or not (self._is_rugged or any(p not in self._front for p in ends)):
            return
        self._has_scanned, self._aims = True, []
        designs, (first, last) = tuple(p.result for p in ends), map(self._place, ends)
        for share, axis in itertools.product((np.arange(_STARTS) + 0.5) / _STARTS, (0, 1)):
            place = first + share * (last - first) + np.abs(last - first) / _STARTS
            self._solve(axis, float(place[axis]), Blend(designs, (1 - share, float(share))))
        self._survey()

    def _solve(self, axis: int, place: float, start: Any) -> Point | None:
        tradeoff, limited = self._tradeoff, self._pair[axis]
        limit = float(tradeoff.ideal[limited] + place * tradeoff.span[limited])
        return self._added(
            tradeoff.solve(self._pair[1 - axis], self._held | {limited: limit}, start)
        )

    def _added(self, point: Point | None) -> Point | None:
        """Polished, if it is a new one of the front."""
        if point is None or point not in self._tradeoff.undominated(
            [*self._front, point], self._pair
        ):
            return point
        for known in self._front:
            if np.abs(self._place(point) - self._place(known)).max() < _SAME:
                return known
        self._known.append(point := self._tradeoff.polished(point))
        self._survey()
        return point

    def _has_reached(self, aim: _Aim) -> bool:
        if aim.reached is None or aim.reached not in self._front:
            return False
        return bool(abs(self._place(aim.reached)[aim.axis] - aim.place) < _ON_LIMIT)

    def _survey(self) -> None:
        front = self._tradeoff.undominated(self._known, self._pair)
        self._front = sorted(front, key=lambda point: self._place(point)[0])
        missed = [aim for aim in self._aims if not self._has_reached(aim)]
        self._stretches = [self._stretch(*ends, missed) for ends in itertools.pairwise(self._front)]
        self._along = np.cumsum([0.0, *(stretch.lengths[-1] for stretch in self._stretches)])

    def _stretch(self, first: Point, second: Point, missed: Sequence[_Aim]) -> _Stretch:
        start, end = self._place(first), self._place(second)
        corner = np.array([start[0], end[1]])  # below it, on either axis, there is no more front
        top = np.array([end[0], start[1]])
        for aim in missed:
            if corner[aim.axis] < aim.place < top[aim.axis]:
                corner[aim.axis] = aim.place
        whole = bool(corner[0] == start[0] and corner[1] == end[1])
        rise = np.delete(self._tradeoff.place(second) - self._tradeoff.place(first), self._pair)
        start, end = np.array([corner[0], top[1]]), np.array([top[0], corner[1]])
        bend, turns = (start + end) / 2, self._turns(first, second)
        if whole and turns[0] * turns[1] < 0 and np.abs(turns).max() > _ON_LIMIT:
            normals = np.array([self._normal(first), self._normal(second)])
            bend = np.linalg.solve(normals, [normals[0] @ start, normals[1] @ end])
        path = (1 - _SHARES) ** 2 * start + 2 * _SHARES * (1 - _SHARES) * bend + _SHARES**2 * end
        steps = np.linalg.norm(np.diff(path, axis=0), axis=1)
        lengths = np.cumsum([0.0, *np.hypot(steps, whole * rise.sum() / len(steps))])
        return _Stretch((first, second), path, lengths, whole)

    def _turns(self, first: Point, second: Point) -> Floats:
        """The sine of the angle from the chord to each tangent: below 0 if that falls faster."""
        chord = self._place(second) - self._place(first)
        normals = np.array([self._normal(first), self._normal(second)])
        return np.asarray(-normals @ chord / np.linalg.norm(chord))

    def _evenest(self, count: int) -> list[Point]:
        """Those, with both ends, whose steps have the least sum of squares."""
        if len(self._front) <= count:
            return self._front
        chords = np.linalg.norm(np.diff([self._place(p) for p in self._front], axis=0), axis=1)
        along = self._along + _GAP_SHARE * np.cumsum([0.0, *chords])
        steps = along[None, :] - along[:, None]
        squares = np.where(steps > 0, steps**2, np.inf)
        least, befores = squares[0], []
        for _ in range(count - 2):
            sums = least[:, None] + squares
            least = sums.min(axis=0)
            befores.append(sums.argmin(axis=0))
        rows = [len(along) - 1]
        for before in reversed(befores):
            rows.append(int(before[rows[-1]]))
        return [self._front[row] for row in (0, *reversed(rows))]

    def _place(self, point: Point) -> Floats:
        return self._tradeoff.place(point)[self._pair]

    def _normal(self, point: Point) -> Floats:
        """It is 0 if the point has no slope in these two objectives."""
        normal = self._tradeoff.normal(point)[self._pair]
        size = np.linalg.norm(normal)
        return normal / size if size else normal
