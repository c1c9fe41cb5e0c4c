"""A worker's answers to the judge of a design (coordinator/judge.py), for all of its batches."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from coopt.discipline_worker.batch import Batch
from coopt.numerics.nlp.model import Undefined
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.contribution import summed
from coopt.protocol import verdicts as v
from coopt.protocol.conversation import ProbePointTried, ProbeScales, ScalesProbed, TryProbePoint

# The most variables that one discipline names in a warning.
NAMED = 8


class Probing:
    """`shared` is the number of the worker's free shared entries."""

    def __init__(
        self, batches: Sequence[Batch], parts: Sequence[BatchState], shared: int, apart: bool
    ) -> None:
        self._batches = list(zip(batches, parts, strict=True))
        self._shared, self._apart = shared, apart

    def probe_scales(self, request: ProbeScales) -> ScalesProbed:
        widened, differenced, swing, limits = False, False, 0.0, 0.0
        slope, terms = np.zeros((2, self._shared))
        for batch, part in self._batches:
            assert part.accepted is not None, "an iterate comes first"
            with suppress(Undefined):
                widened |= batch.probe_scales(part.accepted, request.target, request.gain)
            if (own := batch.scale_probe) is not None:
                differenced |= own.differenced
                swing, limits = max(swing, own.local.swing()), max(limits, own.tiny_limits)
                slope += summed([part.shared], [own.slope[batch.form.free_local :]], len(slope))
                terms += summed([part.shared], [own.terms[batch.form.free_local :]], len(terms))
        return ScalesProbed(widened, swing, limits, differenced, slope, terms)

    def try_probe_point(self, request: TryProbePoint) -> ProbePointTried:
        change = noise = 0.0
        for batch, part in self._batches:
            own, move = batch.scale_probe, request.move[part.shared]
            if own is None or not (answer := own.change(np.zeros_like(own.local.slope), move)):
                return ProbePointTried(False, 0.0, 0.0)
            change, noise = change + answer[0], noise + answer[1]
        return ProbePointTried(True, change, noise)

    def inspect(self, request: v.Inspect) -> v.Inspected:
        kinked, idle, effect = [], {}, np.zeros(self._shared)
        for batch, part in self._batches:
            assert part.accepted is not None, "an iterate comes first"
            lanes, unused, shared = batch.inspect(part.accepted, request.kinks)
            kinked += [batch.names[lane] for lane in np.flatnonzero(lanes).tolist()]
            effect += summed([part.shared], [shared], len(effect))
            for lane in np.flatnonzero(unused.any(axis=0)).tolist():
                places = np.flatnonzero(unused[:, lane]).tolist()
                labels = map(batch.forms[lane].variables.label, places)
                idle[batch.names[lane]] = () if self._apart else tuple(islice(labels, NAMED))
        return v.Inspected(tuple(kinked), idle, np.sign(np.nan_to_num(effect)))

    def suspect(self, request: v.Suspect) -> v.Suspected:
        found, freedom, (slope, travel) = False, 0, np.zeros((2, self._shared))
        for batch, part in self._batches:
            block = part.sqp_block
            with suppress(Undefined):
                own, degrees, shared = batch.suspect(block, request.flat)
                found, freedom = found or own, freedom + degrees
                slope += summed([part.shared], [shared], len(slope))
            travel += summed([part.shared], [block.travel[batch.form.free_local :]], len(travel))
        return v.Suspected(found, freedom, slope, travel)
