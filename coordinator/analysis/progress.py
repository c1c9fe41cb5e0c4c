"""Tells whether a cycle's sweeps still come nearer to agreement."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import norm

from coopt.coordinator.analysis.members import Member, Units
from coopt.coordinator.analysis.response import MEMORY
from coopt.numerics.linalg.sparse import Floats

# A stall is this many sweeps that halve neither the error nor the residual, or the second number
# in a trust region. Outside one, each direction that may have to be learnt first adds a sweep.
PATIENCE, CAREFUL_PATIENCE = 8, 24
# An error up to this may be noise, which few further directions would explain.
MAX_NOISE = 1e-4
# Within this many times the outputs' known rounding, a stall is the second number of sweeps: a
# discipline may magnify the rounding of what it reads.
NEAR_ROUNDING, PATIENCE_NEAR_ROUNDING = 10.0, 2


class Progress:
    """`least` is the least error so far, and `best` the inputs that came nearest.

    Far from agreement a relative error stays near 1. So the norm of the `residual`, in the `unit`
    of the first sweep, shows progress too.
    """

    unit: Floats

    def __init__(self, members: Sequence[Member], units: Units, careful: bool) -> None:
        self._members, self._units, self._careful = members, units, careful
        self.least = self.residual = self._least_residual = math.inf
        self.best: dict[Member, Floats] = {}
        self._goals, self._waited = np.full(2, math.inf), 0

    def note(self, computed: Floats, error: float) -> None:
        inputs = {member: member.latest.inputs for member in self._members}
        if not self.best:
            size = np.abs(computed)
            for member, own in inputs.items():
                size[member.reads] = np.maximum(size[member.reads], np.abs(own))
            self.unit = self._units.of_moves(size)
        with np.errstate(over="ignore"):
            gaps = [(computed[m.reads] - own) / self.unit[m.reads] for m, own in inputs.items()]
        self.residual = float(norm(np.concatenate(gaps), check_finite=False))
        nearer = self.residual < self._least_residual and self.least > MAX_NOISE
        if not self.best or nearer or error < min(self.least, MAX_NOISE):
            self.best = inputs
        self.least = min(self.least, error)
        self._least_residual = min(self._least_residual, self.residual)

    def has_stalled(self, noise: float) -> bool:
        """Call it once after each sweep."""
        reached = np.array([self.least, self._least_residual])
        self._waited = 0 if (halved := reached < self._goals).any() else self._waited + 1
        self._goals[halved] = reached[halved] / 2
        if self.least <= NEAR_ROUNDING * noise:
            return self._waited > PATIENCE_NEAR_ROUNDING
        directions = sum(len(member.writes) for member in self._members) // 2
        if self.least <= MAX_NOISE:
            return self._waited > PATIENCE + min(directions, PATIENCE)
        if self._careful:
            return self._waited > CAREFUL_PATIENCE
        return self._waited > PATIENCE + min(directions, MEMORY)
