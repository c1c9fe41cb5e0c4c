"""Finds what a scale can hide from the test for optimality, which judges slopes by a tolerance.

A variable whose scale is far too small is under-scaled: its slope passes the test anywhere.
A slope that is small because it has fallen, or because its terms cancel, says that the variable is
where it belongs. Any other is followed downhill, to see how much it is worth.

Where the scales are far too large, the whole objective lies within the tolerance instead.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Mask
from coopt.numerics.nlp.scaling import ORDINARY

# A slope of this many tolerances is strong: the test for optimality sees it.
STRONG = 100.0
# A slope below this share of its terms is what their cancelling leaves.
CANCELLED = 1e-4
# A move is worth a new start if it gains this many times the accuracy that the run claims.
WORTHWHILE = 10.0
# Relative to a variable's length: its first probe, each next one over the last, and the longest.
FIRST_PROBE, GROWTH, LONGEST = 0.5, 32.0, 1e13
# A fall of this much shows the scale, and the probes end there even if the fall does not.
ENOUGH = 0.03
# The first probe of a variable in which differences never saw a slope.
BLIND_PROBE = 1e4
# One that curves up hides the others in its probe. So they go apart, in up to this many groups.
MAX_GROUPS = 8
# A limit is tiny if a move of this share of a scale spans it. So is an objective of this size.
TINY = 1e-2

# How the Lagrangian changes over a move, and the noise in that. None if it has no value there.
Change = Callable[[Floats], tuple[float, float] | None]


@dataclass(frozen=True, eq=False)
class ProbeSite:
    """How some scaled variables stand in a Lagrangian that counts only the rows with a price."""

    variables: Floats
    lower: Floats
    upper: Floats
    slope: Floats
    terms: Floats  # the sum of the magnitudes that make up the slope, now or at the start
    differenced: Mask  # where a slope of zero may be one that is too small to show
    adjustable: Mask  # where the user gave no scale

    @property
    def lengths(self) -> Floats:
        return np.asarray(np.maximum(np.abs(self.variables), 1.0))

    def suspects(self, target: float, gain: float) -> Floats:
        """The way, ±1, for each variable whose slope nothing explains and may be worth `gain`."""
        flat = self.adjustable & (self.terms <= STRONG * target)
        if not flat.any():
            return np.zeros_like(self.slope)
        slope, below, above = (
            np.abs(self.slope),
            self.variables - self.lower,
            self.upper - self.variables,
        )
        room = np.minimum(np.where(self.slope > 0, below, above), LONGEST * self.lengths)
        seen = (slope > CANCELLED * self.terms) & (slope * room > gain)
        unseen = self.differenced & (below + above > BLIND_PROBE * self.lengths)
        wider = np.where(above >= below, 1.0, -1.0)
        return np.asarray(flat * np.where(seen, -np.sign(self.slope), unseen * wider))

    def swing(self) -> float:
        """The most that a variable's whole value is worth."""
        return float(np.max(self.terms * np.abs(self.variables), initial=0.0))

    def narrowed(self, size: float) -> Floats:
        """Factors on the scales, so that no variable is worth more than an objective's `size`."""
        return np.where(self.adjustable, size / np.maximum(self.terms, size), 1.0)


def widened(at: ProbeSite, suspects: Floats, target: float, gain: float, change: Change) -> Floats:
    """Factors on the scales: the length of a long move that is worth `gain`, or else 1."""
    factors = np.ones_like(at.variables)
    for direction, first in _probes(at, suspects):
        move, fall = _descent(at, direction, first, target, gain, change)
        lengths = np.maximum(np.abs(move), at.lengths) * (move != 0)
        if fall > gain:
            factors = np.where(lengths >= ORDINARY, lengths, factors)
    return factors


def _probes(at: ProbeSite, suspects: Floats) -> Iterator[tuple[Floats, float]]:
    """Directions, and their first lengths. Slopes of like size go together."""
    places = np.flatnonzero(suspects * at.terms)
    if len(places):
        places = places[np.argsort(np.abs(at.slope.flat[places]), kind="stable")]
        for group in np.array_split(places, min(len(places), MAX_GROUPS)):
            direction = np.zeros_like(at.variables)
            direction.flat[group] = suspects.flat[group]
            yield direction, FIRST_PROBE
    if (blind := suspects * (at.terms == 0)).any():
        yield blind, BLIND_PROBE


def _descent(
    at: ProbeSite, direction: Floats, first: float, target: float, gain: float, change: Change
) -> tuple[Floats, float]:
    """The best of ever longer moves, and how far the Lagrangian falls over it."""
    best, fall, length, last = np.zeros_like(direction), 0.0, first, np.zeros_like(direction)
    may_turn = True  # a slope from differences may be too small to have the right sign
    while length <= LONGEST:
        move = length * at.lengths * direction
        move = np.clip(move, at.lower - at.variables, at.upper - at.variables)
        if np.array_equal(move, last) or (answer := change(move)) is None:
            break
        (rise, noise), last = answer, move
        if rise > noise - fall:
            if fall or not may_turn or rise > STRONG * target * length:
                break
            if not (at.differenced & (direction != 0)).any():
                break
            direction, may_turn = -direction, False
            continue
        if rise < -noise:
            best, fall = move, -rise
        elif length >= BLIND_PROBE:
            break
        if fall > max(gain, ENOUGH):
            break
        length *= GROWTH
    return best, fall
