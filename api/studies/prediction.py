"""Foretells a case's design from finished ones along a line, as a continuation method does."""

import math
from collections.abc import Sequence

import numpy as np

from coopt.coordinator.cases.case import Blend
from coopt.coordinator.result import Result
from coopt.protocol.declarations import Floats

# A cubic at most.
_POINTS = 4
# The weights' sizes sum to the factor by which errors in the designs grow: 15 for an even cubic.
_GROWTH = 25.0
# A higher degree is taken only if it corrects by less than this share of the last correction.
# Otherwise the designs are noisy, or an active set has changed among them.
_DECAY = 0.6


def predicted(results: Sequence[Result], offsets: Sequence[float]) -> Result | Blend:
    """The polynomial through the nearest `results`, which lie at `offsets` from the case, at 0."""
    places, firsts = np.unique(offsets, return_index=True)
    nearest = np.argsort(np.abs(places), kind="stable")[:_POINTS]
    places, chosen = places[nearest], [results[int(k)] for k in firsts[nearest]]
    seen = _visible(chosen)
    weights, correction = np.ones(1), math.inf
    for count in range(2, len(chosen) + 1 if places[0] else 0):
        higher = _lagrange(places[:count])
        change = float(np.linalg.norm((higher - np.append(weights, 0.0)) @ seen[:count]))
        if np.abs(higher).sum() > _GROWTH or change >= _DECAY * correction:
            break
        weights, correction = higher, change
    if len(weights) == 1:
        return chosen[0]
    # Rounded, since they are part of the key of the case's folder.
    rest = [round(float(weight), 9) for weight in weights[1:]]
    return Blend(tuple(chosen[: len(weights)]), (1 - sum(rest), *rest))


def _lagrange(places: Floats) -> Floats:
    others = [np.delete(places, k) for k in range(len(places))]
    return np.array([np.prod(own / (own - at)) for at, own in zip(places, others, strict=True)])


def _visible(results: Sequence[Result]) -> Floats:
    """A row for each design, with every variable relative to its size."""
    named = [
        {(None, name): value for name, value in r.shared.items()}
        | {(who, name): value for who, own in r.local.items() for name, value in own.items()}
        or {(None, "objective"): r.objective}
        for r in results
    ]
    parts = [np.zeros((len(results), 0))]
    for name, first in named[0].items():
        if all(name in own and np.shape(own[name]) == np.shape(first) for own in named):
            values = np.nan_to_num([np.ravel(own[name]) for own in named])
            size = np.abs(values).max(initial=0.0)
            # One that rests on a bound of 0 holds nothing but the barrier's dust.
            parts.append(values / size if size > 1e-6 else 0 * values)
    return np.hstack(parts)
