"""Cuts a chain, such as a model over time, into windows along a breadth-first level structure.

The search starts from one end, which is found as by George and Liu's pseudo-peripheral vertex. It
uses sets of vertices in place of one, so that no ordering can change it.
"""

from typing import Any

import numpy as np
from scipy.sparse import csgraph

from coopt.numerics.linalg.sparse import Indices, Mask
from coopt.whole.colours import Colours, class_sizes, summed
from coopt.whole.graph import NOBODY, Graph
from coopt.whole.model import distinct

# A smaller window costs more as a discipline than it saves.
MIN_WINDOW_TERMS = 500
MIN_WINDOWS, MAX_WINDOWS = 4, 128
# Tracing k windows costs in proportion to terms / k, and the coordinator's dense system to
# (k width)³. Their sum is least where k⁴ is about this many times terms / width³.
TRACING_TO_DENSE = 50_000
# A window is at least this many levels long, and the levels repeat within as many.
MIN_LEVELS, MAX_PERIOD = 4, 64


def windows(graph: Graph, hubs: Mask, colours: Colours) -> Indices | None:
    """The window of each term, if the graph without the `hubs` is long and thin."""
    variables = graph.model.variables
    most = min(MAX_WINDOWS, len(graph.model.terms) // MIN_WINDOW_TERMS)
    if most < MIN_WINDOWS:
        return None
    units, edges = graph.without(hubs)
    edges = (edges + edges.T).astype(np.float64)
    components = csgraph.connected_components(edges, directed=False)[1]
    sizes = np.bincount(components)[components[:variables]]
    inside = np.flatnonzero(sizes == sizes.max())
    rarity = class_sizes(colours[inside])
    rarest = inside[rarity == rarity.min()]
    distance = _distances(edges, rarest[colours[rarest] == colours[rarest].min()])
    if distance.max() < MIN_LEVELS * MIN_WINDOWS:
        return None
    far = distance[:variables]
    level = _distances(edges, np.flatnonzero(far == far.max())) // 2  # a unit follows its variables
    reached = np.flatnonzero(level[:variables] >= 0)
    # A unit of one variable goes with the unit that led to that variable, which needs no cut.
    is_leaf = (np.diff(edges.indptr) == 1) & (np.arange(len(level)) >= variables)
    ends = edges[:variables].tocoo()
    onward = ends.row[(level[ends.col] == level[ends.row]) & ~is_leaf[ends.col]]
    widths = np.bincount(level[distinct(onward[level[onward] >= 0])], minlength=level.max() + 1)
    width = max(1.0, float(np.median(widths)))
    cheapest = (TRACING_TO_DENSE * len(graph.model.terms) / width**3) ** 0.25
    count = min(most, int(cheapest), len(widths) // MIN_LEVELS)
    if count < MIN_WINDOWS:
        return None
    period = _period(summed(level[reached], colours[reached], len(widths)))
    length = period * -(-len(widths) // (count * period))
    phase = min(range(period), key=lambda k: (widths[length + k :: length].sum(), k))
    window = np.maximum(level - is_leaf - phase, 0) // length
    return graph.adopted(units, np.where(level >= 0, window, NOBODY))


def _distances(edges: Any, sources: Indices) -> Indices:
    """From the nearest source, and -2 where there is no path."""
    found = csgraph.dijkstra(edges, indices=sources, min_only=True)
    return np.where(np.isfinite(found), found, -2).astype(np.int64)


def _period(levels: Colours) -> int:
    """The least shift under which the most levels agree. Windows are alike if it divides them."""
    middle = levels[len(levels) // 4 : len(levels) // 2]
    shifts = range(1, min(MAX_PERIOD, len(levels) // MIN_WINDOWS) + 1)
    first = len(levels) // 4
    return max(shifts, key=lambda k: (middle == levels[first + k :][: len(middle)]).sum())
