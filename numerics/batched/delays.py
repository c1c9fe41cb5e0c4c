"""Delays the static pivots that cancel, which a matching of large entries cannot foresee.

Balances with coefficients of ±1 often have a singular leading block in a regular matrix. Such a
pivot is sound once the unknowns that it touches have been eliminated.
"""

import numpy as np

from coopt.numerics.batched.panels import Panels
from coopt.numerics.linalg.sparse import Floats, Indices, Mask

# A 2×2 pivot whose inverse has a larger entry off its diagonal is zero but for rounding.
CANCELLED = 1e12


def cancelled(panels: Panels, starts: Indices, factor: Floats) -> Mask:
    """By pivot, in one lane's `factor`."""
    first, pivots = panels.first[:-1], starts[:-1]
    panel = np.searchsorted(first, pivots, side="right") - 1
    diagonal = panels.base[panel] + (pivots - first[panel]) * (np.diff(first)[panel] + 1)
    paired = panels.paired[pivots]
    return np.asarray(~(abs(factor[diagonal + paired]) < np.where(paired, CANCELLED, np.inf)))


def delayed(panels: Panels, starts: Indices, factor: Floats) -> tuple[Indices, Indices] | None:
    """An order and its pivots' `starts`, from one lane's `factor`. None if no delay is of use."""
    inside, pivots, heights = starts[-1], starts[:-1], np.diff(panels.row_start)
    panel = np.searchsorted(panels.first[:-1], pivots, side="right") - 1
    paired, bad = panels.paired[pivots], np.flatnonzero(cancelled(panels, starts, factor))
    bad = bad[np.unique(panel[bad], return_index=True)[1]]  # the first of a panel spoils the rest
    source = np.repeat(np.arange(len(heights)), heights)
    spoilt = panels.rows[np.isin(source, panel[bad]) & (panels.rows >= panels.first[source + 1])]
    bad = bad[~np.isin(pivots[bad], spoilt) & ~np.isin(pivots[bad] + paired[bad], spoilt)]
    last = np.zeros(len(heights), np.int64)
    np.maximum.at(last, source, panels.rows * (panels.rows < inside))
    rank = 1.0 * pivots
    rank[bad] = last[panel[bad]] + 0.5
    moved = np.argsort(rank, kind="stable")
    if (np.diff(moved) == 1).all():
        return None
    widths = np.diff(starts)
    order = panels.order.astype(np.int64)
    order[:inside] = order[np.argsort(np.repeat(rank, widths), kind="stable")]
    return order, np.append(0, np.cumsum(widths[moved]))
