"""The master's part of the probe for under-scaled variables (numerics/nlp/scale_probe.py)."""

from dataclasses import dataclass

import numpy as np

from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.loop import Iteration
from coopt.numerics.nlp import scale_probe
from coopt.numerics.nlp.assembler import Crew, check
from coopt.numerics.nlp.termination import UNRESOLVED, optimality
from coopt.protocol import conversation as c
from coopt.protocol.declarations import joined

# An objective of fewer tolerances than this has too few digits.
RESOLVED = 1e5


@dataclass(frozen=True, eq=False)
class Misfit:
    """How the scales have to change before the design can be judged."""

    factors: Floats  # on the free shared entries' scales
    size: float  # of the scaled objective, if the variables' scales are to fall to it; else 0


def misfit(prepared: Preparation, last: Iteration) -> Misfit | None:
    """None if the scales hide nothing at the `last` iterate, where the workers stand too."""
    crew, region, errors, stop = prepared.crew, prepared.region, last.errors, prepared.new_stop()
    target = stop.target(last.merit, errors)
    gain = scale_probe.WORTHWHILE * max(target, errors.noise)
    finest = RESOLVED * target
    # Where noise ended the run, no slope is strong that lies within what it left.
    target = max(
        target, UNRESOLVED * max(optimality(errors), errors.uncertainty) / scale_probe.STRONG
    )
    replies = crew.tell(c.Gauge(target, gain), c.Gauged)
    differenced = np.zeros(last.variables.shape, bool)
    for seat, reply in zip(crew.seats, replies, strict=True):
        check(seat, np.array([reply.swing, reply.tiny_limits]), (2,))
        differenced[seat.shared] |= reply.differenced
    shared = scale_probe.Footing(
        last.variables,
        region.lower,
        region.upper,
        crew.sum_shared([reply.slope for reply in replies]),
        crew.sum_shared([reply.terms for reply in replies]),
        differenced,
        np.isnan(joined(prepared.shared, "scale"))[prepared.free, None],
    )
    suspects = shared.suspects(target, gain)
    factors = scale_probe.widened(shared, suspects, target, gain, lambda move: _change(crew, move))
    if (factors > 1).any() or any(reply.widened for reply in replies):
        return Misfit(factors, 0.0)
    limits = max(reply.tiny_limits for reply in replies)
    size = max(limits, shared.swing(), *(reply.swing for reply in replies))
    if limits > 0 and size < min(finest, scale_probe.TINY):
        return Misfit(shared.narrowed(size), size)
    return None


def _change(crew: Crew, move: Floats) -> tuple[float, float] | None:
    replies = crew.ask(lambda seat: c.Venture(move[seat.shared, 0]), c.Ventured)
    if not all(reply.answered for reply in replies):
        return None
    return sum(reply.change for reply in replies), sum(reply.noise for reply in replies)
