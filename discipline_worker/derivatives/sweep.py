"""One pass of difference quotients over some columns, with the steps already chosen."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from coopt.discipline_worker.derivatives.entries import Entries
from coopt.discipline_worker.derivatives.site import Site
from coopt.numerics.linalg.sparse import Floats, Indices, Mask
from coopt.records import record

# Multiples of a column's step, in the order in which they are tried where they fit in the box: the
# other side, then one-sided second order, then anything that a fragile code may still answer.
MULTIPLES = (1, -1, 2, -2, 0.5, -0.5, 0.75, 1.5, 0.1, -0.1, 0.01, -0.01, 10, -10)
# Groups per job that are processed together, so that no dense Jacobian is ever held.
GROUPS_AT_ONCE = 32


@record
class Group:
    """Columns that move in one run. If there are several, `owners` has each row's column, or -1."""

    columns: Indices
    owners: Indices | None = None


@record
class Sweep:
    """Slopes and curvatures (zero unless central) by entry; steps and error factors by column.

    A slope's error is `gain` times the noise, plus `first_order` times the second derivative, plus
    `second_order` times the third. `strays` counts changes that no column of a group explains.
    """

    rows: Indices
    columns: Indices
    slopes: Floats
    curvatures: Floats
    steps: Floats
    gain: Floats
    first_order: Floats
    second_order: Floats
    strays: int

    SCHEMA = "Sweep: rows columns slopes curvatures steps gain first_order second_order strays"

    @property
    def entries(self) -> Entries:
        return Entries(self.rows, self.columns, self.slopes)

    def covers(self, site: Site) -> bool:
        """Whether it has each column that can move: new bounds may have freed one."""
        return bool(self.steps[site.box.free].all())

    def with_zeros(self, outputs: Mask) -> "Sweep":
        """With a zero slope for each of the `outputs` that has no entry, for its uncertainty."""
        rows = np.flatnonzero(outputs & (np.bincount(self.rows, minlength=len(outputs)) == 0))
        return replace(
            self,
            rows=np.concatenate([self.rows, rows]),
            columns=np.concatenate([self.columns, np.full(len(rows), self.gain.argmax())]),
            slopes=np.pad(self.slopes, (0, len(rows))),
            curvatures=np.pad(self.curvatures, (0, len(rows))),
        )

    def updated(self, newer: "Sweep") -> "Sweep":
        """This sweep, with the columns that `newer` has taken again."""
        again = newer.steps > 0
        kept = ~again[self.columns]
        by_entry = (
            np.concatenate([getattr(self, name)[kept], getattr(newer, name)])
            for name in ("rows", "columns", "slopes", "curvatures")
        )
        by_column = (
            np.where(again, getattr(newer, name), getattr(self, name))
            for name in ("steps", "gain", "first_order", "second_order")
        )
        fields: list[Any] = [*by_entry, *by_column]
        return Sweep(*fields, strays=self.strays + newer.strays)  # type: ignore[misc]


@dataclass
class _Samples:
    """A group's successful runs: how far its columns moved, and how the outputs changed."""

    group: Group
    candidates: Iterator[Floats]
    offsets: list[Floats] = field(default_factory=list)
    changes: list[Floats] = field(default_factory=list)
    failed: bool = False


def take_sweep(
    site: Site, groups: Sequence[Group], steps: Floats, floor: Floats, *, central: bool
) -> Sweep:
    """Difference each group. An entry is kept if its output changed by more than `floor`."""
    size = len(site.point)
    taken, gain, first_order, second_order = np.zeros((4, size))
    for group in groups:
        taken[group.columns] = steps[group.columns]
    slopes, curvatures, strays = [], [np.zeros(0)], 0
    for samples in _sampled(site, groups, _offsets(site, steps, central), 1 + central):
        columns, owners = samples.group.columns, samples.group.owners
        largest = np.abs(samples.changes).max(axis=0)
        found: Mask = site.rows & (largest > floor)
        if owners is not None:
            strays += int((found & (owners < 0) & (largest > 0)).sum())
            found &= owners >= 0
        rows = np.flatnonzero(found)
        member = np.zeros_like(rows) if owners is None else np.searchsorted(columns, owners[rows])
        near = samples.offsets[0]
        slope, curvature = samples.changes[0][rows] / near[member], np.zeros(len(rows))
        if len(samples.offsets) == 1:
            gain[columns], first_order[columns] = 2 / np.abs(near), np.abs(near) / 2
        else:
            far = samples.offsets[1]
            curvature = 2 * (samples.changes[1][rows] / far[member] - slope) / (far - near)[member]
            slope = slope - curvature * near[member] / 2
            weights = np.array([far / near, -near / far, near / far - far / near]) / (far - near)
            gain[columns], second_order[columns] = np.abs(weights).sum(0), np.abs(near * far) / 6
        slopes.append(Entries(rows, columns[member], slope))
        curvatures.append(curvature)
    entries = Entries.joined(slopes)
    by_entry = entries.rows, entries.columns, entries.values, np.concatenate(curvatures)
    return Sweep(*by_entry, taken, gain, first_order, second_order, strays)


def _offsets(site: Site, steps: Floats, central: bool) -> Floats:
    """Each column's offsets that fit in the box, best first, then zeros: (offsets, inputs)."""
    box, point = site.box, site.point
    first = box.inwards(point, steps)
    if central:
        cramped = ~(box.fits(point, -first) | box.fits(point, 2 * first))
        first = np.where(cramped, box.inwards(point, 2 * steps) / 2, first)
    offsets = np.array(MULTIPLES)[:, None] * first
    fits = box.fits(point, offsets)
    return np.take_along_axis(offsets * fits, np.argsort(~fits, axis=0, kind="stable"), axis=0)


def _sampled(
    site: Site, groups: Sequence[Group], offsets: Floats, count: int
) -> Iterator[_Samples]:
    """Up to `count` successful runs for each group that can move at all."""
    at_once = GROUPS_AT_ONCE * site.runs.jobs
    for first in range(0, len(groups), at_once):
        batch = [
            _Samples(group, _candidates(site, group.columns, offsets))
            for group in groups[first : first + at_once]
        ]
        while asked := [
            (samples, point)
            for samples in batch
            for _ in range(count - len(samples.offsets))
            if (point := next(samples.candidates, None)) is not None
        ]:
            changes = site.changes(point for _, point in asked)
            for (samples, point), change in zip(asked, changes, strict=True):
                if change is None:
                    samples.failed = True
                else:
                    samples.offsets.append((point - site.point)[samples.group.columns])
                    samples.changes.append(change)
        for samples in batch:
            if samples.offsets:
                yield samples
            elif samples.failed:
                raise site.runs.failure_beside(int(samples.group.columns[0]))


def _candidates(site: Site, columns: Indices, offsets: Floats) -> Iterator[Floats]:
    """Points that move each of the columns to a value that it has not had, as a deck rounds it."""
    had = [site.point[columns]]
    for offset in offsets[:, columns]:
        move = np.zeros(len(site.point))
        move[columns] = offset
        point = site.moved(move)
        if all((point[columns] != values).all() for values in had):
            had.append(point[columns])
            yield point
