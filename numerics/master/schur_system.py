"""The master's system: the workers' Schur complements, summed, with the master's own terms.

Its unknowns are the shared entries, the link rows, and each worker's rigid rows in turn. Inertia
adds up over a Schur complement (Haynsworth), so the whole Newton system has the right inertia if
the negative eigenvalues here and in the workers together number the rows.
"""

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from itertools import pairwise

import numpy as np

from coopt.numerics.linalg.ldl import ldl_for
from coopt.numerics.linalg.pivoted import triangle
from coopt.numerics.linalg.sparse import Floats, Indices, Pattern, Sparse
from coopt.numerics.nlp.assembler import Assembler, BadReply, IndexMap, Sum, firsts, joined
from coopt.numerics.nlp.dense import dense_symmetric
from coopt.numerics.nlp.messages import Reduction

# Normalised rows with a singular value below this are redundant.
REDUNDANT = 1e-10
# Above this many entries, skip the dense rank test and rely on zero pivots.
MAX_RANK_TEST = 250_000
# δ_c of Wächter and Biegler's Algorithm IC, over μ^¼.
ROW_REGULARISATION = 1e-8


class Inertia(Enum):
    RIGHT = auto()
    NONCONVEX = auto()  # too many negative eigenvalues
    SINGULAR = auto()


class SchurSystem:
    def __init__(self, assembler: Assembler) -> None:
        self._assembler = assembler
        self._layout: list[tuple[bytes, bytes, int]] = []
        self.row_regularisation = 0.0  # δ_c, on the rows here: those of the workers are independent

    def factor(self, reductions: Sequence[Reduction], diagonal: Floats, barrier: float) -> Inertia:
        """`diagonal` is the master's own, by its shared entries and link rows."""
        if any(reduction.singular for reduction in reductions):
            return Inertia.SINGULAR
        self._lay_out(reductions)
        self._diagonal = np.zeros(self.order)
        self._diagonal[: len(diagonal)] = diagonal[:, 0]
        schurs = [reduction.schur for reduction in reductions]
        cliques = joined(self._assembler.index_maps, schurs, self._shapes)
        rows = self.order - self._assembler.shared
        wanted = rows - sum(reduction.excess for reduction in reductions)
        values = self._values = np.concatenate([self._diagonal, cliques])
        self.row_regularisation = 0.0
        if not self._redundant(values):
            self._ldl.factor(values)
            if not rows or not (self._ldl.singular or self._ldl.negative < wanted):
                return self._inertia(wanted)
        self.row_regularisation = ROW_REGULARISATION * barrier**0.25
        self._diagonal[self._assembler.shared :] -= self.row_regularisation
        self._ldl.factor(np.concatenate([self._diagonal, cliques]))
        return self._inertia(wanted)

    def summed(self, own: Floats, vectors: Sequence[Floats]) -> Floats:
        """The master's `own` vector plus one from each worker, on its border."""
        whole = self._sum(vectors)
        whole[: len(own)] += own
        return whole

    def solve(self, rhs: Floats) -> Floats:
        return self._ldl.solve(rhs[:, None])[:, 0]

    def matrix(self) -> Floats:
        """The last system, dense and without δ_c."""
        return dense_symmetric(Sparse(self._pattern, self._values[:, None]))

    def own_times(self, step: Floats) -> Floats:
        """The master's own terms of the system, times a step."""
        return self._diagonal * step

    def _inertia(self, wanted: int) -> Inertia:
        if self._ldl.singular or self._ldl.negative < wanted:
            return Inertia.SINGULAR
        return Inertia.RIGHT if self._ldl.negative == wanted else Inertia.NONCONVEX

    def _redundant(self, values: Floats) -> bool:
        shared, order = self._assembler.shared, self.order
        if not 0 < (order - shared) * order <= MAX_RANK_TEST:
            return False
        entries, places = self._row_entries
        rows = np.bincount(places, values[entries], (order - shared) * order).reshape(-1, order)
        # Scale large rows down, but no row up: a tiny one may be a zero row with rounding errors.
        rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1.0)
        return bool(np.linalg.svd(rows, compute_uv=False)[-1] < REDUNDANT)

    def _lay_out(self, reductions: Sequence[Reduction]) -> None:
        for index_map, reduction in zip(self._assembler.index_maps, reductions, strict=True):
            if reduction.rhs.ndim != 2 or reduction.rhs.shape[1] != 2:
                raise BadReply(
                    index_map.name, f"a reduced gradient of the shape {reduction.rhs.shape}"
                )
        layout = [(r.sizes.tobytes(), r.members.tobytes(), len(r.rhs)) for r in reductions]
        if layout == self._layout:
            return
        assembler = self._assembler
        self.order = assembler.shared + assembler.links
        self.places: list[Indices] = []
        self._shapes: list[tuple[int, ...]] = []
        rows, columns = [], []
        for index_map, reduction in zip(assembler.index_maps, reductions, strict=True):
            _check_cliques(index_map, reduction)
            rigid = len(reduction.rhs) - len(index_map.shared) - len(index_map.links)
            own = np.arange(self.order, self.order + rigid)
            self.order += rigid
            self.places.append(
                np.concatenate([index_map.shared, index_map.links + assembler.shared, own])
            )
            self._shapes.append(reduction.schur.shape)
            members = self.places[-1][reduction.members]
            for cliques in _runs(members, reduction.sizes):
                high, low = triangle(cliques.shape[1])
                rows.append(cliques[:, high].ravel())
                columns.append(cliques[:, low].ravel())
        diagonal = np.arange(self.order)
        pattern = self._pattern = Pattern(
            (self.order, self.order),
            np.concatenate([diagonal, *rows]),
            np.concatenate([diagonal, *columns]),
        )
        self._sum = Sum(assembler.index_maps, self.places, self.order)
        self.firsts = firsts([places.tobytes() for places in self.places])  # of the same border
        self._ldl = ldl_for(pattern)
        self._row_entries = _row_entries(pattern, assembler.shared)
        self._layout = layout


def _runs(members: Indices, sizes: Indices) -> Iterator[Indices]:
    """Each run of cliques of one size, as the rows of an array."""
    starts = np.cumsum(sizes) - sizes
    for first, end in pairwise([*np.flatnonzero(np.diff(sizes, prepend=-1)), len(sizes)]):
        count, size = end - first, sizes[first]
        yield members[starts[first] :][: count * size].reshape(count, size)


def _row_entries(pattern: Pattern, shared: int) -> tuple[Indices, Indices]:
    """The entries in the rows past `shared` of the whole symmetric matrix, and their places."""
    rows, columns, order = pattern.rows, pattern.columns, pattern.shape[0]
    direct = np.flatnonzero(rows >= shared)
    mirrored = np.flatnonzero((columns >= shared) & (rows != columns))
    places = [
        (rows[direct] - shared) * order + columns[direct],
        (columns[mirrored] - shared) * order + rows[mirrored],
    ]
    return np.concatenate([direct, mirrored]), np.concatenate(places)


def _check_cliques(index_map: IndexMap, reduction: Reduction) -> None:
    sizes, members = reduction.sizes, reduction.members
    sound = (
        sizes.ndim == members.ndim == reduction.schur.ndim == 1
        and len(reduction.rhs) >= len(index_map.shared) + len(index_map.links)
        and ((sizes >= 0) & (sizes <= len(members))).all()
        and sizes.sum() == len(members)
        and (sizes * (sizes + 1) // 2).sum() == len(reduction.schur)
        and ((members >= 0) & (members < len(reduction.rhs))).all()
    )
    if not sound:
        raise BadReply(index_map.name, "a Schur complement whose shape does not fit its border")
