"""Hands the curvature that one solve has learnt to the next, which begins near its end."""

from dataclasses import replace

import numpy as np

from coopt.numerics.hessians.interface import EstimateState
from coopt.numerics.hessians.output_models import Sample
from coopt.numerics.hessians.quasi_newton import MAX_DENSE
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.measures import largest

# A solve's last steps are too short to teach anything. Samples closer than this are dropped.
SHORTEST = 1e-3


def rescaled(
    state: EstimateState, stretch: Floats, shift: Floats, factors: Floats
) -> EstimateState:
    """For points that are `stretch`·old + `shift`, and values that are `factors`·old. All three
    are flat, and the objective is the last value."""
    bfgs, column, objective = state.bfgs, stretch[:, None], factors[-1]
    if bfgs is not None:
        other = column.T if len(stretch) <= MAX_DENSE else column
        pairs = tuple((step * column, change * objective / column) for step, change in bfgs.pairs)
        bfgs = replace(bfgs, matrix=bfgs.matrix * objective / column / other, pairs=pairs)
    slopes = factors[:, None] / stretch
    samples = tuple(
        (
            point * stretch + shift,
            values * factors,
            gradients * slopes,
            noise * factors,
            unsure * slopes,
        )
        for point, values, gradients, noise, unsure in state.samples
    )
    return EstimateState(bfgs, samples)


def leading_to(samples: tuple[Sample, ...], first: Sample) -> tuple[Sample, ...]:
    """The old path, moved to end at the `first` sample of the new one.

    The model may have changed in between, so only the old changes of slope are kept.
    """
    move, rise, turn = (new - old for new, old in zip(first[:3], samples[-1], strict=False))
    kept, end = [first], samples[-1][0]
    for point, values, gradients, *errors in reversed(samples[:-1]):
        if largest((point + move - kept[-1][0]) / (1 + np.abs(point))) > SHORTEST:
            kept.append(
                (point + move, values + rise + turn @ (point - end), gradients + turn, *errors)
            )
    return tuple(reversed(kept))
