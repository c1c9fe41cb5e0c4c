"""Colour refinement (Weisfeiler and Leman): labels of vertices that no ordering can change."""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coopt.numerics.linalg.sparse import Indices
from coopt.whole.model import Terms, WholeModel

Colours = NDArray[np.uint64]


def mixed(values: NDArray[Any], salt: int = 0) -> Colours:
    """A hash of each entry: the finaliser of SplitMix64."""
    mix: Colours = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15 * (salt + 1) % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mix ^= mix >> np.uint64(shift)
        mix *= np.uint64(factor)
    return mix ^ (mix >> np.uint64(31))


def summed(places: Indices, colours: Colours, size: int) -> Colours:
    """A hash of the multiset of colours at each place."""
    sums = np.zeros(size, np.uint64)
    np.add.at(sums, places, colours)
    return sums


def class_sizes(labels: NDArray[Any]) -> Indices:
    """For each entry, how many have its label."""
    _, classes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    return sizes[classes]


def first_colours(model: WholeModel) -> Colours:
    """By a vertex's role, and by the kind of its limits."""
    role = np.searchsorted([model.variables, model.first_row], np.arange(model.size), "right")
    marks = np.isfinite(model.lower), np.isfinite(model.upper), model.lower == model.upper
    return mixed(16 * role + sum(mark << k for k, mark in enumerate((*marks, model.integer))))


class Colouring:
    """Of the graph that some terms form."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._shape = shape_colours(terms)
        self._position = mixed(terms.positions, 1) | np.uint64(1)

    def of_terms(self, colours: Colours) -> Colours:
        terms = self._terms
        read = summed(terms.readers, colours[terms.leaves] * self._position, len(terms))
        return mixed(self._shape + colours[terms.target] + read)

    def heard(self, colours: Colours) -> Colours:
        """What each vertex hears from its terms in one round."""
        terms, own = self._terms, self.of_terms(colours)
        read = summed(terms.leaves, own[terms.readers] * self._position, len(colours))
        return read + summed(terms.target, own, len(colours))


def shape_colours(terms: Terms) -> Colours:
    return mixed(np.array([zlib.crc32(repr(shape).encode()) for shape in terms.shapes]))[
        terms.shape
    ]
