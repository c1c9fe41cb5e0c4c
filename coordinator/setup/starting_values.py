"""The shared variables' starting point and initial scales."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coopt.coordinator.result import Result
from coopt.coordinator.setup.merging import Merged
from coopt.numerics.nlp import scaling
from coopt.numerics.nlp.start import start_push
from coopt.protocol.declarations import Floats, Quantity, joined
from coopt.protocol.errors import ProblemError
from coopt.protocol.text import listed
from coopt.protocol.values import flat_values

log = logging.getLogger("coopt")

# Runs the named producers at the known values, and returns the couplings that were not known.
Sweep = Callable[[set[str], dict[str, Floats]], dict[str, Floats]]


class StartingValues(NamedTuple):
    """Arrays over the shared entries, in the user's units."""

    values: Floats
    scale: Floats
    ceiling: Floats  # the largest value to which the scale may later be raised


def starting_values(
    merged: Merged, earlier: Result | None, sweep: Sweep, *, newton: bool
) -> StartingValues:
    """Use declared or earlier values, and run the producers for the remaining couplings."""
    settled: dict[str, StartingValues] = {}
    unknown: dict[str, Quantity] = {}
    warm = earlier is not None
    for name, variable in merged.shared.items():
        known = flat_values(earlier.shared if earlier else {}, [variable])
        if variable.start is not None or name not in merged.producers:
            settled[name] = _settled(variable, joined([variable], "start"), known, newton, warm)
        elif np.isnan(known).any():
            unknown[name] = variable
        else:
            settled[name] = _settled(variable, known, known, newton, warm)
    if earlier and merged.shared and not earlier.shared.keys() & merged.shared.keys():
        log.warning("the result to start from has none of this problem's shared variables")
    while unknown:
        couplings = sweep(_ready(merged, unknown), {n: own.values for n, own in settled.items()})
        for name, values in couplings.items():
            settled[name] = _settled(unknown.pop(name), values, values, newton, warm)
    columns = (np.array(settled[name]) for name in merged.shared)
    return StartingValues(*np.hstack([np.zeros((3, 0)), *columns]))


def started_at(merged: Merged, design: Result) -> Merged:
    """With that design's values, where it has any, in place of the declared starts."""
    shared = dict(merged.shared)
    for name, variable in merged.shared.items():
        if np.isfinite(values := flat_values(design.shared, [variable])).all():
            shared[name] = replace(variable, start=values)
    return replace(merged, shared=shared)


def _ready(merged: Merged, unknown: dict[str, Quantity]) -> set[str]:
    """The producers of `unknown` couplings that read none of them."""
    producers = {(p := merged.producers[name]).name: p for name in unknown}
    ready = {name for name, p in producers.items() if unknown.keys().isdisjoint(p.reads)}
    if not ready:
        raise ProblemError(
            f"the couplings {listed(unknown)} of {listed(producers)} wait for one another, and "
            "none has a start: give a start to one in each cycle"
        )
    return ready


def _settled(
    variable: Quantity, declared: Floats, known: Floats, newton: bool, warm: bool
) -> StartingValues:
    """Take the scale from the `declared` start, and the start from `known` unless it is NaN."""
    lower, upper = variable.lower, variable.upper
    start = scaling.default_start(declared, lower, upper)
    guide = scaling.without_dust(start)
    scale = scaling.variable_scale(guide, lower, upper, joined([variable], "scale"))
    ceiling = scaling.ceiling(guide, lower, upper, scale, variable.scale is not None)
    start = np.clip(np.where(np.isnan(known), start, known), lower, upper)
    push = start_push(newton, warm, given=not np.isnan(declared).any())
    return StartingValues(scaling.starting_point(start, lower, upper, scale, push), scale, ceiling)
