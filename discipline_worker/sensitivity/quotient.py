"""The outputs' slopes by one number that the run never moved, from two runs beside the optimum.

The step is fitted to the outputs' noise, and taken again if the two runs show that it was lost in
that noise, or that it was long beside the curvature.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from coopt.discipline_worker.derivatives.digits import DOUBLE, Digits
from coopt.discipline_worker.derivatives.estimate import NOISY
from coopt.discipline_worker.derivatives.site import GROWTH
from coopt.discipline_worker.derivatives.steps import IRREGULAR, LONGEST
from coopt.numerics.linalg.sparse import Floats, Mask
from coopt.records import record

# Multiples of the step, in the order in which they are tried where they fit and have an answer.
MULTIPLES = (1, -1, 2, -2, 0.5, -0.5, 0.1, -0.1)
RETAKES = 3
# A deck that resolves this share of the length is as good as exact.
FINEST = 1e-11
# A slope is good enough at this relative error, or at this many times the least that noise allows.
ACCURATE, NEAR_BEST = 1e-6, 10.0
# A step that changes nothing is tried once more at this relative length, which six digits resolve.
AUDIBLE = 1e-2
# The most that one retake lengthens or shortens a step.
MAX_FACTOR = 1e3
# Outputs are bent if their curvature changes them by their own size within this share of a length.
BENT = 1e-2
# Outputs with no price count for this share in judging a step, since they may move the design.
UNPRICED = 1e-3


@record
class Outputs:
    """At the optimum. `size` is the magnitude of their terms, and `weights` are their prices."""

    values: Floats
    noise: Floats
    size: Floats
    weights: Floats
    unmoved: Mask  # those that never changed in the run, so that their noise is not known


@record
class Line:
    """Offsets of one number. `run` gives the outputs at each, or None where it has no answer."""

    run: Callable[[Sequence[float]], Iterable[Floats | None]]
    length: float  # the number's magnitude
    room: tuple[float, float]  # the least and the greatest offset
    seen: Callable[[float], float] = float  # what an offset becomes in a program's deck
    longest: float = LONGEST  # of a step, over the length: more where that is only a guess
    step: float | None = None  # the user's own, over the length


@record
class Quotient:
    """The parabola through the optimum's outputs and their `changes` at two `offsets`."""

    offsets: tuple[float, ...]
    changes: tuple[Floats, ...]
    shortened: bool = False  # whether the first step was too long for the curvature

    def slope(self, changes: Sequence[Floats] | None = None) -> Floats:
        """Of the outputs, or of anything else that has these `changes` at the offsets."""
        first, *rest = changes or self.changes
        if not rest:
            return first / self.offsets[0]
        near, far = self.offsets
        return (first * (far / near) - rest[0] * (near / far)) / (far - near)

    def curvature(self) -> Floats:
        if len(self.offsets) < 2:
            return 0 * self.changes[0]
        near, far = self.offsets
        return 2 * (self.changes[1] / far - self.changes[0] / near) / (far - near)


def relative_noise(outputs: Outputs) -> float:
    """Of the Lagrangian."""
    weights = _importance(outputs)
    size = float(np.vdot(weights, outputs.size))
    return min(max(float(np.vdot(weights, outputs.noise)) / size, DOUBLE), 1.0) if size else DOUBLE


def quotient(line: Line, outputs: Outputs) -> Quotient | None:
    """None if no step fits, or none has an answer, or the outputs jump."""
    if line.step is not None:
        return sampled(line, outputs.values, line.step * line.length)
    longest = IRREGULAR * line.longest * line.length
    step = min(IRREGULAR * (2 * relative_noise(outputs)) ** (1 / 3) * line.length, longest)
    found = sampled(line, outputs.values, step)
    for _ in range(RETAKES):
        if found is None:
            break
        step = abs(found.offsets[0])
        better = min(step * _correction(found, line, outputs), longest)
        if 0.5 * step < better < 2 * step or not (again := sampled(line, outputs.values, better)):
            break
        if better < step and _agree(found, again, outputs):
            break
        if (
            4 * abs(again.offsets[0]) < step
            and _height(again, outputs) > _height(found, outputs) / 2
        ):
            return None
        found = replace(again, shortened=better < step)
    return found


