"""Finds a rounded term beside smooth ones, as a price in cents or an inner bisection gives.

Between two of its stairs the output is smooth, so short steps agree with one another, and all miss
the term's slope. A long line shows that slope. As the line is shortened, a smooth output's misfit
fades gradually, and a staircase's vanishes at once.
"""

from contextlib import suppress

import numpy as np

from coopt.discipline_worker.derivatives import lines
from coopt.discipline_worker.derivatives.entries import Entries
from coopt.discipline_worker.derivatives.site import Site
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.errors import DisciplineError

# The relative length of the first line, and the factor between one line and the next.
LONG, SHORTENING = 0.05, 8.0
# A smooth output's misfit falls by the cube of that factor. A staircase's falls by more than this.
AT_ONCE = 2e4
SHORTEST = 1e-8


def stair_heights(site: Site, jacobian: Entries, uncertainty: Entries, noise: Floats) -> Floats:
    """For each differenced output, about the height of its stairs, or 0. Two runs, if all are 0."""

    def misfit(length: float) -> tuple[Floats, Floats, Floats]:
        line = None
        with suppress(DisciplineError):  # the run does not need the model to answer this far away
            line = lines.walk(site, length, lines.CHECK_FRACTIONS, 2)
        if line is None:
            return 0 * noise, 0 * noise, 0 * noise
        miss, allowed = lines.misfit(line, jacobian, uncertainty, noise, abs(length), 0.0)
        return np.abs(miss), allowed, np.abs(line.unexplained(jacobian)).max(axis=0)

    heights, length = np.zeros(len(noise)), LONG
    miss, allowed, rise = misfit(length)
    open_ = site.rows & (miss > allowed)
    while open_.any() and length > SHORTEST:
        closer, allowed, lower = misfit(length / SHORTENING)
        vanished = open_ & (AT_ONCE * closer < miss)
        if vanished.any():  # so does a kink's or a steep wall's, but they lie on one side only
            other, bound, _ = misfit(-length)
            alike = (other > bound) & (SHORTENING**2 * other > miss)
            heights = np.where(vanished & alike, rise / 2, heights)
        open_ &= ~vanished & (closer > allowed)
        miss, rise, length = closer, lower, length / SHORTENING
    return heights
