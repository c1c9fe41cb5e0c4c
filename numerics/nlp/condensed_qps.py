"""Adds up condensed QPs: those of a worker's lanes, and then those of the workers."""

from collections.abc import Sequence

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.nlp.condensed_messages import CondensedQp, Entries


def joined(
    parts: Sequence[CondensedQp], places: Sequence[tuple[Indices, Indices]], size: int, height: int
) -> CondensedQp:
    """`places` are those of each part's unknowns and rows, of which there are `size` and `height`
    in all. The parts' directions and posted rows follow one another, after what they share."""

    def every(name: str) -> Floats:
        return np.concatenate([getattr(part, name) for part in parts])

    columns, rows = zip(*places, strict=True)
    return CondensedQp(
        _joined([part.hessian for part in parts], columns, columns),
        np.bincount(np.concatenate(columns), every("gradient"), size).astype(np.float64),
        _joined([part.jacobian for part in parts], rows, columns),
        np.bincount(np.concatenate(rows), every("constant"), height).astype(np.float64),
        *map(every, ("above", "below", "lower", "upper")),
    )


def _joined(
    matrices: Sequence[Entries], rows: Sequence[Indices], columns: Sequence[Indices]
) -> Entries:
    return Entries(
        np.concatenate([at[each.rows] for at, each in zip(rows, matrices, strict=True)]),
        np.concatenate([at[each.columns] for at, each in zip(columns, matrices, strict=True)]),
        np.concatenate([each.values for each in matrices]),
    )
