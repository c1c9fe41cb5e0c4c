"""Where a discipline's inputs may lie, and how large each typically is."""

from dataclasses import dataclass

import numpy as np

from coopt.discipline_worker.layout import Layout, joined
from coopt.numerics.sparse import Floats, Indices


@dataclass(frozen=True, eq=False)
class Box:
    lower: Floats
    upper: Floats
    magnitude: Floats

    @classmethod
    def declared(cls, layout: Layout) -> "Box":
        """What the discipline knows by itself, before bounds are merged."""
        lower, upper, scale, start = (
            joined(layout.local + layout.reads, field)
            for field in ("lower", "upper", "scale", "start")
        )
        return cls(lower, upper, np.where(np.isnan(scale), np.abs(start), scale))

    @property
    def free(self) -> Indices:
        return np.flatnonzero(self.lower < self.upper)

    def lengths(self, point: Floats) -> Floats:
        """The distance along each input that steps are relative to."""
        reach = np.maximum(np.abs(self.lower), np.abs(self.upper))
        typical = np.minimum(np.where(self.magnitude > 0, self.magnitude, 1.0), reach)
        return np.asarray(np.maximum(np.abs(point), typical))

    def inwards(self, point: Floats, steps: Floats) -> Floats:
        """Each step as given where it fits, else turned round, else as far as the box allows."""
        above, below = self.upper - point, self.lower - point
        widest = np.where(above >= -below, above, below)
        turned = np.where((below <= -steps) & (-steps <= above), -steps, widest)
        return np.where((below <= steps) & (steps <= above), steps, turned)

    def clip(self, point: Floats) -> Floats:
        return np.minimum(np.maximum(point, self.lower), self.upper)


def irregular(count: int, seed: int = 0) -> Floats:
    """Numbers in [0.5, 1) with no simple ratio between them, for a direction that nothing cancels in."""
    golden = (5**0.5 - 1) / 2
    return 0.5 + 0.5 * (golden * (np.arange(count) + seed + 1.0) ** 2 % 1)
