"""Sums a worker's Schur complements, and maps between its border and each lane's."""

from collections.abc import Iterable, Sequence

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.linalg.unreduced import Unreduced
from coopt.numerics.nlp.messages import Reduction
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.kkt import Eliminated

NO_INDICES = np.zeros(0, dtype=np.int64)
SINGULAR = Reduction(NO_INDICES, NO_INDICES, np.zeros(0), np.zeros((0, 2)), 0, True)


def summed(places: Iterable[Indices], values: Iterable[Floats], size: int) -> Floats:
    """Add each array of `values` into a vector, at the `places` of the same shape."""
    flat_places = np.concatenate([at.ravel() for at in places])
    flat_values = np.concatenate([part.ravel() for part in values])
    return np.bincount(flat_places, flat_values, size).astype(np.float64, copy=False)


class Contribution:
    """The layout of one `Reduction`: where each group's border lies in the worker's."""

    def __init__(
        self,
        parts: Sequence[BatchState],
        groups: Sequence[list[Eliminated]],
        shared: int,
        links: int,
    ) -> None:
        self.size = shared + links
        self.places: list[list[Indices]] = []
        for part, of_part in zip(parts, groups, strict=True):
            self.places.append([])
            for group in of_part:
                fixed = np.concatenate([part.shared, part.links + shared])[:, group.lanes]
                rigid, lanes = len(group.border) - len(fixed), fixed.shape[1]
                own = self.size + np.arange(rigid * lanes).reshape(lanes, rigid).T
                self.size += own.size
                self.places[-1].append(np.concatenate([fixed, own]))
        self._flat = [at for of_part in self.places for at in of_part]

    def summed(self, by_part: Iterable[list[Floats]]) -> Floats:
        return summed(self._flat, (v for of_part in by_part for v in of_part), self.size)

    def reduction(self, by_part: Sequence[list[Eliminated]], rhs: Floats) -> Reduction:
        """Lanes with the same places share a clique, so scenarios send one matrix together."""
        groups = [group for of_part in by_part for group in of_part]
        cliques: dict[bytes, tuple[Indices, Floats]] = {}
        pieces = []
        for group, places in zip(groups, self._flat, strict=True):
            if isinstance(group.factors, Unreduced):
                pieces.append(group.factors.cliques(places[:, 0]))
                continue
            schur = group.factors.schur
            if places.shape[1] > 1 and (places == places[:, :1]).all():
                places, schur = places[:, :1], schur.sum(axis=1, keepdims=True)
            for members, values in zip(places.T, schur.T, strict=True):
                known = cliques.get(key := members.tobytes())
                cliques[key] = members, values if known is None else known[1] + values
        pieces += [(np.array([len(at)]), at, values) for at, values in cliques.values()]
        sizes, members, schur = map(np.concatenate, zip(*pieces, strict=True))
        if not (np.isfinite(schur).all() and np.isfinite(rhs).all()):
            return SINGULAR
        excess = sum(group.excess for group in groups)
        return Reduction(sizes, members, schur, rhs, excess, False)
