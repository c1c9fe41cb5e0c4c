"""A whole model as flat arrays, in which every row is a sum of weighted terms.

Variables, defined variables, constraints and the objective are *vertices*, numbered in that order.
A term adds to one vertex, its *target*, and reads others, its *leaves*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from coopt.numerics.linalg.sparse import Floats, Indices, Mask
from coopt.whole.operators import Shape


def ranges(first: Indices, count: Indices) -> Indices:
    """`arange(first, first + count)` for each pair, one after another."""
    ends = np.cumsum(count)
    offsets: Indices = np.repeat(first - ends + count, count)
    return offsets + np.arange(len(offsets))


def members(labels: Indices, count: int) -> list[Indices]:
    """The places of each label from 0 to `count` - 1."""
    order = np.argsort(labels, kind="stable")
    ends = np.searchsorted(labels[order], np.arange(count + 1)).tolist()
    return [order[ends[k] : ends[k + 1]] for k in range(count)]


def distinct(values: Indices) -> Indices:
    """As `np.unique`, whose hash table is ten times slower on this many different values."""
    ordered = np.sort(values)
    return ordered[np.flatnonzero(np.diff(ordered, prepend=ordered[:1] - 1))]


def renumbered(labels: ArrayLike) -> Indices:
    """The same classes, numbered from 0."""
    return np.unique(labels, return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class Terms:
    """Each term is its `weight` times a shape, whose leaves and numbers are slices of two pools."""

    shapes: Sequence[Shape]
    leaf_pool: Indices
    number_pool: Floats
    target: Indices
    shape: Indices
    weight: Floats
    first_leaf: Indices
    leaf_count: Indices
    first_number: Indices
    number_count: Indices

    BY_TERM = (
        "target",
        "shape",
        "weight",
        "first_leaf",
        "leaf_count",
        "first_number",
        "number_count",
    )

    def __len__(self) -> int:
        return len(self.target)

    def __getitem__(self, chosen: Indices | Mask) -> "Terms":
        return replace(self, **{name: getattr(self, name)[chosen] for name in self.BY_TERM})

    @cached_property
    def leaves(self) -> Indices:
        return self.leaf_pool[ranges(self.first_leaf, self.leaf_count)]

    @cached_property
    def readers(self) -> Indices:
        """The term of each of `leaves`."""
        return np.repeat(np.arange(len(self)), self.leaf_count)

    @cached_property
    def positions(self) -> Indices:
        """Where each of `leaves` stands in its term."""
        return ranges(np.zeros_like(self.leaf_count), self.leaf_count)

    @property
    def numbers(self) -> Floats:
        return self.number_pool[ranges(self.first_number, self.number_count)]


@dataclass(frozen=True, eq=False)
class WholeModel:
    """The arrays are by vertex."""

    name: str
    variables: int
    defined: int
    terms: Terms  # of the objective, and of each constraint that limits anything
    definitions: Terms  # of the defined variables, sorted by target
    depth: Indices  # 0 for a variable. Any other vertex is deeper than its leaves.
    lower: Floats
    upper: Floats
    start: Floats  # of a constraint, that of its dual
    integer: Mask
    offset: float  # the objective's constant. A constraint's is in its limits.
    sense: float  # 1 to minimise, -1 to maximise
    suffixes: dict[str, Floats] = field(default_factory=dict)  # NaN where none is given
    labels: Sequence[str] | None = None

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def first_row(self) -> int:
        return self.variables + self.defined

    @property
    def objective(self) -> int:
        return self.size - 1

    @property
    def rows(self) -> slice:
        return slice(self.first_row, self.objective)

    def label(self, vertex: int) -> str:
        """By default, AMPL's generic name."""
        if self.labels is not None:
            return self.labels[vertex]
        if vertex < self.variables:
            return f"_svar[{vertex + 1}]"
        return "objective" if vertex == self.objective else f"_scon[{vertex - self.first_row + 1}]"

    @cached_property
    def definition_bounds(self) -> Indices:
        """The terms of vertex k are `definitions[bounds[k] : bounds[k + 1]]`."""
        return np.searchsorted(self.definitions.target, np.arange(self.first_row + 1))

    def defining(self, vertices: Indices) -> Indices:
        """The places in `definitions` of the terms of these defined variables."""
        bounds = self.definition_bounds
        return ranges(bounds[vertices], bounds[vertices + 1] - bounds[vertices])

    def needed_by(self, terms: Terms) -> Indices:
        """The variables and defined variables that these terms read, directly or not."""
        found = distinct(terms.leaves)
        fresh = found[found >= self.variables]
        if not len(fresh):
            return found
        known = set(found.tolist())
        while len(fresh):
            new = set(self.definitions[self.defining(fresh)].leaves.tolist()) - known
            known |= new
            fresh = np.array([vertex for vertex in new if vertex >= self.variables], np.int64)
        return np.array(sorted(known), np.int64)

    def contradiction(self) -> str | None:
        """Names a variable or a constraint whose own limits leave it no value."""
        lower = np.where(self.integer, np.ceil(self.lower), self.lower)
        empty = (lower > self.upper) | (lower == np.inf) | (self.upper == -np.inf)
        for vertex in np.flatnonzero(empty)[:1].tolist():
            what = "whole number" if self.integer[vertex] else "value"
            return (
                f'"{self.label(vertex)}" has no {what} between its limits, '
                f"{self.lower[vertex]:g} and {self.upper[vertex]:g}"
            )
        return None
