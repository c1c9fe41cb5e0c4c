"""Which limits hold an optimum, for the master or for one batch.

A barrier leaves a gap beside each active limit and a price on each inactive one, which would blur
the optimum's derivatives. So the limits are sorted, and the Newton system is solved with the active
ones as equalities and without the others (Fiacco's sensitivity equations).

The entries are the variables, then the rows. A *price* is the objective's derivative by the limit:
the Lagrangian's gradient for a variable, and minus the multiplier for a row. All is scaled.
"""

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Mask
from coopt.numerics.nlp.scaling import NEAR_BOUND

# A limit whose gap and price are both below this may be on either side.
DOUBTFUL = 1e-2
# A gap or a price has vanished if Newton's step leaves this share of it, or this much.
VANISHED, ROUNDING = 0.05, 1e-9
# A derivative below this share of the largest does not move a weakly active limit.
STILL = 1e-7
# A limit's value is no guide to its magnitude below this share of its scale.
NEAR_ZERO = 1e-2
# A row's limit is a difference of terms, which count for up to this many times its value.
TERMS = 4.0


def lever_length(value: float, scale: float, room: float) -> float:
    """The magnitude that a move of a variable's bound is relative to."""
    return min(max(abs(value), NEAR_ZERO * scale) if value else scale, room) or 1.0


def row_length(value: float, terms: float, room: float) -> float:
    """Likewise of a row's limit. `terms` is how far its variables move it over their magnitudes."""
    return lever_length(min(TERMS * abs(value), terms), terms, room)


class ActiveSet:
    """`held` limits are active. `weak` ones have neither a gap nor a price, so the direction of a
    change decides whether they hold."""

    def __init__(
        self, values: Floats, lower: Floats, upper: Floats, prices: Floats, variables: int
    ) -> None:
        self._equal = lower == upper
        at_lower = self.at_lower = values - lower <= upper - values
        self._inwards = np.where(at_lower, 1.0, -1.0)
        self._gaps = np.where(at_lower, values - lower, upper - values)
        self.first_prices = prices
        reach = np.maximum(self._inwards * prices, 0.0)
        reach[:variables] = np.minimum(reach[:variables], NEAR_BOUND)
        self._first: Mask = self._equal | ((self._gaps <= reach) & (reach > 0))
        self.doubtful: Mask = ~self._equal & (np.maximum(self._gaps, np.abs(prices)) < DOUBTFUL)
        self.reset()

    def reset(self) -> None:
        """Go by the iterate's own gaps and prices."""
        self.held, self.weak = self._first.copy(), np.zeros_like(self._first)
        self.prices = np.where(self.held, self.first_prices, 0.0)

    def closing(self) -> Floats:
        """The moves that take the held entries onto their limits."""
        return np.where(self.held, -self._inwards * self._gaps, 0.0)

    def settle(self, moves: Floats, repricing: Floats) -> bool:
        """Judge the doubtful limits by the step to the exact optimum. True if any changed sides."""
        gaps = self._gaps + self._inwards * moves
        prices = self.first_prices + repricing
        no_gap = VANISHED * np.abs(self._gaps) + ROUNDING
        no_price = VANISHED * np.abs(self.first_prices) + ROUNDING
        wrong = np.where(self.held, self._inwards * prices < -no_price, gaps < -no_gap)
        self.weak = self.doubtful & (np.abs(gaps) <= no_gap) & (np.abs(prices) <= no_price)
        self.prices = np.where(self.held & ~self.weak, prices, 0.0)
        return self._switch(self.doubtful & wrong)

    def follow(self, moves: Floats, repricing: Floats, size: float) -> tuple[bool, bool]:
        """Judge the weak limits by the derivatives of the `moves` against them and of their prices.

        Returns whether any changed sides, and whether any would for the opposite change.
        """
        leaving = self._inwards * np.where(self.held, repricing, moves)
        moving = self.weak & (np.abs(leaving) > STILL * size)
        return self._switch(moving & (leaving < 0)), bool(moving.any())

    def release_weak(self) -> None:
        self.held = self.held & ~self.weak

    def _switch(self, wrong: Mask) -> bool:
        self.held = self.held ^ wrong
        return bool(wrong.any())
