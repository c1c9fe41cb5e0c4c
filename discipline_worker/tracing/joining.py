"""Joins traces that are equal but for their constants, which become parameters of one trace.

So closures, and Pyomo models that were built one by one, are differentiated once and batched.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from coopt.discipline_worker.discipline import layout_of
from coopt.discipline_worker.tracing.catalogue import Group, Traced
from coopt.numerics.linalg.sparse import Floats

# Fewer traces than this are differentiated one by one in less time than joining them takes.
MIN_JOINED = 4


def joined(groups: Sequence[Group]) -> list[Group]:
    names = [member.name for _, members in groups for member in members]
    if len(groups) < MIN_JOINED or len(set(names)) < len(names):
        return list(groups)
    alike: dict[Hashable, list[tuple[Group, Floats]]] = {}
    for group in groups:
        (traced, (first, *_)), layout = group, layout_of(group[1][0])
        form, constants = traced.trace.form or (id(traced), np.zeros(0))
        shapes = (tuple(s.shapes.items()) for s in (layout.model_inputs, layout.model_outputs))
        alike.setdefault((first.derivatives, form, *shapes), []).append((group, constants))
    found: list[Group] = []
    for own in alike.values():
        found += [_one(own)] if len(own) >= MIN_JOINED else [group for group, _ in own]
    return found


def _one(alike: Sequence[tuple[Group, Floats]]) -> Group:
    table = np.array([constants for _, constants in alike])
    varying = np.flatnonzero((table != table[0]).any(axis=0))
    parts: dict[str, tuple[Traced, Floats]] = {}
    for ((traced, members), _), constants in zip(alike, table[:, varying], strict=True):
        parts |= dict.fromkeys((member.name for member in members), (traced, constants))
    first, members = alike[0][0][0], [member for (_, own), _ in alike for member in own]
    trace = first.trace.with_symbols_for(varying)
    return replace(first, trace=trace, lanes=len(members), parts=parts), members
