"""What an `Edit` or a `Sample` does to a variable or a limited output, on either side."""

import zlib
from dataclasses import replace

import numpy as np

from coopt.protocol.cases import Edit, Sample
from coopt.protocol.declarations import Quantity, joined
from coopt.protocol.errors import ProblemError


def refusal(text: str) -> ProblemError:
    """It names only what the coordinator has named, so a worker started apart may send it."""
    error = ProblemError(text)
    error.shareable = True
    return error


def edited(quantity: Quantity, edit: Edit) -> Quantity:
    what = f"{edit.discipline}: " * bool(edit.discipline) + f'the {edit.role} "{edit.name}"'
    at = slice(None) if edit.entry is None else slice(edit.entry, edit.entry + 1)
    lower, upper, start = quantity.lower.copy(), quantity.upper.copy(), quantity.start
    if edit.limit is not None:
        below, above = np.isfinite(lower[at]), np.isfinite(upper[at])
        if (below & above & (lower[at] < upper[at])).any() or not (below | above).any():
            raise refusal(
                f'{what} has no single limit to move: give {{"lower": ...}} or {{"upper": ...}} '
                "(--lower or --upper on the command line)"
            )
        lower[at] = np.where(below, edit.limit, lower[at])
        upper[at] = np.where(above, edit.limit, upper[at])
    for side, given in ((lower, edit.lower), (upper, edit.upper)):
        if given is not None:
            side[at] = given
    for k in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
        raise refusal(
            f"{what} has no value left{f' at entry {k}' if quantity.shape else ''} after the "
            f"changes: its lower limit is {lower[k]:g}, and its upper {upper[k]:g}"
        )
    if edit.start is not None:
        start = joined([quantity], "start")  # NaN stands for none
        start[at] = edit.start
        outside = ~((lower <= start) & (start <= upper))[at] & (lower < upper)[at]
        for k in np.arange(len(start))[at][outside][:1]:
            raise refusal(
                f"{what} cannot start at {start[k]:g}, outside its bounds {lower[k]:g} and "
                f"{upper[k]:g}: move those too, with changes"
            )
    return replace(quantity, lower=lower, upper=upper, start=start)


def drawn(variable: Quantity, owner: str, sample: Sample) -> Quantity:
    """Started at the sample's point. A side with no bound reaches a magnitude beyond the start."""
    from scipy.stats import qmc

    start = np.clip(np.nan_to_num(joined([variable], "start")), variable.lower, variable.upper)
    reach = np.fmax(np.abs(start), np.nan_to_num(joined([variable], "scale")))
    reach = np.where(reach > 0, reach, 1.0)
    lower = np.where(np.isfinite(variable.lower), variable.lower, start - reach)
    upper = np.where(np.isfinite(variable.upper), variable.upper, start + reach)
    label = zlib.crc32(ascii([owner, variable.name]).encode())
    cube = qmc.LatinHypercube(variable.size, seed=np.random.default_rng([sample.seed, label]))
    return replace(
        variable, start=lower + cube.random(sample.count)[sample.index] * (upper - lower)
    )
