"""Detects printed digits and single precision from the outputs' values, with no extra run."""

from dataclasses import dataclass

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices, Mask

DOUBLE = float(np.finfo(np.float64).eps)
SINGLE = float(np.finfo(np.float32).eps)
# A value that needs more significant digits than this was not rounded in any way that matters.
MAX_DIGITS = 12
# What C's %g, Fortran's E12.6 and most old programs print.
USUAL_DIGITS = 6
# A start of round numbers gives round outputs. Where no irregular difference step has moved an
# output, only this many short values in a row show that it is rounded.
CONVINCING_CHANGES = 3


@dataclass
class Digits:
    """For each output, the highest precision seen in its values so far."""

    significant: Indices
    last_place: Floats  # the power of ten of the last digit
    single: Mask  # whether each value was a float32
    changes: Indices  # how often its value has changed
    observations: int = 0

    SCHEMA = "Digits: significant last_place single changes observations"

    @classmethod
    def unseen(cls, outputs: int) -> "Digits":
        none = np.zeros(outputs, np.int64)
        return cls(none, np.full(outputs, np.inf), np.ones(outputs, bool), none.copy())

    def observe(
        self, values: Floats, before: Floats | None, *, irregular: bool, telling: Mask | bool = True
    ) -> None:
        """Take in `values`, where they differ from those observed `before`. Only the `telling`
        ones count towards the changes that prove an output to be rounded."""
        self.observations += 1
        open_ = self.single | (self.significant <= MAX_DIGITS)
        if before is not None:
            changed = values != before
            self.changes += (changed & telling) * (CONVINCING_CHANGES if irregular else 1)
            open_ &= changed
        for output in np.flatnonzero(open_ & (values != 0)):
            value = float(values[output])
            significant, place = _decimal(value)
            if before is not None and abs(value - before[output]) < 10 * DOUBLE * abs(value):
                significant = MAX_DIGITS + 1
            self.significant[output] = max(self.significant[output], significant)
            self.last_place[output] = min(self.last_place[output], place)
            self.single[output] &= abs(value) < 1e38 and float(np.float32(value)) == value

    @property
    def moved(self) -> Mask:
        return self.changes >= CONVINCING_CHANGES

    @property
    def rounded(self) -> Mask:
        return self.moved & (self.single | (self.significant <= MAX_DIGITS))

    @property
    def precision(self) -> Floats:
        """The relative precision of the arithmetic behind each output."""
        return np.where(self.moved & self.single, SINGLE, DOUBLE)

    def quantum(self, values: Floats, *, printed: bool) -> Floats:
        """The gap between neighbouring decimals, with 6 digits assumed for `printed` outputs.

        Of significant digits and fixed decimals, whichever does not apply gives the smaller gap.
        """
        short = self.significant <= MAX_DIGITS
        if not (short & (self.moved | printed)).any():
            return np.zeros(len(values))
        with np.errstate(divide="ignore"):
            decade = 10.0 ** (np.floor(np.log10(np.abs(values))) + 1)
        seen = np.maximum(decade * 10.0**-self.significant, 10.0**self.last_place)
        assumed = printed * decade * 10.0 ** -np.maximum(self.significant, USUAL_DIGITS)
        return np.where(short, np.where(self.moved & np.isfinite(seen), seen, assumed), 0.0)


def _decimal(value: float) -> tuple[int, int]:
    """How many digits `value` has, and where they end. A change of units may add a rounding."""
    text = f"{abs(value):.{MAX_DIGITS - 1}e}"
    mantissa, exponent = text.split("e")
    significant = len(mantissa.replace(".", "").rstrip("0"))
    if abs(float(text) - abs(value)) > 2 * DOUBLE * abs(value):
        significant = MAX_DIGITS + 1
    return significant, int(exponent) + 1 - significant
