"""Finds what a scale can hide from the test for optimality, which judges slopes by a tolerance.

A variable whose scale is far too small is under-scaled: its slope passes the test anywhere.
A slope that is small because it has fallen, or because its terms cancel, says that the variable is
where it belongs. Any other is followed downhill, to see how much it is worth.

Where the scales are far too large, the whole objective lies within the tolerance instead.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Mask
from coopt.numerics.nlp.scaling import ORDINARY
from coopt.records import record

# A slope of this many tolerances is strong: the test for optimality sees it.
STRONG = 100.0
# A slope below this share of its terms is what their cancelling leaves.
CANCELLED = 1e-4
# A move is worth a new start if it gains this many times the accuracy that the run claims.
WORTHWHILE = 10.0
# A gain that no move is worth, so that none is tried.
UNATTAINABLE = 1e100
# Relative to a variable's length: its first probe, each next one over the last, and the longest.
FIRST_PROBE, GROWTH, LONGEST = 0.5, 32.0, 1e13
# A fall of this much shows the scale, and the probes end there even if the fall does not.
ENOUGH = 0.03
# The length of one probe for all the variables that show no slope, to see if any has an effect.
BLIND_PROBE = 1e4
# One that curves up hides the others in its probe. So they go apart, in up to this many groups.
MAX_GROUPS = 8
MAX_BISECTIONS = 6
# A limit is tiny if a move of this share of a scale spans it. So is an objective of this size.
TINY = 1e-2

# How the Lagrangian changes over a move, and the noise in that. None if it has no value there.
Change = Callable[[Floats], tuple[float, float] | None]


@record
class ProbeSite:
    """How some scaled variables stand in a Lagrangian that counts only the rows with a price."""

    variables: Floats
    lower: Floats
    upper: Floats
    slope: Floats
    terms: Floats  # the sum of the magnitudes that make up the slope, now or at the start
    differenced: Mask  # where a tiny slope may have the wrong sign
    blind: Mask  # where no slope shows, which may be a plateau
    adjustable: Mask  # where the user gave no scale

    @property
    def lengths(self) -> Floats:
        return np.asarray(np.maximum(np.abs(self.variables), 1.0))

    def suspects(self, target: float, gain: float) -> Floats:
        """The way, ±1, for each variable whose slope nothing explains and may be worth `gain`."""
        flat = self.adjustable & (self.terms <= STRONG * target)
        if not flat.any():
            return np.zeros_like(self.slope)
        below, above = self.variables - self.lower, self.upper - self.variables
        unseen = self.blind | (self.differenced & (below + above > BLIND_PROBE * self.lengths))
        wider = np.where(above >= below, 1.0, -1.0)
        return np.asarray(flat * np.where(self.seen(gain), -np.sign(self.slope), unseen * wider))

    def seen(self, gain: float) -> Mask:
        """Where the slope is no remnant of larger terms, and is worth `gain` within the bounds."""
        slope = np.abs(self.slope)
        room = np.where(self.slope > 0, self.variables - self.lower, self.upper - self.variables)
        room = np.minimum(room, LONGEST * self.lengths)
        return np.asarray((slope > CANCELLED * self.terms) & (slope * room > gain))

    def swing(self) -> float:
        """The most that a variable's whole value is worth."""
        return float(np.max(self.terms * np.abs(self.variables), initial=0.0))

    def narrowed(self, size: float) -> Floats:
        """Factors on the scales, so that no variable is worth more than an objective's `size`."""
        return np.where(self.adjustable, size / np.maximum(self.terms, size), 1.0)


@record
class Probed:
    factors: Floats  # on the scales: the length of a long move that is worth a new start, or 1
    move: Floats  # off a plateau, to where that start should be
    idle: Mask  # the variables that changed nothing

    @property
    def found(self) -> bool:
        return bool((self.factors > 1).any() or self.move.any())


def probed(at: ProbeSite, suspects: Floats, target: float, gain: float, change: Change) -> Probed:
    """Follow the `suspects` downhill, for a move that is worth `gain`."""
    factors, best = np.ones_like(at.variables), np.zeros_like(at.variables)
    at = replace(at, blind=at.blind & ~at.seen(gain))
    blind = suspects * at.blind
    sides = [way * blind for way in (1, -1) if blind.any() and _has_effect(at, way * blind, change)]
    idle = (blind != 0) & (not sides)
    if gain >= UNATTAINABLE:
        return Probed(factors, best, idle)
    for ways in (suspects * ~at.blind, *sides):
        for direction in _groups(at, ways * (best == 0)):
            move, fall = _descent(at, direction, target, gain, change)
            lengths = np.maximum(np.abs(move), at.lengths) * (move != 0)
            if fall > gain:
                factors = np.where(lengths >= ORDINARY, lengths, factors)
                best += move * (at.blind | (lengths < ORDINARY))
    return Probed(factors, best, idle)


def _has_effect(at: ProbeSite, direction: Floats, change: Change) -> bool:
    far = BLIND_PROBE * at.lengths * direction
    answer = change(np.clip(far, at.lower - at.variables, at.upper - at.variables))
    return answer is None or abs(answer[0]) > answer[1]


def _edge(flat: Floats, risen: Floats, gain: float, change: Change) -> tuple[Floats, float]:
    """A valley may lie between a plateau and the wall beyond it: bisect for a point in it."""
    for _ in range(MAX_BISECTIONS):
        middle = (flat + risen) / 2
        if (answer := change(middle)) is None:
            break
        if answer[0] < -gain:
            return middle, -answer[0]
        flat, risen = (flat, middle) if answer[0] > answer[1] else (middle, risen)
    return 0 * flat, 0.0


def _groups(at: ProbeSite, ways: Floats) -> Iterator[Floats]:
    """Directions. Slopes of like size go together."""
    places = np.flatnonzero(ways)
    places = places[np.argsort(np.abs(at.slope.flat[places]), kind="stable")]
    for group in np.array_split(places, min(len(places), MAX_GROUPS)) if len(places) else ():
        direction = np.zeros_like(at.variables)
        direction.flat[group] = ways.flat[group]
        yield direction


def _descent(
    at: ProbeSite, direction: Floats, target: float, gain: float, change: Change
) -> tuple[Floats, float]:
    """The best of ever longer moves, and how far the Lagrangian falls over it."""
    best, fall, length, last = np.zeros_like(direction), 0.0, FIRST_PROBE, np.zeros_like(direction)
    may_turn = True  # a slope from differences may be too small to have the right sign
    while length <= LONGEST:
        move = length * at.lengths * direction
        move = np.clip(move, at.lower - at.variables, at.upper - at.variables)
        if np.array_equal(move, last) or (answer := change(move)) is None:
            break
        (rise, noise), before, last = answer, last, move
        if rise > noise - fall:
            if (at.blind & (direction != 0)).any():
                walled = fall <= gain and before.any()
                return _edge(before, move, gain, change) if walled else (best, fall)
            slight = at.differenced & (direction != 0) & (rise <= STRONG * target * length)
            if fall or not (may_turn and slight.any()):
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
