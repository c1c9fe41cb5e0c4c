"""Adds up condensed QPs: those of a worker's lanes, and then those of the workers."""

from collections.abc import Iterable, Sequence

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.nlp.condensed_messages import CondensedQp, Entries

Places = tuple[Indices, Indices]  # of a part's unknowns, and of its rows


def joined(
    parts: Sequence[CondensedQp], common: Iterable[Places], size: int, height: int
) -> tuple[CondensedQp, list[Places]]:
    """The sum, and each part's places in it. `common` are their places among the `size` shared
    entries and `height` links. Their directions and posted rows follow those, part by part."""
    places = []
    for part, (shared, links) in zip(parts, common, strict=True):
        directions, posted = size + np.arange(part.lower.size), height + np.arange(part.above.size)
        places.append((np.concatenate([shared, directions]), np.concatenate([links, posted])))
        size, height = size + len(directions), height + len(posted)

    def every(name: str) -> Floats:
        return np.concatenate([getattr(part, name) for part in parts])

    columns, rows = zip(*places, strict=True)
    whole = CondensedQp(
        _joined([part.hessian for part in parts], columns, columns),
        np.bincount(np.concatenate(columns), every("gradient"), size).astype(np.float64),
        _joined([part.jacobian for part in parts], rows, columns),
        np.bincount(np.concatenate(rows), every("constant"), height).astype(np.float64),
        *map(every, ("above", "below", "lower", "upper")),
    )
    return whole, places


def _joined(
    matrices: Sequence[Entries], rows: Sequence[Indices], columns: Sequence[Indices]
) -> Entries:
    return Entries(
        np.concatenate([at[each.rows] for at, each in zip(rows, matrices, strict=True)]),
        np.concatenate([at[each.columns] for at, each in zip(columns, matrices, strict=True)]),
        np.concatenate([each.values for each in matrices]),
    )
