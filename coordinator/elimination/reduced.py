"""The reduced problem: the rows and the objective as functions of the free design entries alone.

Its values and slopes are only as accurate as the last move needs. The loop asks for better ones
when it stalls, and before it ends.
"""

from collections import OrderedDict
from contextlib import suppress
from enum import IntEnum

import numpy as np

from coopt.coordinator.elimination.adjoints import Adjoints
from coopt.coordinator.elimination.scatter import measure_scatter
from coopt.coordinator.elimination.system import FINEST, Analysed, System
from coopt.coordinator.elimination.tangents import Share, Slopes, Tangents, steps_of
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.model import Undefined
from coopt.numerics.nlp.termination import NOISY_ROWS

NAME = "the coupled system"

# The move from the last Jacobian's design, in the design's units, is taken to lie between these.
SHORTEST, LONGEST = 1e-6, 0.3
# It is taken to be this at a warm start.
WARM = 1e-2
# After a move δ the couplings' gap may be the lesser of these times δ and δ².
LINEAR, QUADRATIC = 0.03, 0.3
# A design within this many tolerances of its limits may be called feasible, so its couplings are
# made to agree to the tolerance over this.
MARGIN = 10.0
# A move longer than this ends the greater care that the last design was given.
LONG_MOVE = 3e-3
# With noise the iterates wander further than that. So once care has been ended, or where the noise
# exceeds the second figure, it takes a move of this length.
VERY_LONG_MOVE, NOISY = 0.2, 1e-11
# Differences turn central after this many moves in a row that are shorter than the second figure
# times a forward step, whose bias is then much of the slopes' change and spoils the curvature.
MAX_SHORT_MOVES, SHORT_MOVE = 3, 80.0
# The analyses that are remembered.
KEPT = 256
# The form is given up after this many analyses in a row have failed, each at a shorter step.
MAX_FAILURES = 8


class Care(IntEnum):
    ADAPTIVE = 0
    THOROUGH = 1  # the couplings agree fully, and every part of their tangents is measured
    CENTRAL = 2  # by central differences, too


class GivenUp(Exception):
    """The couplings cannot be eliminated from this problem, for the reason in the text."""


class Strayed(GivenUp):
    """The analyses may have followed a wrong solution, so their last design is of no use."""


