"""The limits that hold a design back, picked from their prices."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from coopt.protocol.declarations import Floats, Quantity
from coopt.records import record

Kind = Literal["bound", "constraint", "link"]
Side = Literal["lower", "upper", "equals"]

# Of one array. A result's multipliers hold every price, and nobody reads thousands in words.
NAMED_ENTRIES = 10


@record
class Binding:
    """The entries of one variable or output that rest on one side of their limits."""

    kind: Kind
    name: str
    shape: tuple[int, ...]
    units: str | None
    side: Side
    count: int
    entries: tuple[int, ...]  # flat, the weightiest first, and at most `NAMED_ENTRIES`
    limits: tuple[float, ...]
    prices: tuple[float, ...]
    weights: tuple[float, ...]  # each price times its limit's magnitude, so that they compare

    SCHEMA = "Binding: kind name shape units side count entries limits prices weights"


def binding(
    kind: Kind,
    lanes: Sequence[Sequence[Quantity]],
    prices: Floats,
    lower: Floats,
    upper: Floats,
    scale: Floats,
) -> list[list[Binding]]:
    """For each lane, of its quantities. The arrays are (entries, lanes), and `prices` is 0 where
    no limit holds. A positive price is a lower limit's, since raising that costs."""
    found: list[list[Binding]] = [[] for _ in lanes]
    limits = np.where(prices > 0, lower, upper)
    held = (prices != 0) & np.isfinite(prices) & np.isfinite(limits)
    if not held.any():
        return found
    weights = np.abs(prices) * np.maximum(np.abs(np.where(held, limits, 0.0)), scale)
    equal = lower == upper
    sides: dict[Side, Floats] = {
        "lower": np.where(held & ~equal & (prices > 0), weights, 0.0),
        "upper": np.where(held & ~equal & (prices < 0), weights, 0.0),
        "equals": np.where(held & equal, weights, 0.0),
    }
    stop = 0
    for place, quantity in enumerate(lanes[0]):
        at = slice(stop, stop := stop + quantity.size)
        for side, weight in sides.items():
            if not weight[at].any():
                continue
            order = np.argsort(-weight[at], axis=0, kind="stable")[:NAMED_ENTRIES]
            picked = [np.take_along_axis(a[at], order, axis=0) for a in (limits, prices, weight)]
            columns = [array.T.tolist() for array in (order, *picked)]
            for lane, count in enumerate(np.count_nonzero(weight[at], axis=0).tolist()):
                if count:
                    q, named = lanes[lane][place], (tuple(c[lane][:count]) for c in columns)
                    found[lane].append(Binding(kind, q.name, q.shape, q.units, side, count, *named))
    return found
