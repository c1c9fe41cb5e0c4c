"""Exact derivatives from a function that carries complex numbers through.

Martins, Sturdza and Alonso, "The complex-step derivative approximation".
"""

from collections.abc import Iterator

import numpy as np

from coopt.discipline_worker.derivatives.box import Box, irregular
from coopt.discipline_worker.derivatives.entries import Entries
from coopt.discipline_worker.derivatives.returned import Array
from coopt.discipline_worker.derivatives.runs import Runs
from coopt.discipline_worker.layout import Layout
from coopt.numerics.linalg.sparse import Floats, Mask
from coopt.protocol.errors import ProblemError

# Nothing is subtracted, so the step need only be small enough for its square to vanish.
STEP = 1e-30
# The relative real steps against which the imaginary part is checked.
CHECK_STEPS = (1e-4, 1e-5)
# The complex-step slope agrees with a real secant if their relative gap is below this.
AGREEMENT = 1e-6
# A gap that changes by less than this share between the steps is a dropped term, not noise.
STEADY_GAP = 0.01


def complex_step(runs: Runs, box: Box, point: Floats, rows: Mask) -> Entries:
    steps, free = STEP * box.lengths(point), box.free

    def points() -> Iterator[Array]:
        for column in free:
            moved = point.astype(np.complex128)
            moved[column] += 1j * steps[column]
            yield moved

    parts = []
    for column, values in zip(free, runs.probe(points()), strict=True):
        if values is None:
            raise runs.failure_beside(int(column))
        found = np.flatnonzero(rows & (values.imag != 0))
        parts.append(
            Entries(found, np.full(len(found), column), values.imag[found] / steps[column])
        )
    return Entries.joined(parts)


def check_imaginary_part(runs: Runs, box: Box, point: Floats, rows: Mask, layout: Layout) -> None:
    """Refuse a function whose complex step disagrees with a real secant, in two runs if it agrees.

    The complex step is taken at the secant's middle, so a kink at `point` does no harm.
    """
    base = runs.at(point).values
    direction = box.lengths(point) * irregular(len(point))
    gaps = []
    for step in CHECK_STEPS:
        move = box.inwards(point, step * direction)
        ends = runs.probe([box.clip(point + move), point + move / 2 + 1j * STEP * move])
        far, middle = ends
        if far is None or middle is None:
            return
        secant, slope = far - base, middle.imag / STEP
        rounding = 100 * np.finfo(float).eps * np.abs(base)
        rows = rows & (np.abs(secant - slope) > AGREEMENT * np.abs(secant) + rounding)
        if not rows.any():
            return
        gaps.append((secant - slope) / step)
    dropped = rows & (np.abs(gaps[0] - gaps[1]) < STEADY_GAP * np.abs(gaps[1]))
    if dropped.any():
        raise ProblemError(
            f'{layout.name}: output "{layout.outputs.label(int(dropped.argmax()))}" drops the '
            'imaginary part of an input, so derivatives="complex-step" is wrong for it. Look for '
            'abs, norm, float or a real array, or use derivatives="finite-difference"'
        )
