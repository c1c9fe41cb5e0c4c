"""Whether two optima are the same design, and the messages that ask it of hidden variables."""

import numpy as np

from coopt.protocol.declarations import Floats, Quantity, joined
from coopt.protocol.values import Named
from coopt.records import record

# The share of its size by which a variable may differ between two solves of one optimum: about the
# root of the tolerance, and of the noise that makes an optimum `acceptable`. A coordinator cannot
# choose others, with which it could measure a hidden variable.
_FINE, _ROUGH = 2e-3, 3e-2


@record
class Liken:
    """Are your local variables in the kept design `id` those of the `other`? Reply: `Likened`."""

    id: str
    other: str
    rough: bool

    SCHEMA = "Liken: id other rough"


@record
class Likened:
    """A launched worker's variables are in the results, so it gives only their `sizes`."""

    same: bool
    sizes: dict[str, dict[str, Floats]]  # by discipline and name

    SCHEMA = "Likened: same sizes"


MESSAGES = (Liken, Likened)


def typical_size(variable: Quantity) -> Floats:
    """For a value near 0: its scale, or else its start, but no more than its bounds allow."""
    start, scale = (np.abs(np.nan_to_num(joined([variable], key))) for key in ("start", "scale"))
    size = np.where(scale > 0, scale, np.where(start > 0, start, 1.0))
    width = variable.upper - variable.lower
    return np.where(width > 0, np.minimum(size, width), size)


def alike(first: Named, second: Named, sizes: dict[str, Floats], rough: bool) -> bool:
    """In the variables of `sizes` that both have."""
    for name in sizes.keys() & first.keys() & second.keys():
        one, other = np.ravel(first[name]), np.ravel(second[name])
        size = np.maximum(np.maximum(np.abs(one), np.abs(other)), sizes[name])
        if (np.abs(one - other) > (_ROUGH if rough else _FINE) * size).any():
            return False
    return True
