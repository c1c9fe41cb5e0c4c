"""What a worker tells the coordinator about a discipline: nothing of its local variables."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from coopt.records import record

Floats = NDArray[np.float64]

# Ipopt, OpenMDAO (1e30) and CUTEst (1e20) users write a huge number for "no bound".
NO_BOUND = 1e19


@record
class Quantity:
    """A variable or a limited output. Arrays are flat, in C order, in the user's units."""

    name: str
    shape: tuple[int, ...]  # empty for a float
    lower: Floats
    upper: Floats
    start: Floats | None
    scale: Floats | None
    units: str | None

    SCHEMA = "Quantity: name shape lower upper start scale units"
    HASHED_AS = "Quantity: name shape lower upper start scale units"  # in fingerprints

    @property
    def size(self) -> int:
        return len(self.lower)

    def shaped(self, flat: Floats) -> float | Floats:
        """Give flat values the form that the user declared."""
        return np.array(flat).reshape(self.shape) if self.shape else float(flat[0])


@record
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

    SCHEMA = (
        "Declaration: name shared reads produces links priorities has_hessian version fingerprint"
    )


def joined(quantities: Iterable[Quantity], field: str) -> Floats:
    """One field of several quantities as a flat vector, with NaN where it was left out."""
    parts = [
        np.full(q.size, np.nan) if (values := getattr(q, field)) is None else values
        for q in quantities
    ]
    return np.concatenate(parts) if parts else np.zeros(0)


def free(quantities: Iterable[Quantity]) -> NDArray[np.bool_]:
    """Which entries of variables are not fixed."""
    return np.concatenate([np.zeros(0, np.bool_), *(q.lower < q.upper for q in quantities)])


def limited(quantities: Iterable[Quantity]) -> NDArray[np.bool_]:
    """Which entries of outputs have a limit at all."""
    masks = (np.isfinite(q.lower) | np.isfinite(q.upper) for q in quantities)
    return np.concatenate([np.zeros(0, np.bool_), *masks])


class Numbering:
    """Numbers the entries of several quantities that `kept` selects, in their order."""

    def __init__(self, quantities: Iterable[Quantity], kept: NDArray[np.bool_] | None) -> None:
        self._places: dict[str, NDArray[np.int64]] = {}
        self.size = first = 0
        for quantity in quantities:
            count = quantity.size
            if kept is not None:
                count = int(kept[first : first + quantity.size].sum())
            self._places[quantity.name] = np.arange(self.size, self.size + count)
            self.size += count
            first += quantity.size

    def of(self, quantities: Iterable[Quantity]) -> NDArray[np.int64]:
        return np.concatenate([np.zeros(0, np.int64), *(self._places[q.name] for q in quantities)])
