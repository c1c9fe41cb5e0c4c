"""The starting point, scales and warm-start multipliers of a batch's local variables."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coopt.discipline_worker.scaled_model import stacked
from coopt.discipline_worker.standard_form import StandardForm
from coopt.numerics import tuning
from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.nlp import scaling
from coopt.numerics.nlp.start import start_push
from coopt.protocol.conversation import Earlier
from coopt.protocol.declarations import joined
from coopt.protocol.values import flat_values
from coopt.records import record


@record
class LocalStart:
    """In the user's units, with a lane for each discipline."""

    values: Floats
    scale: Floats
    ceiling: Floats  # the largest value to which the scale may later be raised

    def raised(self, free: Indices, influence: Floats) -> "LocalStart":
        """With larger scales for those of the `free` variables that have little `influence`."""
        scale = self.scale.copy()
        scale[free] = scaling.raised(scale[free], influence, self.ceiling[free])
        return replace(self, scale=scale)


def first_start(
    forms: Sequence[StandardForm], earlier: Sequence[Earlier | None], newton: bool, warm: bool
) -> LocalStart:
    """Start from an earlier result's values where there are any, and otherwise as declared."""
    lanes = [_first(form, known, newton, warm) for form, known in zip(forms, earlier, strict=True)]
    return LocalStart(*map(stacked, zip(*lanes, strict=True)))


def fresh_start(
    forms: Sequence[StandardForm], values: Floats, scale: Floats, origin: Floats, newton: bool
) -> LocalStart:
    """Restart from the current `values`, with the `scale` that was refitted to them."""
    lower, upper = map(stacked, zip(*map(_bounds, forms), strict=True))
    push = start_push(newton, warm=False)
    point = scaling.starting_point(values, lower, upper, scale, push, origin)
    ceilings = [_ceiling(form, own, own) for form, own in zip(forms, scale.T, strict=True)]
    return LocalStart(point, scale, stacked(ceilings))


def earlier_multipliers(
    forms: Sequence[StandardForm], earlier: Sequence[Earlier | None]
) -> tuple[Floats, Floats]:
    """Warm-start multipliers of the constraints and the free local bounds. Zero if unknown."""
    rows, prices = [], []
    for form, known in zip(forms, earlier, strict=True):
        layout, own = form.layout, known.local.multipliers if known and known.local else {}
        # A coupling's multiplier is recovered from its producer's sensitivity to it.
        couplings = flat_values(known.sensitivities if known else {}, layout.couplings)
        constraints = flat_values(own, layout.constraints)[form.limited]
        rows.append(-np.concatenate([constraints, couplings]))
        prices.append(flat_values(own, layout.local)[form.free[: form.free_local]])
    return np.nan_to_num(stacked(rows)), np.nan_to_num(stacked(prices))


def _first(
    form: StandardForm, earlier: Earlier | None, newton: bool, warm: bool
) -> tuple[Floats, Floats, Floats]:
    local, (lower, upper) = form.layout.local, _bounds(form)
    start = scaling.default_start(joined(local, "start"), lower, upper)
    guide, push = np.zeros((2, form.local_size))
    for variable in local:
        at = form.variables.slices[variable.name]
        guide[at] = scaling.without_dust(start[at])
        push[at] = start_push(newton, warm, variable.start is not None)
    scale = scaling.variable_scale(guide, lower, upper, joined(local, "scale"))
    ceiling = _ceiling(form, guide, scale)
    if earlier is not None and earlier.local is not None:
        known = flat_values(earlier.local.local, local)
        start = np.clip(np.where(np.isnan(known), start, known), lower, upper)
    point = scaling.starting_point(start, lower, upper, scale, push)
    if newton and earlier is None and tuning.on.gentle_push:
        point = scaling.gently_pushed(start, point, lower, upper)
    return point, scale, ceiling


def _bounds(form: StandardForm) -> tuple[Floats, Floats]:
    return form.lower[: form.local_size], form.upper[: form.local_size]


def _ceiling(form: StandardForm, start: Floats, scale: Floats) -> Floats:
    ceiling = np.zeros(form.local_size)
    for variable in form.layout.local:
        at, given = form.variables.slices[variable.name], variable.scale is not None
        ceiling[at] = scaling.ceiling(start[at], form.lower[at], form.upper[at], scale[at], given)
    return ceiling
