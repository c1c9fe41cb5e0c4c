"""Orders the vertices of like pieces alike, and bundles small pieces into blocks.

This only decides how many traces are needed. Whether two blocks share one is checked exactly.
"""

import math
from dataclasses import dataclass

import numpy as np

from coopt.numerics.linalg.sparse import Indices
from coopt.whole.blocks import joined
from coopt.whole.colours import Colouring, Colours, class_sizes, first_colours, mixed, summed
from coopt.whole.graph import NOBODY, SEVERAL, Graph, owners
from coopt.whole.model import WholeModel, distinct, members, renumbered
from coopt.whole.structure import LARGE_PIECE

# Refinement stops after this many visits of a term, but has at least and at most so many rounds.
MAX_VISITS, MIN_ROUNDS, MAX_ROUNDS = 20_000_000, 24, 400
ROUNDS_TO_A_CHECK = 4
# If one piece of each kind is only this share of the model, refining costs more than tracing.
TRACED_SHARE = 1 / 32
# A block costs as much time as tracing this many terms of every form. So the best bundle has the
# geometric mean of this and the model's terms.
TERMS_TO_A_BLOCK = 40
TRACED_AT_ONCE = 100  # terms of one form, which take as long to trace as a block takes to declare
# Like pieces are not bundled into fewer blocks than this, which fill two workers' vector lanes.
MIN_BUNDLES = 16
# Fewer like pieces than this are no batch. If they are small, they are packed with other kinds ...
MIN_BATCH = 4
# ... into blocks of this share of the model's terms.
PACKED_SHARE = 1 / 8


@dataclass(frozen=True, eq=False)
class Likeness:
    order: Indices  # a sort key for each vertex
    kinds: Colours  # equal for pieces that are the same in that order, but for their numbers


def likeness(model: WholeModel, labels: Indices) -> Likeness:
    """By the model's own order if that serves, or else by individualisation and refinement."""
    pieces = _Pieces(model, labels)
    colours = pieces.first
    best = pieces.ordered_by(np.zeros_like(colours))
    sizes = np.bincount(labels)

    def serves() -> bool:
        traced = (sizes / class_sizes(best.kinds)).sum() / len(labels)
        return traced <= TRACED_SHARE or _count(best.kinds) <= _count(pieces.kinds(colours))

    if serves():
        return best
    rounds = int(np.clip(MAX_VISITS // len(labels), MIN_ROUNDS, MAX_ROUNDS))
    classes = 0
    for _ in range(rounds // ROUNDS_TO_A_CHECK):
        for _ in range(ROUNDS_TO_A_CHECK):
            heard = pieces.colouring.heard(colours)
            colours = np.where(pieces.is_inner, mixed(colours + heard), colours)
        other = pieces.ordered_by(np.where(pieces.is_inner, colours, heard))
        best = min(best, other, key=lambda each: _count(each.kinds))
        if serves():
            break
        before, classes = classes, _count(colours)
        if classes == before:
            colours = pieces.with_a_tie_broken(colours)
    return best


def _count(labels: Colours) -> int:
    return len(distinct(labels.view(np.int64)))


class _Pieces:
    """The border keeps its first colours, which tell apart only what most pieces read."""

    def __init__(self, model: WholeModel, labels: Indices) -> None:
        self.count, terms = int(labels.max()) + 1, model.terms
        vertices = np.concatenate([terms.target, terms.leaves])
        touching = np.concatenate([labels, labels[terms.readers]])
        self.owner = _passed_down(model, owners(vertices, touching, model.size))
        self.is_inner = self.owner >= 0
        definitions = model.definitions[self.is_inner[model.definitions.target]]
        self.labels = np.concatenate([self.owner[definitions.target], labels])
        self.colouring = Colouring(joined(definitions, terms))
        outer = ~self.is_inner[vertices]
        pairs = distinct(touching[outer] * model.size + vertices[outer])
        common = np.bincount(pairs % model.size, minlength=model.size) > max(2, self.count / 2)
        self.first = mixed(first_colours(model) + mixed(common * np.arange(model.size)))
        self.first[~self.is_inner] += np.uint64(1)

    def kinds(self, colours: Colours) -> Colours:
        return summed(self.labels, self.colouring.of_terms(colours), self.count)

    def ordered_by(self, keys: Colours) -> Likeness:
        """Ties keep the model's order. The border comes last."""
        owner = np.where(self.is_inner, self.owner, self.count)
        order = np.empty(len(keys), np.int64)
        order[np.lexsort((keys, owner))] = np.arange(len(keys))
        sizes = np.bincount(owner)
        rank = order - (np.cumsum(sizes) - sizes)[owner]
        return Likeness(order, self.kinds(mixed(self.first + mixed(rank * self.is_inner))))

    def with_a_tie_broken(self, colours: Colours) -> Colours:
        """In each piece, one vertex of the least colour that several have gets a new one."""
        tied = np.flatnonzero(self.is_inner & (class_sizes(colours + mixed(self.owner)) > 1))
        tied = tied[np.argsort(colours[tied], kind="stable")]
        chosen = tied[np.unique(self.owner[tied], return_index=True)[1]]
        colours = colours.copy()
        colours[chosen] = mixed(colours[chosen], 2)
        return colours


def _passed_down(model: WholeModel, owner: Indices) -> Indices:
    """Whoever reads a defined variable reads its leaves."""
    definitions = model.definitions
    users = definitions.target[definitions.readers]
    depths = renumbered(-model.depth[users])
    for level in members(depths, int(depths.max(initial=-1)) + 1):
        level = level[owner[users[level]] != NOBODY]
        leaves, offered = definitions.leaves[level], owner[users[level]]
        unowned = owner[leaves] == NOBODY
        owner[leaves[unowned]] = offered[unowned]
        owner[leaves[owner[leaves] != offered]] = SEVERAL
    return owner


def bundled(graph: Graph, labels: Indices, kinds: Colours) -> Indices:
    """The block of each term. A bundle's pieces are of one kind, and have the same border."""
    sizes, repeats = np.bincount(labels), class_sizes(kinds)
    pieces, border = graph.borders(labels)
    groups = renumbered(kinds + summed(pieces, mixed(border), len(sizes)))
    together = np.bincount(groups)[groups]
    order = np.argsort(groups, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    fitting = min(math.isqrt(TERMS_TO_A_BLOCK * len(labels)), LARGE_PIECE) // sizes
    wanted = np.clip(np.minimum(fitting, repeats // MIN_BUNDLES), 1, together)
    blocks = groups * len(sizes) + rank * (together // wanted) // together
    # A piece is small beside the model, and beside the piece that a typical term is in.
    limit = min(PACKED_SHARE * len(labels), LARGE_PIECE)
    typical = np.median(sizes[labels])
    crumb = (8 * sizes * repeats <= typical) | (sizes * wanted <= min(typical / 3, TRACED_AT_ONCE))
    packed = np.flatnonzero(crumb | ((repeats < MIN_BATCH) & (2 * sizes <= limit)))
    packed = packed[np.lexsort((kinds[packed], sizes[packed]))]
    blocks[packed] = -1 - (np.cumsum(sizes[packed]) // (PACKED_SHARE * len(labels)))
    return renumbered(blocks)[labels]
