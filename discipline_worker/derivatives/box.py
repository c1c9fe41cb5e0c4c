"""Where a discipline's inputs may lie, and how large each typically is."""

from functools import cached_property

import numpy as np

from coopt.discipline_worker.layout import Layout
from coopt.numerics.linalg.sparse import Floats, Indices, Mask
from coopt.protocol.declarations import joined
from coopt.records import record

# An input's length is at most this many widths of its bounds: 295 to 305 K varies over 10, not 300.
WIDTHS = 4
# An input whose bounds exclude zero is often a divisor: limit its step to this share of its value.
SHARE_OF_VALUE = 0.05
# That limit shortens a step by at most this factor, so that noise does not swamp the difference.
MAX_CUT = 20


@record
class Box:
    lower: Floats
    upper: Floats
    magnitude: Floats
    origin: Floats | float = 0.0  # an input's length is at least its distance from this

    @classmethod
    def declared(cls, layout: Layout) -> "Box":
        """The discipline's own bounds and magnitudes, before they are merged with others'."""
        lower, upper, scale, start = (
            joined(layout.local + layout.reads, field)
            for field in ("lower", "upper", "scale", "start")
        )
        return cls(lower, upper, np.where(np.isnan(scale), np.abs(start), scale))

    @cached_property
    def movable(self) -> Mask:
        return self.lower < self.upper

    @cached_property
    def free(self) -> Indices:
        return np.flatnonzero(self.movable)

    @cached_property
    def width(self) -> Floats:
        return self.upper - self.lower

    def lengths(self, point: Floats) -> Floats:
        """The distance along each input that steps are relative to. It is never zero."""
        reach = np.maximum(np.abs(self.lower), np.abs(self.upper))
        typical = np.minimum(np.where(self.magnitude > 0, self.magnitude, 1.0), reach)
        lengths = np.minimum(np.maximum(np.abs(point - self.origin), typical), WIDTHS * self.width)
        return np.where(lengths > 0, lengths, 1.0)

    def limited_near_zero(self, point: Floats, steps: Floats) -> Floats:
        """The steps, shortened where the bounds exclude zero and the value is small."""
        cut = np.maximum(np.minimum(steps, SHARE_OF_VALUE * np.abs(point)), steps / MAX_CUT)
        return np.where((self.lower > 0) | (self.upper < 0), cut, steps)

    def distance(self, point: Floats, other: Floats) -> float:
        """The largest relative difference of an input."""
        return float(np.max(np.abs(point - other) / self.lengths(point), initial=0.0))

    def fits(self, point: Floats, steps: Floats) -> Mask:
        return (self.lower - point <= steps) & (steps <= self.upper - point)

    def inwards(self, point: Floats, steps: Floats) -> Floats:
        """Each step as given where it fits, else turned round, else as far as the box allows."""
        above, below = self.upper - point, self.lower - point
        widest = np.where(above >= -below, above, below)
        turned = np.where(self.fits(point, -steps), -steps, widest)
        return np.where(self.fits(point, steps), steps, turned)

    def clip(self, point: Floats) -> Floats:
        return np.asarray(np.minimum(np.maximum(point, self.lower), self.upper))


def irregular(count: int) -> Floats:
    """Numbers in [0.5, 1) with no simple ratio, for a direction along which nothing cancels."""
    golden = (5**0.5 - 1) / 2
    return np.asarray(0.5 + 0.5 * (golden * (np.arange(count) + 1.0) ** 2 % 1))