def natural_length(found: Quotient, line: Line, outputs: Outputs) -> float:
    """The line's length, unless the outputs show that it is far too short or too long."""
    weights, step = _importance(outputs) * np.any(found.changes, axis=0), abs(found.offsets[0])
    size, noise, slope, curvature = (
        float(np.vdot(weights, np.abs(array)))
        for array in (outputs.size, outputs.noise, found.slope(), found.curvature())
    )
    straight = slope / curvature if curvature * step**2 > NEAR_BEST * noise else np.inf
    if found.shortened:
        return min(line.length, max(straight, step))
    whole = size / (slope + (size * curvature) ** 0.5) if size else 0.0
    guessed = line.longest > LONGEST or BENT * whole > line.length
    return max(line.length, min(whole, straight)) if guessed else line.length


def resolution(line: Line) -> float:
    """The gap to the next value that a deck can hold, or 0 if that is of no account."""
    step = FINEST * line.length
    gap = abs(next(_offsets(line, step), 0.0))
    return gap if gap > 2 * step else 0.0


def sampled(line: Line, values: Floats, step: float) -> Quotient | None:
    """Two runs, or more where one fails."""
    offsets: list[float] = []
    candidates, changes = _offsets(line, step), []
    while asked := list(islice(candidates, 2 - len(offsets))):
        for offset, outputs in zip(asked, line.run(asked), strict=True):
            if outputs is not None:
                offsets.append(offset)
                changes.append(outputs - values)
    return Quotient(tuple(offsets), tuple(changes)) if offsets else None


def _offsets(line: Line, step: float) -> Iterator[float]:
    low, high = line.room
    widest = high if high >= -low else low
    while 0 < step < min(abs(widest), line.length) and not line.seen(np.copysign(step, widest)):
        step *= GROWTH  # the deck rounds it away
    step, had = min(step, abs(widest) / 2), {0.0}
    for offset in (multiple * step for multiple in MULTIPLES):
        if low <= offset <= high and (seen := line.seen(offset)) not in had:
            had.add(seen)
            yield seen


def _importance(outputs: Outputs) -> Floats:
    prices, size = np.abs(outputs.weights), outputs.size
    least = UNPRICED * (float(np.vdot(prices, size)) or 1.0) / max(size.size, 1)
    return np.asarray(np.maximum(prices, least / np.where(size > 0, size, np.inf)))


def _correction(found: Quotient, line: Line, outputs: Outputs) -> float:
    """The factor by which the step should change."""
    step, moved = abs(found.offsets[0]), np.any(found.changes, axis=0)
    if not moved.any():
        if line.longest > LONGEST and relative_noise(outputs) > NOISY * DOUBLE:
            return 1 / AUDIBLE
        return max(IRREGULAR * AUDIBLE * line.length / step, 1.0)
    weights = _importance(outputs) * moved
    rise, bend, size, noise = (
        float(np.vdot(weights, np.abs(array)))
        for array in (
            found.slope() * step,
            found.curvature() * step**2,
            outputs.size,
            np.maximum(outputs.noise, _rounding(found, outputs)),
        )
    )
    allowed = max(ACCURATE, NEAR_BEST * (noise / size) ** (2 / 3) if size else 0.0)
    if noise > allowed * (rise + bend):
        return min(NEAR_BEST * noise / (allowed * (rise + bend)), MAX_FACTOR)
    bent = bend > max(size * (step / (BENT * line.length)) ** 2, NEAR_BEST * noise)
    if bent and bend**2 / 6 > allowed * rise**2:
        return max(allowed**0.5 * rise / bend, 1 / MAX_FACTOR)
    return 1.0


def _rounding(found: Quotient, outputs: Outputs) -> Floats:
    """What their digits show of the `unmoved` outputs' noise."""
    noise, unmoved = np.zeros_like(outputs.values), outputs.unmoved
    flat, digits = outputs.values[unmoved], Digits.unseen(int(unmoved.sum()))
    for change in found.changes:
        digits.observe(flat + change[unmoved], flat, irregular=True)
    gaps = np.maximum(digits.quantum(flat, printed=False), digits.precision * np.abs(flat))
    noise[unmoved] = gaps / 2
    return noise


def _agree(longer: Quotient, shorter: Quotient, outputs: Outputs) -> bool:
    """Whether the curvature did no harm, as a parabola's does none."""
    weights = _importance(outputs)
    gap = np.vdot(weights, np.abs(longer.slope() - shorter.slope()))
    rise = np.vdot(weights, np.abs(longer.changes[0] / longer.offsets[0]))
    return bool(gap <= ACCURATE * rise + np.vdot(weights, outputs.noise) / abs(shorter.offsets[0]))


def _height(found: Quotient, outputs: Outputs) -> float:
    return float(np.vdot(_importance(outputs), np.abs(found.changes).max(axis=0)))
