"""Finds the pieces of a model: a few candidate splits, each made in near-linear time.

Shared variables and links stand out by their degree, by being rare where all else repeats, or by
having copies. What has none of these may be a chain. No step depends on the order of the variables
or the constraints.
"""

from itertools import product

import numpy as np

from coopt.numerics.linalg.sparse import Indices, Mask
from coopt.whole.colours import Colouring, Colours, class_sizes, first_colours, mixed, summed
from coopt.whole.copies import copied
from coopt.whole.graph import NOBODY, SEVERAL, Graph, owners
from coopt.whole.model import distinct
from coopt.whole.windows import windows

# A split is of use if no piece has more than this share of the terms, ...
MAX_PIECE_SHARE = 0.6
# ... and its border has at most this share of the variables, and this many entries. The
# coordinator's system is dense.
MAX_BORDER_SHARE, MAX_BORDER = 0.25, 4_000
# How many of the widest gaps between degrees are tried as thresholds.
VARIABLE_GAPS, ROW_GAPS = 3, 2
# A hub that only one piece reads stays local, so there may be more hubs than a border holds.
MAX_HUBS = 4 * MAX_BORDER
COLOUR_ROUNDS = 3
# With a border of at most this many entries, no chain is looked for. A chain has no more hubs.
FEW = 100

# Rough microseconds in one iteration, set-up included. Only their ratios matter.
PER_TERM = 0.3  # in a batch
PER_TRACED_TERM = 3.0  # once for each kind of piece
PER_BLOCK = 100.0
PER_BORDER_AND_TERM = 0.01  # a block's Schur complement takes a solve for each entry of its border
PER_SCHUR_ENTRY = 0.01
PER_DENSE_CUBE = 3e-5
# For each of the first `FEW` entries of the border. In a small model, where no split is slow, this
# prefers the one with the least border, which is the one that its author would name.
PER_BORDER_ENTRY = 150.0
BUNDLES = 128  # small pieces are bundled to at most about this many blocks
LARGE_PIECE = 2_000  # a piece with this many terms is worth a discipline of its own


def found_pieces(graph: Graph) -> Indices | None:
    """The piece of each term in the cheapest useful split, if there is one."""
    model, search = graph.model, _Search(graph)
    is_variable = np.arange(model.size) < model.variables
    variable_hubs = _above_gaps(graph.degree * is_variable, VARIABLE_GAPS)
    row_hubs = _above_gaps(graph.degree * ~is_variable, ROW_GAPS)
    hubs = [variables | rows for variables, rows in product(variable_hubs, row_hubs)]
    hubs.sort(key=np.count_nonzero)
    if any(map(search.settled_by, hubs)):
        return search.best
    colours, colouring = first_colours(model), Colouring(model.terms)
    for _ in range(COLOUR_ROUNDS):
        colours = mixed(colours + colouring.heard(colours))
    if any(map(search.settled_by, [*_rare(graph, colours), *copied(model, COLOUR_ROUNDS)])):
        return search.best
    if search.border > FEW:
        cuts = (windows(graph, own, colours) for own in hubs if own.sum() <= FEW)
        any(search.offer(labels) for labels in cuts if labels is not None)
    return search.best


class _Search:
    """Keeps the cheapest of the splits that it is offered."""

    def __init__(self, graph: Graph) -> None:
        self.best: Indices | None = None
        self.border = np.inf
        self._graph, self._least, self._tried = graph, np.inf, set[bytes]()

    def offer(self, labels: Indices) -> bool:
        """Whether the split is of any use."""
        cost, border = _cost(self._graph, labels)
        if cost < self._least:
            self.best, self.border, self._least = labels, border, cost
        return cost < np.inf

    def settled_by(self, hubs: Mask) -> bool:
        """Offer the split at these hubs. True if the best is so fine that a search cannot gain."""
        if (key := hubs.tobytes()) not in self._tried:
            self._tried.add(key)
            if (labels := self._graph.pieces(hubs, MAX_PIECE_SHARE)) is not None:
                self.offer(labels)
        if self.best is None or self.border > FEW:
            return False
        return bool(np.bincount(self.best).max() <= min(LARGE_PIECE, len(self.best) / BUNDLES))


def given_pieces(graph: Graph, blocks: Indices) -> Indices:
    """The piece of each term, from a block for some constraints and `NOBODY` for other vertices.

    Another constraint joins the one block that owns any of its variables. If several do, it is a
    link.
    """
    model = graph.model
    target = model.terms.target[graph.readers]
    given = blocks[target] >= 0
    owner = owners(graph.variables[given], blocks[target[given]], model.size)[graph.variables]
    offered = ~given & (owner >= 0)
    wanted = owners(target[offered], owner[offered], model.size)
    units = graph.units(wanted == SEVERAL)
    labels = np.full(model.size + len(units), NOBODY)
    labels[: model.size] = np.where(blocks >= 0, blocks, wanted)
    labels[: model.size][labels[: model.size] == NOBODY] = blocks.max() + 1
    return graph.adopted(units, labels)


def _above_gaps(degree: Indices, count: int) -> list[Mask]:
    """No vertex, and those above each of the widest gaps that leave most vertices below."""
    values, sizes = np.unique(degree[degree > 0], return_counts=True)
    above = sizes.sum() - np.cumsum(sizes)[:-1]
    gaps = np.flatnonzero(above <= min(sizes.sum() / 2, MAX_HUBS))
    widest = gaps[np.argsort(values[gaps] / (values[gaps + 1] - 1), kind="stable")[:count]]
    return [np.zeros(len(degree), bool), *(degree > values[gap] for gap in widest)]


def _rare(graph: Graph, colours: Colours) -> list[Mask]:
    """Where blocks repeat, so do most colours, and the commonest class size counts the blocks."""
    sizes = class_sizes(colours)
    lengths, vertices = np.unique(sizes[(sizes > 1) & (graph.degree > 0)], return_counts=True)
    if not len(lengths):
        return []
    rare = 2 * sizes <= lengths[np.argmax(vertices // lengths)]
    return [rare & (np.arange(len(rare)) < graph.model.variables), rare]


def _cost(graph: Graph, labels: Indices) -> tuple[float, int]:
    """Infinite for a split that is of no use. And the size of its border."""
    sizes = np.bincount(labels)
    if sizes.max() > MAX_PIECE_SHARE * len(labels):
        return np.inf, 0
    pieces, vertices = graph.borders(labels)
    border = len(distinct(vertices))
    if border > min(MAX_BORDER, MAX_BORDER_SHARE * graph.model.variables):
        return np.inf, border
    own = np.bincount(pieces, minlength=len(sizes))
    kinds = mixed(sizes * (border + 1) + own, 1)
    repeats = class_sizes(kinds)
    together = class_sizes(kinds + summed(pieces, mixed(vertices), len(sizes)))
    blocks = np.clip(BUNDLES / repeats, 1 / together, 1)  # the share of a block that each piece is
    cost = (
        (sizes * (PER_TERM + PER_BORDER_AND_TERM * own)).sum()
        + (PER_TRACED_TERM * sizes / (blocks * repeats)).sum()
        + (blocks * (PER_BLOCK + PER_SCHUR_ENTRY * own**2)).sum()
        + PER_DENSE_CUBE * border**3
        + PER_BORDER_ENTRY * min(border, FEW)
    )
    return float(cost), border
