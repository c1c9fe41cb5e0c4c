"""Linear models of how disciplines' couplings respond to those that they read."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import splu

from coopt.numerics.linalg.sparse import Floats, Indices

# The most runs that a model remembers.
MEMORY = 200
# An earlier move is left out if less than this share of it is independent of the later ones. The
# model's curvature, magnified by that factor, would otherwise pass for slope.
INDEPENDENT = 1e-2
# Up to this many disciplines, their models are solved as one dense system.
DENSE = 16


class Response:
    """It passes through the latest run, and through as many earlier ones as are independent.

    In directions that no move has explored, its slope is that of the last Jacobian, or else zero.
    """

    def __init__(self, inputs: Floats, outputs: Floats) -> None:
        self.inputs, self.outputs = inputs, outputs
        self.jacobian: Floats | None = None
        self._moves: deque[tuple[Floats, Floats]] = deque(maxlen=MEMORY)  # the latest first

    def add(self, inputs: Floats, outputs: Floats, comparable: bool) -> None:
        """A run is `comparable` with the last if the discipline's other inputs are the same."""
        if comparable:
            self._moves.appendleft((inputs - self.inputs, outputs - self.outputs))
        self.inputs, self.outputs = inputs, outputs

    def adopt(self, jacobian: Floats) -> None:
        """The Jacobian at the latest run, which outdates the moves."""
        self.jacobian = jacobian
        self._moves.clear()

    def factors(self, unit: Floats) -> tuple[Floats, Floats]:
        """Two matrices whose product is the slope. Moves are measured in multiples of `unit`."""
        room, rank = min(len(unit), len(self._moves)), 0
        directions, changes = np.zeros((room, len(unit))), np.zeros((room, len(self.outputs)))
        for move, change in self._moves:
            if rank == room:
                break
            rest = move / unit
            length = np.linalg.norm(rest)
            for _ in range(2 * bool(rank)):  # twice keeps Gram and Schmidt's basis orthogonal
                along = directions[:rank] @ rest
                rest, change = rest - along @ directions[:rank], change - along @ changes[:rank]
            if (new := np.linalg.norm(rest)) > INDEPENDENT * length:
                directions[rank], changes[rank], rank = rest / new, change / new, rank + 1
        directions, changes = directions[:rank], changes[:rank]
        if self.jacobian is None:
            return changes.T, directions / unit
        given = self.jacobian * unit
        return given + (changes.T - given @ directions.T) @ directions, np.diag(1 / unit)


@dataclass(frozen=True, eq=False)
class Slope:
    """A response, placed among a cycle's couplings: they change by `left @ right @ move`."""

    reads: Indices
    writes: Indices
    left: Floats
    right: Floats
    gap: Floats  # the couplings as last computed, less the inputs of the latest run


def correction(slopes: Sequence[Slope], size: int) -> Floats | None:
    """What to add to the couplings as last computed, so that all the linear models agree.

    The unknowns are each `right @ move`, so wide couplings cost only as much as has been learnt of
    them. None if the system is singular.
    """
    if not (slopes := [slope for slope in slopes if len(slope.right)]):
        return np.zeros(size)
    known = np.concatenate([slope.right @ slope.gap for slope in slopes])
    writes = np.concatenate([slope.writes for slope in slopes])
    try:
        if len(slopes) <= DENSE:
            left = np.zeros((size, len(known)))
            left[writes] = block_diag(*(slope.left for slope in slopes))
            loop = np.vstack([slope.right @ left[slope.reads] for slope in slopes])
            return np.asarray(left @ np.linalg.solve(np.eye(len(known)) - loop, known))
        pick = sparse.eye_array(size, format="csr")
        spread = pick[:, writes] @ sparse.block_diag([slope.left for slope in slopes])
        reads = pick[np.concatenate([slope.reads for slope in slopes])]
        gather: Any = sparse.block_diag([slope.right for slope in slopes]) @ reads
        system = sparse.csc_array(sparse.eye_array(len(known)) - gather @ spread)
        return np.asarray(spread @ splu(system).solve(known))
    except (np.linalg.LinAlgError, RuntimeError):
        return None
