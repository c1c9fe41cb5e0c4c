"""The master's part of the probe for under-scaled variables (numerics/nlp/scale_probe.py)."""

import numpy as np

from coopt.coordinator.setup.preparation import Preparation, Rescaling
from coopt.numerics.linalg.sparse import Floats, Mask
from coopt.numerics.master.steps import Iteration
from coopt.numerics.nlp import scale_probe
from coopt.numerics.nlp.assembler import Assembler, check
from coopt.numerics.nlp.termination import UNRESOLVED, optimality
from coopt.protocol import conversation as c
from coopt.protocol.declarations import joined

# An objective of fewer tolerances than this has too few digits.
RESOLVED = 1e5


def probe_scales(
    prepared: Preparation, last: Iteration, settled: bool
) -> tuple[Rescaling | None, Mask]:
    """None if the scales hide nothing at the `last` iterate, where the workers stand too. Also
    which free shared entries changed nothing. A design that has `settled` needs no probe run."""
    assembler, region, errors, termination = (
        prepared.assembler,
        prepared.region,
        last.errors,
        prepared.new_termination(),
    )
    target = termination.target(last.merit, errors)
    gain = (
        scale_probe.UNATTAINABLE if settled else scale_probe.WORTHWHILE * max(target, errors.noise)
    )
    finest = RESOLVED * target
    # Where noise ended the run, no slope is strong that lies within what it left.
    target = max(
        target, UNRESOLVED * max(optimality(errors), errors.uncertainty) / scale_probe.STRONG
    )
    replies = assembler.tell(c.ProbeScales(target, gain), c.ScalesProbed)
    differenced = np.zeros(last.variables.shape, bool)
    for index_map, reply in zip(assembler.index_maps, replies, strict=True):
        check(index_map, np.array([reply.swing, reply.tiny_limits]), (2,))
        differenced[index_map.shared] |= reply.differenced
    terms = assembler.sum_shared([reply.terms for reply in replies])
    shared = scale_probe.ProbeSite(
        last.variables,
        region.lower,
        region.upper,
        assembler.sum_shared([reply.slope for reply in replies]),
        terms,
        differenced,
        terms <= scale_probe.WORTHWHILE * target,
        np.isnan(joined(prepared.shared, "scale"))[prepared.free, None],
    )
    suspects = shared.suspects(target, gain)
    own = scale_probe.probed(shared, suspects, target, gain, lambda move: _change(assembler, move))
    if own.found or any(reply.widened for reply in replies):
        return Rescaling(own.factors, own.move, 0.0), own.idle
    limits = max(reply.tiny_limits for reply in replies)
    size = max(limits, shared.swing(), *(reply.swing for reply in replies))
    if limits > 0 and size < min(finest, scale_probe.TINY):
        return Rescaling(shared.narrowed(size), own.move, size), own.idle
    return None, own.idle


def _change(assembler: Assembler, move: Floats) -> tuple[float, float] | None:
    replies = assembler.ask(
        lambda index_map: c.TryProbePoint(move[index_map.shared, 0]), c.ProbePointTried
    )
    if not all(reply.answered for reply in replies):
        return None
    return sum(reply.change for reply in replies), sum(reply.noise for reply in replies)
