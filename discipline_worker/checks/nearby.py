"""Chooses the point at which derivatives and noise are checked: near the start, off the bounds.

The start itself is often a poor choice. Zeros and ones hide a wrong factor, and kinks tend to lie
at round numbers and on bounds.
"""

import numpy as np

from coopt.discipline_worker.derivatives.box import irregular
from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.derivatives.site import Site
from coopt.discipline_worker.evaluator import FailedEvaluation
from coopt.numerics.linalg.sparse import Floats

# Relative moves from the start, tried in this order until the function can be evaluated.
MOVES = (0.04, -0.04, 0.004, -0.004)


def nearby(evaluator: FunctionEvaluator, start: Site) -> Site | None:
    """None if the function fails at every point that is tried."""
    for move in MOVES:
        point = shifted(start, move)
        try:
            evaluator.values(point[:, None])
            return evaluator.site(point, start.digits)
        except FailedEvaluation:
            continue
    return None


def shifted(site: Site, move: float) -> Floats:
    box, reach = site.box, site.lengths * irregular(len(site.point)) * site.box.movable
    margin = abs(move) * reach
    inside = np.clip(site.point + move * reach, box.lower + margin, box.upper - margin)
    return site.moved(inside - site.point)