class Reduced:
    """`design` holds the fixed entries' values. `tolerance` is that of the solve."""

    def __init__(self, system: System, design: Floats, tolerance: float, warm: bool) -> None:
        self._system, self.space, self._design = system, system.space, design
        self.tolerance, self._first_move = tolerance, WARM if warm else LONGEST
        self._analysed: OrderedDict[bytes, Analysed] = OrderedDict()
        self._accepted: dict[bytes, tuple[Analysed, Slopes, Care]] = {}
        self._base: Analysed | None = None  # of the last Jacobian
        self._care, self._long_move = Care.ADAPTIVE, LONG_MOVE
        self._failures = self._short_moves = 0
        self._method = Adjoints if self.space.by_products else Tangents
        self.slopes: Slopes | None = None

    def values(self, point: Floats) -> Floats:
        return self.analysed(point).values

    def analysed(self, point: Floats) -> Analysed:
        key = point.tobytes()
        found = self._analysed.pop(key, None) or self._analysis(self._whole(point))
        self._analysed[key] = found
        if len(self._analysed) > KEPT:
            self._analysed.popitem(last=False)
        return found

    def confine(self, magnitude: Floats, origin: Floats | None) -> None:
        """The free entries' magnitudes and origins, as the loop's scaling has found them."""
        self._system.magnitude[self.space.free] = magnitude
        self._system.origin[self.space.free] = 0.0 if origin is None else origin

    def known(self, point: Floats) -> tuple[Analysed, Slopes]:
        """Of a design that has been met. One with no Jacobian of its own takes the last."""
        assert self.slopes is not None
        earlier = self._accepted.get(point.tobytes())
        return earlier[:2] if earlier else (self.analysed(point), self.slopes)

    def jacobian(self, point: Floats) -> Slopes:
        base, system = self.analysed(point), self._system
        earlier = self._accepted.get(key := point.tobytes())
        if earlier and earlier[0] is base:
            self._base, self.slopes, self._care = earlier
            return self.slopes
        move = self._move(base.design)
        if self._care and move > self._long_move:
            self._care, self._long_move = Care.ADAPTIVE, VERY_LONG_MOVE
        system.go_to(base)
        system.age(move)
        short = SHORT_MOVE * max(steps_of(system, seat)[0] for seat in self.space.seats)
        self._short_moves = (self._short_moves + 1) * (move < short < LONGEST)
        if self._short_moves >= MAX_SHORT_MOVES:
            self._care, self._long_move = Care.CENTRAL, max(self._long_move, 5 * short)
        system.renew_units(base.design)
        if self.slopes is None:
            measure_scatter(system)
        central, allowed = self._care is Care.CENTRAL, None if self._care else move
        self.slopes = self._method(system, self.space.free, allowed, central).slopes()
        self._base, self._accepted[key] = base, (base, self.slopes, self._care)
        if len(self._accepted) > KEPT:
            del self._accepted[next(iter(self._accepted))]
        return self.slopes

    def refine(self, point: Floats, confirming: bool) -> bool:
        """Take more care at this design, if any is left. The values may change too."""
        if self._care >= (Care.THOROUGH if confirming else Care.CENTRAL):
            return False
        base = self.analysed(point)
        self._system.go_to(base)
        if self._care is Care.ADAPTIVE:
            measure_scatter(self._system)
        self._base = self._analysed[point.tobytes()] = self._system.analyse(base.design, FINEST)
        self._care = Care(self._care + 1)
        if not confirming and max(map(self._system.relative_noise, self.space.seats)) > NOISY:
            self._care, self._long_move = Care.CENTRAL, VERY_LONG_MOVE
        return True

    def with_fixed_columns(self, analysed: Analysed, slopes: Slopes) -> list[Share]:
        """`by_seat`, with every fixed variable that has room to move."""
        space, system, by_seat = self.space, self._system, slopes.by_seat
        unknown = np.isnan(by_seat[0][1]).any(axis=0)
        if (wanted := unknown & (space.room[0] < space.room[1])).any():
            system.go_to(analysed)
            with suppress(Undefined):
                found = self._method(system, wanted, None, central=True).slopes().by_seat
                by_seat = [
                    (rows, np.where(wanted, new, old))
                    for (rows, new), (_, old) in zip(found, by_seat, strict=True)
                ]
        return by_seat

    def agrees(self, analysed: Analysed) -> bool:
        return analysed.gap <= max(self.tolerance, self._system.finest())

    def _analysis(self, design: Floats) -> Analysed:
        system, move = self._system, self._move(design)
        careful = self._care and move <= self._long_move
        try:
            found = system.analyse(
                design, FINEST if careful else min(LINEAR, QUADRATIC * move) * move
            )
            if self._seems_feasible(found.values):
                found = system.analyse(design, self.tolerance / MARGIN)
        except Undefined as failure:
            self._failures += move <= LONGEST / 2  # the verdict's far probes may well fail
            if self._failures >= MAX_FAILURES:
                raise GivenUp(str(failure)) from None
            if self._base:
                system.go_to(self._base)
            raise
        self._failures = 0
        return found

    def _seems_feasible(self, values: Floats) -> bool:
        rows, (lower, upper) = values[:-1], self.space.limits
        size, noise = np.abs(rows), np.zeros(len(rows))
        if slopes := self.slopes:
            steps = slopes.total[:-1] * self._system.design_units
            size, noise = np.maximum(size, np.abs(steps).max(axis=1)), slopes.noise[:-1]
        allowed = MARGIN * self.tolerance * size + (1 + NOISY_ROWS) * noise
        return bool((np.maximum(lower - rows, rows - upper) <= allowed).all())

    def _move(self, design: Floats) -> float:
        if self._base is None:
            return self._first_move
        move = np.abs((design - self._base.design) / self._system.design_units).max()
        return float(np.clip(move, SHORTEST, LONGEST))

    def _whole(self, point: Floats) -> Floats:
        design = self._design.copy()
        design[self.space.free] = point
        return design
