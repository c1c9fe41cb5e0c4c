"""Looks for a kink or a jump at a design, where first-order conditions vouch for nothing."""

import numpy as np

from coopt.discipline_worker.derivatives.box import irregular
from coopt.discipline_worker.scale_probe import ROUNDING, slope_terms
from coopt.discipline_worker.scaled_model import ScaledModel
from coopt.numerics.linalg.sparse import Floats, Mask
from coopt.numerics.nlp.model import Undefined
from coopt.numerics.worker.newton import AcceptedIterate
from coopt.protocol.errors import DisciplineError

# The length of the move, relative to each variable's.
MOVE = 1e-4
# A change of slope is slight below this share of its terms, or the tolerance over this.
SLIGHT = 1e-3
# Over a move 4 times as long, a smooth output leaves its tangent 16 times as far, a kink 4 times.
LONGER, SMOOTH = 4.0, 10.0
# With exact slopes, a kink must still show over a move this many times shorter.
CLOSER = 64.0


def kinked_lanes(model: ScaledModel, accepted: AcceptedIterate, target: float) -> Mask:
    """By lane: whether the outputs with a price leave their tangents, just beyond the design.

    The steps have seen the side that they came from, so one run on the other side will do.
    Differences average over both sides, and need both. `target` is the slopes' tolerance.
    """
    point, derivatives = accepted.point, model.derivatives(accepted.point)
    lower, upper = model.bounds()
    move = MOVE * np.maximum(np.abs(point), 1.0) * irregular(len(point))[:, None]
    move *= (point - lower > LONGER * move) & (upper - point > LONGER * move)
    move *= np.where(point < (point if model.previous is None else model.previous), -1, 1)
    weights = np.abs(accepted.weights)
    error = ROUNDING * np.abs(accepted.values)
    if derivatives.noise is not None:
        error = error + 4 * derivatives.noise
    if derivatives.uncertainty is not None:
        error = error + 3 * derivatives.uncertainty.times(np.abs(move))
    slight = np.maximum(SLIGHT * slope_terms(derivatives, weights), target / SLIGHT)
    allowed = (weights * error).sum(axis=0) + (slight * np.abs(move)).sum(axis=0)

    def departure(step: Floats) -> Floats:
        slope = (derivatives.gradient * step).sum(axis=0, keepdims=True)
        tangent = accepted.values + np.concatenate([derivatives.jacobian.times(step), slope])
        try:
            return np.asarray((weights * np.abs(model.values(point + step) - tangent)).sum(axis=0))
        except (Undefined, DisciplineError):
            return np.full(point.shape[1], np.nan)

    found = np.zeros(point.shape[1], bool)
    for side in (1, -1)[: (1 + (derivatives.uncertainty is not None)) * bool(move.any())]:
        near = departure(side * move)
        if (near > allowed).any():
            bent = (near > allowed) & (departure(side * LONGER * move) < SMOOTH * near)
            if bent.any() and derivatives.uncertainty is None:  # or is it a very narrow peak?
                bent &= departure(side * move / CLOSER) * CLOSER * LONGER > near
            found |= bent
    return found
