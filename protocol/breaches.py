"""When a value breaks its limits in an analysis, which knows no slopes to scale them by."""

from collections.abc import Iterator

import numpy as np

from coopt.protocol.declarations import Floats, Quantity
from coopt.protocol.verdicts import Violation

# The most entries of one quantity that are listed.
LISTED = 20


def magnitude(quantity: Quantity, limit: Floats) -> Floats:
    """The declared scale, or else the limit's size, or 1 for a limit of zero."""
    return np.where(limit == 0, 1.0, np.abs(limit)) if quantity.scale is None else quantity.scale


def breaches(
    discipline: str | None,
    quantity: Quantity,
    values: Floats,
    allowed: Floats | float,
    level: float,
) -> Iterator[Violation]:
    """The entries beyond a limit by more than `allowed`, and `level` times its magnitude."""
    limit = np.clip(values, quantity.lower, quantity.upper)
    beyond, size = np.abs(values - limit), magnitude(quantity, limit)
    broken, excess = np.flatnonzero(beyond > allowed + level * size), beyond / size
    for k in broken[np.argsort(-excess[broken], kind="stable")][:LISTED]:
        numbers = float(values[k]), float(limit[k]), float(excess[k])
        yield Violation(discipline, quantity.name, entry_of(quantity, k), *numbers)


def entry_of(quantity: Quantity, index: int) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(index, quantity.shape))) if quantity.shape else ()
