"""A few runs along one line through all inputs: they test a Jacobian, or measure the noise.

The measurement follows Moré and Wild, "Estimating computational noise": noise is what no smooth
curve explains. Polynomials are fitted in place of their difference table, so that a failed run or a
deck's rounding, which spoil equal spacing, do no harm.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coopt.discipline_worker.derivatives.box import irregular
from coopt.discipline_worker.derivatives.entries import Entries
from coopt.discipline_worker.derivatives.site import NEARBY, Site
from coopt.discipline_worker.evaluator import FailedEvaluation
from coopt.numerics.linalg.sparse import Floats, Mask
from coopt.records import record

# Fractions of a line. Each list has spares for failed runs. None are equally spaced, which a
# staircase could follow exactly.
CHECK_FRACTIONS = (0.5, 1.0, 0.71, 0.37, 0.86)
NOISE_FRACTIONS = (0.146, 0.341, 0.523, 0.658, 0.853, 1.0, 0.43, 0.76, 0.25, 0.93)
NOISE_RUNS = 6
# A check allows for third derivatives this many times the second, relative to the inputs' lengths.
THIRD_DERIVATIVES = 100
# A Jacobian is wrong if it misses by this many times its own uncertainty.
MARGIN = 3
# The error of a value, in standard deviations.
DEVIATIONS = 2.5
# A line is widened by this factor while an output hardly moves, up to this relative length.
WIDENING = 12
LONGEST = 0.3
# Noise leaves a like residual to every fit. One that falls by these factors is a smooth curve's
# (from one degree to the next, and over two) or a kink's (in the half of the line without it).
ONE_DEGREE, TWO_DEGREES, WITHOUT_KINK = 30, 100, 1000
# What looks like noise of this share of the values may be a model that is sharper than the line, so
# it is measured again on a shorter one.
SHARP, SHORTER = 1e-2, 1e-3
# Six runs underrate noise by more than this factor once in a thousand times.
MAX_UNDERESTIMATE = 10
# A model may be singular on a bound, as x·log(x) is, which no polynomial fits on a line of any
# length. So noise is measured this many lines away from the bounds, or this share of the box.
BOUND_MARGIN, BOUND_MARGIN_SHARE = 5, 0.3


@record
class Line:
    """Runs at `fractions` of `move`. `changes` is (runs, outputs), and `moves` (runs, inputs)."""

    move: Floats
    fractions: Floats
    moves: Floats
    changes: Floats

    def unexplained(self, jacobian: Entries) -> Floats:
        outputs = self.changes.shape[1]
        return self.changes - [jacobian.times(move, outputs) for move in self.moves]


def walk(site: Site, length: float, fractions: Sequence[float], runs: int) -> Line | None:
    """`runs` successful runs along a line of this relative length, or None if too many fail."""
    reach, way = abs(length) * site.lengths, np.sign(length)
    if abs(length) <= NEARBY:
        reach = site.box.limited_near_zero(site.point, reach)
    reach = np.maximum(reach * irregular(len(reach)), runs * site.resolution)
    for side in (way, -way):
        move = site.box.inwards(site.point, side * reach)
        found: list[tuple[float, Floats, Floats]] = []
        spare = list(fractions)
        while 0 < (missing := runs - len(found)) <= len(spare):
            asked, spare = spare[:missing], spare[missing:]
            points = [site.moved(fraction * move) for fraction in asked]
            for fraction, point, change in zip(asked, points, site.changes(points), strict=True):
                if change is not None:
                    found.append((fraction, point - site.point, change))
        if len(found) == runs:
            found.sort(key=lambda run: run[0])
            return Line(move, *(np.array(part) for part in zip(*found, strict=True)))
    return None


def agrees(
    site: Site,
    jacobian: Entries,
    uncertainty: Entries,
    noise: Floats,
    length: float,
    tolerance: float,
) -> bool:
    """Whether the differenced rows predict the change along a line, in one run or two.

    `tolerance` is relative to the sum of the prediction's terms.
    """
    for runs in (1, 2):
        if (line := walk(site, length, CHECK_FRACTIONS, runs)) is None:
            break
        miss, allowed = misfit(line, jacobian, uncertainty, noise, length, tolerance)
        if (np.abs(miss) <= allowed)[site.rows].all():
            return True
    return line is None


def misfit(
    line: Line,
    jacobian: Entries,
    uncertainty: Entries,
    noise: Floats,
    length: float,
    tolerance: float,
) -> tuple[Floats, Floats]:
    """Each output's slope along the line less the Jacobian's, and how much of that is allowed."""
    outputs, runs = len(noise), len(line.fractions)
    allowed = tolerance * jacobian.absolute().times(np.abs(line.move), outputs)
    squares = Entries(uncertainty.rows, uncertainty.columns, uncertainty.values**2)
    allowed += MARGIN * np.sqrt(squares.times(line.move**2, outputs))
    allowed += 4 * runs * noise / line.fractions[0]
    slopes = line.unexplained(jacobian) / line.fractions[:, None]
    if runs == 1:
        return slopes[0], allowed
    curving = (slopes[1] - slopes[0]) / (line.fractions[1] - line.fractions[0])
    allowed += min(THIRD_DERIVATIVES * length / 6, 0.1) * np.abs(curving)
    return slopes[0] - curving * line.fractions[0], allowed


def measured_noise(
    site: Site, jacobian: Entries, length: float, alive: Mask, old: Floats
) -> Floats:
    """Each output's error. The line grows until it has moved those that are known to be `alive`.

    An `old` measurement stands unless the line rules it out: noise that is forgotten gives zero
    slopes, and a false optimum.
    """
    noise = old
    open_ = np.ones(len(alive), bool)
    site = _clear_of_bounds(site, length)
    while (line := walk(site, length, NOISE_FRACTIONS, NOISE_RUNS)) is not None:
        estimate, scatter = _noise_along(line, jacobian)
        spread = np.abs(line.changes).max(axis=0)
        sharp = open_ & (estimate > SHARP * np.maximum(spread, np.abs(site.values)))
        if sharp.any() and (short := walk(site, length * SHORTER, NOISE_FRACTIONS, NOISE_RUNS)):
            closer = _noise_along(short, jacobian)
            moved = sharp & np.isfinite(closer[1])
            estimate, scatter = np.where(moved, closer, (estimate, scatter))
        ruled_out = open_ & (old > MAX_UNDERESTIMATE * scatter)
        noise = np.where(ruled_out, scatter, np.maximum(noise, open_ * estimate))
        open_ &= np.isinf(scatter) & (alive | (spread > 0))
        length *= WIDENING
        if not open_.any() or length > LONGEST:
            break
    return noise


def _clear_of_bounds(site: Site, length: float) -> Site:
    """The nearest site that is clear of the bounds, unless it has no answer."""
    box = site.box
    margin = np.minimum(BOUND_MARGIN * length * site.lengths, BOUND_MARGIN_SHARE * box.width)
    point = site.runs.rounded(np.clip(site.point, box.lower + margin, box.upper - margin))
    try:
        site.runs.at(point)
    except FailedEvaluation:
        return site
    return replace(site, point=point)


def _noise_along(line: Line, jacobian: Entries) -> tuple[Floats, Floats]:
    """The noise, and the scatter, smooth or not: infinite if the line hardly moved the output."""
    outputs = line.changes.shape[1]
    at = np.concatenate([[0.0], line.fractions])
    changes = np.vstack([np.zeros(outputs), line.changes])
    gaps = np.diff(np.sort(changes, axis=0), axis=0)
    repeats = gaps == 0
    staircase = repeats[0] + (repeats[1:] & ~repeats[:-1]).sum(axis=0) >= 2
    stair_height = np.where(repeats, np.inf, gaps).min(axis=0)
    for run, (fraction, move) in enumerate(zip(line.fractions, line.moves, strict=True), 1):
        changes[run] -= jacobian.times(move - fraction * line.move, outputs)
    quadratic, cubic, quartic = (_scatter(at, changes, degree) for degree in (2, 3, 4))
    halves = np.minimum(_scatter(at[:4], changes[:4], 2), _scatter(at[3:], changes[3:], 2))
    falling = (quadratic > TWO_DEGREES * quartic) & (cubic > MARGIN * quartic)
    smooth = falling | (cubic > ONE_DEGREE * quartic) | (cubic > WITHOUT_KINK * halves)
    varied = repeats.sum(axis=0) <= 1
    scatter = np.where(staircase, stair_height / 2, np.where(varied, DEVIATIONS * cubic, np.inf))
    return np.where(staircase | (varied & ~smooth), scatter, 0.0), scatter


def _scatter(at: Floats, values: Floats, degree: int) -> Floats:
    """The standard deviation of each column about its best polynomial."""
    unexplained = np.linalg.qr(np.vander(at, degree + 1), mode="complete")[0][:, degree + 1 :]
    return np.asarray(np.sqrt(np.mean((unexplained.T @ values) ** 2, axis=0)))
