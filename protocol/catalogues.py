"""The values that a variable may be chosen from, and where a number stands among them."""

import numpy as np

from coopt.protocol.declarations import Declaration, Floats, Quantity
from coopt.records import record

# The part of a fingerprint that only a discipline with choices has. Other problems so save a round.
PART = "choices"
# A number is a catalogue's value within this relative distance, which a conversion of units leaves.
ROUNDING = 1e-12


@record
class Catalogue:
    """The `values`, ascending. With none, `offset` plus any whole number of `step`s.

    A value's *rank* is its index, or that whole number. Ranks are floats, as they may be infinite.
    """

    values: Floats | None
    step: float = 1.0
    offset: float = 0.0

    SCHEMA = "Catalogue: values step offset"
    HASHED_AS = "Catalogue: values step offset"

    def at(self, ranks: Floats) -> Floats:
        if self.values is None:
            return ranks * self.step + self.offset
        return np.asarray(self.values[ranks.astype(np.int64)])

    def position(self, numbers: Floats) -> Floats:
        """As a rank, with a fraction for a number between two values."""
        if self.values is None:
            return (numbers - self.offset) / self.step
        return np.asarray(np.interp(numbers, self.values, np.arange(len(self.values))))

    def nearest(self, numbers: Floats) -> Floats:
        return self.at(np.round(self.position(numbers)))

    def holds(self, numbers: Floats) -> np.ndarray[tuple[int, ...], np.dtype[np.bool_]]:
        return np.abs(self.nearest(numbers) - numbers) <= self._slack(numbers)

    def ranks(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Of the first and the last value within the bounds. They cross if there is none."""
        lower, upper = lower - self._slack(lower), upper + self._slack(upper)
        if self.values is None:
            return np.ceil(self.position(lower)), np.floor(self.position(upper))
        first, last = self.values.searchsorted(lower), self.values.searchsorted(upper, "right") - 1
        return first.astype(np.float64), last.astype(np.float64)

    def converted(self, factor: float, offset: float) -> "Catalogue":
        if self.values is None:
            return Catalogue(None, self.step * factor, self.offset * factor + offset)
        return Catalogue(self.values * factor + offset)

    def _slack(self, numbers: Floats) -> Floats:
        slack = ROUNDING * (np.abs(numbers) + abs(self.offset))
        return np.asarray(np.minimum(slack, self.step / 4) if self.values is None else slack)


def has_choices(declaration: Declaration) -> bool:
    return PART in declaration.fingerprint


def shortage(variable: Quantity, catalogue: Catalogue) -> str | None:
    """Words for bounds that leave an entry no value, to follow the variable's name."""
    first, last = catalogue.ranks(variable.lower, variable.upper)
    for k in np.flatnonzero(first > last)[:1]:
        lower, upper = variable.lower[k], variable.upper[k]
        where = f" at entry {k}" if variable.shape else ""
        sides = np.array([last[k], first[k]])
        if catalogue.values is not None:
            sides = np.unique(np.clip(sides, 0, len(catalogue.values) - 1))
        near = " and ".join(f"{value:.12g}" for value in catalogue.at(sides))
        fault = f"has none of its choices between its bounds {lower:.12g} and {upper:.12g}"
        if lower == upper:
            fault = f"is fixed at {lower:.12g}, which is none of its choices"
        return f"{fault}{where}: the nearest {'are' if len(sides) > 1 else 'is'} {near}"
    return None
