"""Symbolic factorisation: the structure of L for known pivots, as supernodes (*panels*).

A panel is a run of columns with the same rows. It is stored densely, row by row: first its square
diagonal block, then the rows below. The border is the last panel, and has only its diagonal block.
"""

from typing import Any, NamedTuple

import numpy as np

from coopt.numerics.compiler.kernels import kernel
from coopt.numerics.linalg.sparse import Indices, Pattern

# Wider panels use the cache better, but waste the upper half of their diagonal block.
WIDEST_PANEL = 16
# Relaxed supernodes: a pivot joins the panel before it if that pads its columns with at most this
# fraction of explicit zeros.
PADDING = 0.15
# The most columns, and rows below them, of a panel whose updates are listed entry by entry.
SMALL_WIDTH, SMALL_HEIGHT = 4, 40


class Panels(NamedTuple):
    """All indices are positions in the elimination order, and addresses count vectors."""

    order: Indices  # the unknown at each position
    position: Indices  # and the position of each unknown
    paired: Indices  # 1 where a 2×2 pivot begins
    first: Indices  # each panel's first column, and at the end the matrix's size
    row_start: Indices  # where each panel's part of `rows` begins
    rows: Indices
    base: Indices  # the address of each panel
    # A panel updates later panels. One update covers the source's rows that are columns of one
    # target.
    update_start: Indices  # where each panel's part of `updates` begins
    updates: Indices  # (first row, end row, where its part of `targets` begins)
    targets: Indices  # for each row from the first on: add a column to get the target's address
    # A small panel has too little work for that. It lists the address of each entry that it
    # updates, as the lower triangle of its rows below.
    direct: Indices
    address: Indices  # of each of the matrix's entries
    entry_rows: Indices
    entry_columns: Indices


def panels_of(pattern: Pattern, order: Indices, pivot_starts: Indices) -> Panels:
    size = len(order)
    position = np.empty(size, np.int64)
    position[order] = np.arange(size)
    ends = position[pattern.rows], position[pattern.columns]
    high, low = np.maximum(*ends), np.minimum(*ends)
    by_row = np.argsort(high, kind="stable")
    matrix = np.searchsorted(high[by_row], np.arange(size + 1)), low[by_row]

    pivots = np.append(pivot_starts, size)
    below, parent = _rows_below(*matrix, pivots, fill=None)
    first = pivots[np.append(_merged(pivots, below, parent), True)]
    width = np.diff(first)
    height = width + below[np.searchsorted(pivots, first[1:], side="left").clip(1) - 1]
    height[-1] = width[-1]
    row_start, base = _starts(height), _starts(height * width)
    rows = np.repeat(first[:-1], height) + counted(height)
    _rows_below(*matrix, first, fill=(row_start[:-1] + width, rows))

    panel_of = np.repeat(np.arange(len(width)), width)
    source = np.repeat(np.arange(len(width)), height)
    keys = source * size + rows

    def row_address(panel: Indices, row: Indices) -> Indices:
        place = np.searchsorted(keys, panel * size + row) - row_start[panel]
        return np.asarray(base[panel] + place * width[panel] - first[panel])

    target = panel_of[rows]
    changes = np.flatnonzero(np.diff(source * len(width) + target, prepend=-1, append=-1))
    outside = target[changes[:-1]] != source[changes[:-1]]
    begin, end = changes[:-1][outside], changes[1:][outside]
    reach = row_start[source[begin] + 1] - begin
    offset = row_start[source[begin]]
    paired = np.zeros(size, np.int64)
    paired[pivot_starts[:-1]] = np.diff(pivot_starts) - 1
    targets = row_address(
        np.repeat(target[begin], reach), rows[np.repeat(begin, reach) + counted(reach)]
    )
    small = (width <= SMALL_WIDTH) & (height - width <= SMALL_HEIGHT)
    place = counted(height) - width[source]  # among the rows below
    high_row = np.flatnonzero(small[source] & (place >= 0))
    low_row = np.repeat(high_row - place[high_row], place[high_row] + 1) + counted(
        place[high_row] + 1
    )
    shift = np.zeros(len(rows), np.int64)  # from a row to its target, by the row that is the column
    shift[place >= 0] = np.repeat(_starts(reach)[:-1] - begin, end - begin)
    direct = targets[shift[low_row] + np.repeat(high_row, place[high_row] + 1)] + rows[low_row]
    large = ~small[source[begin]]
    arrays = (
        order,
        position,
        paired,
        first,
        row_start,
        rows,
        base,
        np.searchsorted(source[begin[large]], np.arange(len(first))),
        np.column_stack([begin - offset, end - offset, _starts(reach * large)[:-1]])[large],
        targets[np.repeat(large, reach)],
        direct,
        row_address(panel_of[low], high) + low,
        high,
        low,
    )
    kind: Any = np.int32 if base[-1] < 2**31 else np.int64  # the indices compete for the cache too
    return Panels(*(np.ascontiguousarray(array, kind) for array in arrays))


def _starts(counts: Indices) -> Indices:
    return np.concatenate([[0], np.cumsum(counts)])


def counted(counts: Indices) -> Indices:
    """The concatenation of range(count) for each count."""
    return np.asarray(np.arange(counts.sum()) - np.repeat(_starts(counts)[:-1], counts))


def _rows_below(
    row_start: Indices, columns: Indices, first: Indices, fill: tuple[Indices, Indices] | None
) -> tuple[Indices, Indices]:
    """For each run of columns: its number of rows below in L, and its elimination-tree parent.

    `fill` is where each run's rows go, and the array to write them to.
    """
    count = len(first) - 1
    run_of = np.repeat(np.arange(count), np.diff(first))
    cursor, rows = fill or (np.zeros(count, np.int64), np.zeros(0, np.int64))
    parent, visitor = np.full(count, -1), np.full(count, -1)
    _walk_rows(row_start, columns, run_of, parent, visitor, cursor, rows)
    return cursor, parent


@kernel
def _walk_rows(
    row_start: Any, columns: Any, run_of: Any, parent: Any, visitor: Any, cursor: Any, rows: Any
) -> None:
    """Traverse the row subtrees: a row of L has entries on each tree path from that row of A."""
    for row in range(len(run_of)):
        own = run_of[row]
        for entry in range(row_start[row], row_start[row + 1]):
            run = run_of[columns[entry]]
            while run != own and visitor[run] != row:
                visitor[run] = row
                if len(rows):
                    rows[cursor[run]] = row
                cursor[run] += 1
                if parent[run] < 0:
                    parent[run] = own
                run = parent[run]


def _merged(pivots: Indices, below: Indices, parent: Indices) -> Any:
    """Amalgamate pivots into supernodes. Returns which pivots begin a panel."""
    begins = np.ones(len(below), bool)
    width = np.diff(pivots)
    child = np.flatnonzero(parent[:-2] == np.arange(1, len(below) - 1))
    zeros = width[child + 1] + below[child + 1] - below[child]
    fits = zeros <= PADDING * below[child]
    panel_start = panel_zeros = 0
    for k, added in zip(child[fits].tolist(), zeros[fits].tolist(), strict=True):
        if begins[k]:
            panel_start, panel_zeros = pivots[k], 0
        panel_zeros += added
        if pivots[k + 2] - panel_start <= WIDEST_PANEL and panel_zeros <= PADDING * below[k + 1]:
            begins[k + 1] = False
    return begins
