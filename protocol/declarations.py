"""What a worker tells the coordinator about a discipline: nothing of its local variables."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Quantity:
    """A variable or a limited output. Arrays are flat, in C order, in the user's units."""

    name: str
    shape: tuple[int, ...]  # empty for a float
    lower: Floats
    upper: Floats
    start: Floats | None
    scale: Floats | None
    units: str | None

    @property
    def size(self) -> int:
        return len(self.lower)

    def shaped(self, flat: Floats) -> float | Floats:
        """Give flat values the form that the user declared."""
        return np.array(flat).reshape(self.shape) if self.shape else float(flat[0])


@dataclass(frozen=True, eq=False)
class Declaration:
    """One discipline, as the coordinator knows it."""

    name: str
    shared: tuple[Quantity, ...]  # those that it reads, then those that it only produces
    reads: tuple[str, ...]
    produces: tuple[str, ...]
    links: tuple[Quantity, ...]
    priorities: tuple[int, ...]  # of its objectives
    has_hessian: bool
    version: str | None
    fingerprint: dict[str, str]  # a digest for each thing that a resumed run must find unchanged
