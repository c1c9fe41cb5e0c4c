"""What a batch's start shows of its model, beyond the sizes of its slopes."""

import numpy as np

from coopt.discipline_worker.derivatives.box import irregular
from coopt.discipline_worker.scaled_model import ScaledModel
from coopt.numerics import tuning
from coopt.numerics.linalg.sparse import Floats, Mask, Scatter, Sparse
from coopt.numerics.nlp import presolve, saddles
from coopt.numerics.nlp.model import Derivatives, Undefined
from coopt.protocol.errors import DisciplineError
from coopt.records import record

# A value whose size and slope are both below this is in small units, or at a stationary zero.
TINY = 1e-6
# A coupling below this share of its scale, and of 1, is in small units.
SMALL = 1e-4
# The most Jacobians that are spent on finding what stays on a bound.
MAX_RELEASES = 8


@record
class Structure:
    """A batch's part of `Examined`."""

    linear: bool
    pinned: Mask  # by the entries of a point
    sharpness: Floats | None = None  # by the free shared entries
    far: bool = False
    small: Floats | None = None  # by the free shared entries


def examined(
    model: ScaledModel,
    point: Floats,
    values: Floats,
    derivatives: Derivatives,
    limits: tuple[Floats, Floats],
    newton: bool,
) -> Structure:
    """Only Newton's steps need an interior, and only they know the curvature."""
    if not newton:
        return Structure(False, np.zeros(point.shape, bool))
    pinned = _pinned(model, point, values, derivatives, limits)
    weights = irregular(len(values))[:, None] * np.ones_like(values)
    linear = _is_flat(model, point, weights) and _is_flat(model, _nearby(model, point), weights)
    return Structure(linear, pinned)


def _is_flat(model: ScaledModel, point: Floats, weights: Floats) -> bool:
    try:
        hessian = model.hessian(point, weights)
    except (Undefined, DisciplineError):
        return False
    return hessian is not None and not hessian.triangle.values.any()


def _nearby(model: ScaledModel, point: Floats) -> Floats:
    return saddles.nudged(point, *model.bounds(), np.maximum(np.abs(point), 1.0), "", point)


def _pinned(
    model: ScaledModel,
    point: Floats,
    values: Floats,
    derivatives: Derivatives,
    limits: tuple[Floats, Floats],
) -> Mask:
    """What singleton rows pin to a bound, and what stays there in consequence.

    A state that begins at zero stays there until something feeds it. So the rest of a pinned
    entry's array is put on that bound too, and let go as far as the equalities there disagree.
    """
    equal, target, bounds = np.zeros(len(values) - 1, bool), 0 * values[:-1], model.bounds()
    equal[: len(limits[0])] = np.equal(*limits)[:, 0]
    target[equal] = limits[0][equal[: len(limits[0])]]
    roots = presolve.singleton_roots(derivatives.jacobian, values[:-1] - target, equal, point)
    pinned = presolve.on_a_bound(roots, *bounds)
    if not (tuning.on.presolve and pinned.any()):
        return np.zeros_like(pinned)
    sizes = [quantity.size for quantity in model.form.quantities]
    array = np.repeat(np.arange(len(sizes)), sizes)[model.form.free]
    low = np.abs(roots - bounds[0]) <= np.abs(roots - bounds[1])
    guess = point
    for side, bound in zip((low, ~low), bounds, strict=True):
        held = Scatter(array, len(sizes))((pinned & side).astype(np.float64))[array] > 0
        guess = np.where(held & np.isfinite(bound), bound, guess)
    held = guess != point
    for _ in range(MAX_RELEASES):
        if not (held & ~pinned).any():
            break
        guess = np.where(held, guess, point)
        try:
            residual, jacobian = (
                model.values(guess)[:-1] - target,
                model.derivatives(guess).jacobian,
            )
        except (Undefined, DisciplineError):
            break
        roots = presolve.determined_roots(jacobian, residual, equal, guess)
        stay = held & (pinned | presolve.on_a_bound(roots, *bounds))
        if np.array_equal(stay, held):
            return np.asarray(pinned | held)
        held = stay
    return pinned


def small_couplings(
    model: ScaledModel, point: Floats, values: Floats, derivatives: Derivatives
) -> Floats:
    """By variable: a coupling's magnitude, if its output and slopes are far below its scale.

    The tolerance would otherwise allow a disagreement as large as the coupling itself.
    """
    form, jacobian, small = model.form, derivatives.jacobian, np.zeros_like(model.scale)
    if len(form.coupled):
        rows, tied = slice(len(form.limited), form.rows), np.full(form.size, -1)
        tied[rows] = form.coupled
        others = form.free[jacobian.pattern.columns] != tied[jacobian.pattern.rows]
        slopes = Sparse(jacobian.pattern, jacobian.values * others[:, None]).row_norms()[rows]
        size = np.maximum(np.abs(values[rows] + model.variables(point)[form.coupled]), slopes)
        small[form.coupled] = size * (size < SMALL * np.minimum(model.scale[form.coupled], 1.0))
    return small


def variation_if_tiny(
    model: ScaledModel, point: Floats, values: Floats, derivatives: Derivatives
) -> Floats:
    """For each value that is tiny but not zero, its slope over a move nearby. That takes a run."""
    slope = np.abs(derivatives.gradient).max(axis=0, keepdims=True, initial=0.0)
    size = np.maximum(np.concatenate([derivatives.jacobian.row_norms(), slope]), np.abs(values))
    tiny = (size > 0) & (size < TINY)
    if not (tiny.any() and point.size):
        return np.zeros_like(values)
    nearby = _nearby(model, point)
    try:
        return np.asarray(tiny * np.abs(model.values(nearby) - values) / saddles.NUDGE)
    except (Undefined, DisciplineError):
        return np.zeros_like(values)
