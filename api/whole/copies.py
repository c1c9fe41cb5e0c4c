"""Rows that tie a variable to its copy, as an extensive form does, and what they make redundant."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from coopt.numerics.linalg.sparse import Indices, Mask
from coopt.whole.colours import Colouring, class_sizes, first_colours, mixed, shape_colours, summed
from coopt.whole.graph import pattern
from coopt.whole.model import Terms, WholeModel, ranges
from coopt.whole.nl_sums import LINEAR


def ties(model: WholeModel) -> tuple[Indices, Indices]:
    """The rows that say x = y, and their two variables in two columns."""
    terms = model.terms
    is_tie = (np.bincount(terms.target, minlength=model.size) == 2) & (model.lower == 0)
    is_tie &= (model.upper == 0) & (np.bincount(terms.target, terms.weight, model.size) == 0)
    own = np.flatnonzero(is_tie[terms.target])
    pairs = own[np.argsort(terms.target[own], kind="stable")].reshape(-1, 2)
    pairs = pairs[(terms.shape[pairs] == LINEAR).all(axis=1)]
    ends = terms.leaf_pool[terms.first_leaf[pairs]]
    sound = (ends < model.variables).all(axis=1) & (ends[:, 0] != ends[:, 1])
    return terms.target[pairs[sound, 0]], ends[sound]


def copied(model: WholeModel, rounds: int) -> list[Mask]:
    """What holds together a few scenarios, which are too few for any degree to stand out.

    Twins are variables with one colour in the model without its ties. This marks the variables to
    which several twins are tied, and those with no twin. Then it adds the other ties of twins.
    """
    rows, ends = ties(model)
    if not len(rows):
        return []
    colours = first_colours(model)
    colouring = Colouring(model.terms[~np.isin(model.terms.target, rows)])
    for _ in range(rounds):
        colours = mixed(colours + colouring.heard(colours))
    twins = colours[ends[:, 0]] == colours[ends[:, 1]]
    hubs = np.bincount(ends[twins].ravel(), minlength=model.size) > 1
    hubs[: model.variables] |= class_sizes(colours[: model.variables]) == 1
    with_links = hubs.copy()
    with_links[rows[twins]] = ~hubs[ends[twins]].any(axis=1)
    return [hubs, with_links]


def without_repeats(model: WholeModel) -> WholeModel:
    """Without each equality that is another one, written in copies of its variables.

    Every scenario of an extensive form repeats the balances of its earlier stages. They are
    linearly dependent, so each would join the coordinator's system. Their duals are not unique, and
    0 is one choice. The row that stays is that of the variables to which the others are tied.
    """
    rows, ends = ties(model)
    if not len(rows):
        return model
    graph = pattern(ends[:, 0], ends[:, 1], (model.size, model.size))
    original = csgraph.connected_components(graph, directed=False)[1].astype(np.int64)
    tied = np.bincount(ends.ravel(), minlength=model.size)
    terms = model.terms
    weights = np.bincount(terms.target[terms.readers], tied[terms.leaves], model.size)
    is_candidate = (model.lower == model.upper) & (weights > 0)
    is_candidate[rows] = False
    terms = replace(terms[is_candidate[terms.target]], leaf_pool=original[terms.leaf_pool])
    read = summed(terms.readers, mixed(terms.leaves + (terms.positions << 32)), len(terms))
    hashes = mixed(read + shape_colours(terms) + mixed(terms.weight.view(np.uint64)))
    places = np.repeat(np.arange(len(terms)), terms.number_count)
    hashes += summed(places, mixed(terms.numbers.view(np.uint64)), len(terms))
    keys = summed(terms.target, hashes, model.size) + mixed((model.lower + 0.0).view(np.uint64))
    own = np.flatnonzero(is_candidate)
    own = own[np.lexsort((-weights[own], keys[own]))]
    kept = own[np.searchsorted(keys[own], keys[own])]
    own, kept = own[own != kept], kept[own != kept]
    terms = terms[np.lexsort((hashes, terms.target))]
    if not (
        len(own) and _equal(terms, own, kept) and (model.lower[own] == model.lower[kept]).all()
    ):
        return model
    lower, upper = model.lower.copy(), model.upper.copy()
    lower[own], upper[own] = -np.inf, np.inf
    terms = model.terms[~np.isin(model.terms.target, own)]
    return replace(model, terms=terms, lower=lower, upper=upper)


def _equal(terms: Terms, rows: Indices, others: Indices) -> bool:
    """Exactly, whatever their hashes say. The `terms` are sorted by target."""

    def of(targets: Indices) -> tuple[Any, ...]:
        first, end = (np.searchsorted(terms.target, targets, side) for side in ("left", "right"))
        own = terms[ranges(first, end - first)]
        return end - first, own.shape, own.weight, own.leaves, own.numbers

    return all(map(np.array_equal, of(rows), of(others)))
