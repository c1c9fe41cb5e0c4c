"""A large discipline's QP as it stands, sparse: each local variable is a direction of its own, and
every row is posted."""

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.condensed_messages import CondensedQp, Entries
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.qp import Qp


class OpenLane:
    """It answers as a `CondensedLane` does. `region` is that of the local steps.

    A low-rank term ±(u·step)² of the Hessian is a further direction t, with the row u·step = t.
    """

    point: Floats
    multipliers: Floats

    def __init__(self, model: Qp, region: Region, lane: int, penalty: float, cap: float) -> None:
        local, rows = len(region.lower), len(region.row_lower)
        size, height = len(model.base.gradient), len(model.constant)
        links = self._links = height - rows
        place = self._place = np.roll(np.arange(size), local)
        lower, upper = region.row_lower[:, lane], region.row_upper[:, lane]
        above = np.flatnonzero(np.isfinite(upper))
        below = np.flatnonzero(np.isfinite(lower) & (lower < upper))
        self._posted, self._rows = np.concatenate([above, below]), rows
        terms, signs = np.zeros((0, size)), np.zeros(0)
        if model.matrix.columns is not None and model.matrix.signs is not None:
            known = model.matrix.columns[:, :, lane].any(axis=1)
            terms, signs = model.matrix.columns[known, :, lane], model.matrix.signs[known]
        further, first = np.arange(len(signs)), links + len(self._posted)
        term, entry = np.nonzero(terms)
        jacobians = [
            (first + term, place[entry], terms[term, entry]),
            (first + further, size + further, -np.ones(len(signs))),
        ]
        pattern, slopes = model.base.jacobian.pattern, model.base.jacobian.values[:, lane]
        sent, start = (np.arange(rows, height), above, below), 0
        for chosen in sent:
            row = np.full(height, -1)
            row[chosen], start = start + np.arange(len(chosen)), start + len(chosen)
            at = (row[pattern.rows] >= 0) & (slopes != 0)
            jacobians.append((row[pattern.rows[at]], place[pattern.columns[at]], slopes[at]))
        constant = model.constant[np.concatenate(sent), lane]
        constant[links:] -= np.concatenate([upper[above], lower[below]])
        triangle, reach = model.matrix.triangle, 2 * cap * np.abs(terms).sum(axis=1)
        rigid = penalty + 2 * reach  # more than the term could gain by leaving its row
        self.block = CondensedQp(
            Entries(
                np.concatenate([place[triangle.pattern.rows], size + further]),
                np.concatenate([place[triangle.pattern.columns], size + further]),
                np.concatenate([triangle.values[:, lane], signs]),
            ),
            np.concatenate([np.roll(model.base.gradient[:, lane], -local), 0 * signs]),
            Entries(*map(np.concatenate, zip(*jacobians, strict=True))),
            np.concatenate([constant, 0 * signs]),
            np.concatenate([np.full(len(above), penalty), np.zeros(len(below)), rigid]),
            np.concatenate(
                [penalty * (lower == upper)[above], np.full(len(below), penalty), rigid]
            ),
            np.concatenate([region.lower[:, lane], -reach]),
            np.concatenate([region.upper[:, lane], reach]),
        )

    def holds(self, step: Floats, multipliers: Floats, tolerance: float, violation: float) -> bool:
        prices = multipliers[self._links :][: len(self._posted)]
        self.point = step[self._place]
        self.multipliers = np.bincount(self._posted, prices, self._rows).astype(np.float64)
        return True
