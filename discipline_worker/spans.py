"""Finds inputs that lie far from zero and matter over a short span, as a time on a clock does.

Scales and difference steps follow a variable's distance from its origin. That is zero, unless this
search moves it to the start.
"""

import numpy as np

from coopt.discipline_worker.derivatives.box import Box, irregular
from coopt.discipline_worker.evaluator import FailedEvaluation
from coopt.discipline_worker.scaled_model import ScaledModel
from coopt.discipline_worker.standard_form import StandardForm
from coopt.numerics.linalg.sparse import Floats, Mask, dense
from coopt.numerics.nlp.scaling import FAR_FROM_ZERO

# The first move, relative to an input's value, and the factor between one move and the next.
FIRST_MOVE, SHORTENING = 1e-3, 8.0
# Two estimates of a slope or of a curvature agree if they differ by less than this share.
AGREEMENT = 0.05
# The search takes at least three runs for each input, and a dense Jacobian.
MAX_INPUTS = 500
# An input that takes an output to its limit within this share of its value is far from zero.
NO_CHANCE = 1e-5


def spans(model: ScaledModel, point: Floats, warm: bool) -> Floats:
    """By input: the distance over which it matters, or infinity if that is not short.

    It costs no run unless an output is steep beside its value, and one if that is all.
    """
    inputs = model.inputs(point)[:, 0]
    box = Box(model.lower[: len(inputs), 0], model.upper[: len(inputs), 0], np.abs(inputs))
    found, large = np.full(len(inputs), np.inf), box.movable & (np.abs(inputs) >= FAR_FROM_ZERO)
    if not large.any() or len(inputs) > MAX_INPUTS:
        return found
    raw = model.jacobian_at(model.recent[-1][0])
    assert raw is not None
    jacobian, values = dense(raw), model.evaluator.values(inputs[:, None])[:, 0]
    room = _room(model.form, values)
    if _bends_soon(model, box, inputs, large, jacobian, np.where(values, np.abs(values), room)):
        for column in np.flatnonzero(large).tolist():
            found[column] = _span(model, box, inputs, column)
    if not warm:  # where limits are met to the tolerance, and not by design
        with np.errstate(divide="ignore"):
            reach = np.where(room >= 1, room, np.inf)[:, None] / np.abs(jacobian)
        reach = reach.min(axis=0, initial=np.inf)
        found = np.minimum(
            found, np.where(large & (reach < NO_CHANCE * np.abs(inputs)), reach, np.inf)
        )
    found = np.maximum(found, 1.0)
    return np.where(FAR_FROM_ZERO * found <= np.abs(inputs), found, np.inf)


def _room(form: StandardForm, values: Floats) -> Floats:
    """Each output's distance to its nearest limit, or to zero if it has none."""
    room, count = np.abs(values), len(form.limited)
    limited = form.source[:count]
    sides = (np.abs(values[limited] - limit[:count]) for limit in (form.row_lower, form.row_upper))
    room[limited] = np.minimum(*sides)
    return np.asarray(room)


def _bends_soon(
    model: ScaledModel, box: Box, inputs: Floats, large: Mask, jacobian: Floats, size: Floats
) -> bool:
    noise = model.differences.noise()[:, 0] if model.differences else 0.0
    # Differences take a feature that is narrower than their steps for noise.
    steepness = np.maximum(np.abs(jacobian) @ (large * np.abs(inputs)), noise / FIRST_MOVE**1.5)
    steep = (size > 0) & (steepness > FAR_FROM_ZERO / 4 * size)
    if not steep.any():
        return False
    move = box.inwards(inputs, FIRST_MOVE * large * inputs * irregular(len(inputs)))
    miss = np.abs(_change(model, inputs, move) - jacobian @ move)
    return not (miss <= AGREEMENT * np.abs(jacobian) @ np.abs(move))[steep].all()


def _span(model: ScaledModel, box: Box, inputs: Floats, column: int) -> float:
    """From ever shorter moves, until they agree on each output's slope or curvature.

    The span is the distance over which that curvature changes the output's slope, or its value.
    """
    size = np.abs(model.evaluator.values(inputs[:, None])[:, 0])
    along = np.arange(len(inputs)) == column
    step = float(box.inwards(inputs, FIRST_MOVE * inputs)[column])
    span, open_ = np.full(len(size), np.inf), np.ones(len(size), bool)
    slope, curvature = np.full((2, len(size)), np.nan)
    while open_.any() and abs(step) > max(FIRST_MOVE, 1e-14 * abs(inputs[column])):
        step = (inputs[column] + step) - inputs[column]
        secant = _change(model, inputs, step * along) / step
        bend = 2 * (slope - secant) / ((SHORTENING - 1) * step)
        settled = np.abs(slope - secant) <= AGREEMENT * np.abs(secant)
        settled |= np.abs(bend - curvature) < AGREEMENT * np.abs(bend)
        with np.errstate(all="ignore"):
            reach = np.fmax(np.abs(secant / bend), np.sqrt(size / np.abs(bend)))
        span = np.where(open_ & settled, np.nan_to_num(reach, nan=np.inf), span)
        open_ &= ~settled
        slope, curvature, step = secant, bend, step / SHORTENING
    return float(span.min(initial=np.inf))


def _change(model: ScaledModel, inputs: Floats, move: Floats) -> Floats:
    here = model.evaluator.values(inputs[:, None])
    try:
        return (model.evaluator.values((inputs + move)[:, None]) - here)[:, 0]
    except FailedEvaluation:
        return np.full(len(here), np.nan)
