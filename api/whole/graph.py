"""Which variables the terms of a model read, and the pieces that remain without some of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from coopt.numerics.linalg.sparse import Indices, Mask
from coopt.whole.model import WholeModel, distinct, ranges, renumbered

NOBODY, SEVERAL = -1, -2
# Nested defined variables can each depend on nearly all variables. The search is given up once
# those dependencies outnumber the model's leaves by this factor.
MAX_EXPANSION = 30


def owners(vertices: Indices, labels: Indices, size: int) -> Indices:
    """For each vertex, the one label that it is listed with, or `NOBODY` or `SEVERAL`."""
    owner = np.full(size, NOBODY)
    owner[vertices] = labels
    owner[vertices[owner[vertices] != labels]] = SEVERAL
    return owner


def pattern(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Any:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


@dataclass(frozen=True, eq=False)
class Graph:
    """Term `readers[k]` depends on `variables[k]`, which is not fixed.

    A *unit* is what stays together: a constraint, or one term of the objective or of a link.
    """

    model: WholeModel
    readers: Indices
    variables: Indices

    def units(self, links: Mask) -> Indices:
        """The unit of each term: its constraint's vertex, or a number beyond the vertices."""
        target = self.model.terms.target
        loose = links[target] | (target == self.model.objective)
        return np.where(loose, self.model.size + np.cumsum(loose) - 1, target)

    @cached_property
    def degree(self) -> Indices:
        """Of a variable, in how many units it is. Of a constraint, how many variables it has."""
        size, units = self.model.size, self.units(np.zeros(self.model.size, bool))
        both = pattern(units[self.readers], self.variables, (size + len(units), size))
        lengths: Indices = np.diff(both.indptr)[:size]
        return np.bincount(both.indices, minlength=size) + lengths

    def without(self, hubs: Mask) -> tuple[Indices, Any]:
        """The terms' units, and the graph of units and variables that avoids the `hubs`."""
        units, kept = self.units(hubs), ~hubs[self.variables]
        size = max(self.model.size, int(units.max()) + 1)
        return units, pattern(units[self.readers[kept]], self.variables[kept], (size, size))

    def pieces(self, hubs: Mask, largest: float) -> Indices | None:
        """The piece of each term, if the `hubs` may be shared variables and links. None if one
        would have more than the `largest` share of the terms."""
        units, graph = self.without(hubs)
        components = csgraph.connected_components(graph, directed=False)[1].astype(np.int64)
        if np.bincount(components[units]).max() > largest * len(units):
            return None
        components[np.diff(graph.indptr) == 0] = NOBODY
        return self.adopted(units, components)

    def adopted(self, units: Indices, labels: Indices) -> Indices:
        """The label of each term, from those of the units.

        A unit with none joins the piece that owns its variable of least degree. If no piece owns
        any of its variables, it goes to a piece for all such units.
        """
        readers = units[self.readers]
        known = labels[readers] >= 0
        owner = owners(self.variables[known], labels[readers[known]], self.model.size)
        offers = np.flatnonzero(~known & (owner[self.variables] >= 0))
        offers = offers[np.argsort(self.degree[self.variables[offers]], kind="stable")]
        adopted, first = np.unique(readers[offers], return_index=True)
        labels = labels.copy()
        labels[adopted] = owner[self.variables[offers[first]]]
        return renumbered(labels[units])

    def borders(self, labels: Indices) -> tuple[Indices, Indices]:
        """Each piece with each of its shared variables and links, as pairs in two arrays."""
        model, target = self.model, self.model.terms.target
        rows = target != model.objective
        vertices = np.concatenate([self.variables, target[rows]])
        pieces = np.concatenate([labels[self.readers], labels[rows]])
        on_border = owners(vertices, pieces, model.size)[vertices] == SEVERAL
        pairs = distinct(pieces[on_border] * model.size + vertices[on_border])
        return pairs // model.size, pairs % model.size


def graph_of(model: WholeModel) -> Graph | None:
    """None if it would be much larger than the model."""
    terms, definitions, variables = model.terms, model.definitions, model.variables
    readers, leaves = terms.readers, terms.leaves
    if (leaves >= variables).any():
        allowed = MAX_EXPANSION * (len(leaves) + len(definitions.leaves))
        supports = _supports(model, allowed)
        if supports is None:
            return None
        counts = np.array([1] * variables + [*map(len, supports)])
        if counts[leaves].sum() > allowed:
            return None
        pool = np.array([*range(variables), *(v for own in supports for v in own)], np.int64)
        readers = np.repeat(readers, counts[leaves])
        leaves = pool[ranges((np.cumsum(counts) - counts)[leaves], counts[leaves])]
    free = model.lower[leaves] < model.upper[leaves]
    return Graph(model, readers[free], leaves[free])


def _supports(model: WholeModel, allowed: int) -> list[set[int]] | None:
    """The variables on which each defined variable depends."""
    definitions, variables = model.definitions, model.variables
    leaves = definitions.leaves.tolist()
    bounds = np.concatenate([[0], np.cumsum(definitions.leaf_count)])[model.definition_bounds]
    ends = bounds[variables:].tolist()
    supports: list[set[int]] = [set() for _ in range(model.defined)]
    for k in np.argsort(model.depth[variables : model.first_row]).tolist():
        for leaf in set(leaves[ends[k] : ends[k + 1]]):
            more = supports[leaf - variables] if leaf >= variables else {leaf}
            supports[k] |= more
            if (allowed := allowed - len(more)) < 0:
                return None
    return supports
