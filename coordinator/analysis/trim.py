"""Moves a few free variables until the equalities hold, with the couplings agreeing at each step.

It is Broyden's method with a backtracking line search. Its steps are the shortest that meet the
linearised equalities, or come nearest to that, within the bounds.
"""

from collections.abc import Generator

import numpy as np

from coopt.coordinator.analysis.balance import Balance, balance
from coopt.coordinator.analysis.couplings import Couplings
from coopt.coordinator.analysis.holding import Held
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.scaling import variable_scale
from coopt.protocol.declarations import joined

# The most free entries. Each costs an analysis for its slopes, so more go to the general solver.
MAX_FREE = 8
MAX_STEPS, HALVINGS = 40, 4
# A step must leave at most this share of the residual, or the slopes are measured anew.
PROGRESS = 0.9
# The longest step, in the variables' magnitudes.
MAX_MOVE = 10.0
# A difference's step is the square root of the couplings' error, within these limits.
STEPS = 1e-4, 1e-2
# An equality is measured against no less than this share of its slope, below which rounding rules.
SHARE_OF_SLOPE = 1e-4
# Levenberg's damping of the scaled step, which picks the shortest among equally good ones.
DAMPING = 1e-6


def is_small(held: Held) -> bool:
    """Whether `Trim` can take the problem: it must see the value of each equality."""
    return held.free_count <= MAX_FREE and all(equality.name for equality in held.equalities)


class Trim:
    """It begins where the `couplings` agree. A point is the free shared entries, then the local."""

    def __init__(self, held: Held, couplings: Couplings) -> None:
        self._held, self._couplings = held, couplings
        at, local = held.free_shared, held.free_local.values()
        self._point, self._lower, self._upper, given = (
            np.concatenate([shared[at], joined(local, field)])
            for shared, field in (
                (couplings.values, "start"),
                (held.lower, "lower"),
                (held.upper, "upper"),
                (held.scale, "scale"),
            )
        )
        self._scale = variable_scale(self._point, self._lower, self._upper, given)

    def steps(self) -> Generator[float, None, bool]:
        """Yields the error before each step, and returns whether the equalities are met."""
        here, slopes, fresh = balance(self._held), None, False
        assert here is not None
        if not here.residuals.any():
            return True
        for _ in range(MAX_STEPS):
            if slopes is None:
                slopes, fresh = self._differences(here), True
            size = np.abs(slopes * np.maximum(self._scale, np.abs(self._point))).sum(axis=1)
            unit = np.clip(here.magnitudes, SHARE_OF_SLOPE * size, np.where(size > 0, size, np.inf))
            allowed = self._held.tolerance * unit + here.noise + self._couplings.noise * size
            if (np.abs(here.residuals) <= allowed).all():
                return self._at(self._point) is not None
            yield float(np.abs(here.residuals / unit).max())
            found = self._search(here, slopes, np.where(size > 0, size, np.inf), fresh)
            if found is None:
                if fresh:
                    break
                slopes = None
                continue
            point, there = found
            move, weighted = point - self._point, (point - self._point) / self._scale**2
            miss = there.residuals - here.residuals - slopes @ move
            slopes, fresh = slopes + np.outer(miss, weighted) / (weighted @ move), False
            self._point, here = point, there
        self._at(self._point)
        return False

    def _search(
        self, here: Balance, slopes: Floats, size: Floats, patient: bool
    ) -> tuple[Floats, Balance] | None:
        scale, point = self._scale, self._point
        matrix = np.vstack([slopes * scale / size[:, None], DAMPING * np.eye(len(point))])
        wanted = np.concatenate([-here.residuals / size, 0 * point])
        norm = float(np.linalg.norm(wanted))
        if norm == 0:
            return None
        reach = MAX_MOVE * np.maximum(scale, np.abs(point))
        room = np.maximum(self._lower - point, -reach), np.minimum(self._upper - point, reach)
        bounds = room[0] / scale / norm, room[1] / scale / norm
        from scipy.optimize import lsq_linear  # a fifth of the time that starting coopt takes

        step = lsq_linear(matrix, wanted / norm, bounds, method="bvls").x * norm * scale
        for halving in range(1 + HALVINGS * patient):
            share = 0.5**halving
            trial = np.clip(point + share * step, self._lower, self._upper)
            there = self._at(trial) if (trial != point).any() else None
            goal = (1 - share * (1 - PROGRESS)) * norm
            if there and np.linalg.norm(there.residuals / size) <= goal:
                return trial, there
        return None

    def _differences(self, here: Balance) -> Floats:
        """A variable that cannot be moved either way has no slope."""
        error = max(self._held.tolerance, self._couplings.noise, float(here.noise.any()) * 1e-6)
        steps = np.clip(error**0.5, *STEPS) * np.maximum(self._scale, np.abs(self._point))
        slopes = np.zeros((len(here.residuals), len(steps)))
        for k, step in enumerate(np.diag(steps)):
            trials = [np.clip(self._point + s, self._lower, self._upper) for s in (step, -step)]
            if trials[0][k] == self._upper[k]:
                trials.sort(key=lambda trial: -abs(trial[k] - self._point[k]))
            for trial in trials:
                if (move := trial[k] - self._point[k]) and (there := self._at(trial)):
                    slopes[:, k] = (there.residuals - here.residuals) / move
                    break
        return slopes

    def _at(self, point: Floats) -> Balance | None:
        """Stand at this point. None if its couplings cannot be made to agree."""
        held, couplings = self._held, self._couplings
        sizes = [len(held.free_shared), *(q.size for q in held.free_local.values())]
        couplings.values[held.free_shared], *local = np.split(point, np.cumsum(sizes)[:-1])
        couplings.free = dict(zip(held.free_local, local, strict=True))
        for _ in couplings.settle():
            pass
        return balance(held) if couplings.agreed else None
