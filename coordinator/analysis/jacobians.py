"""Gives a cycle's models true slopes, where those save runs or the runs' own have misled."""

from collections.abc import Sequence

import numpy as np

from coopt.coordinator.analysis.members import Member, Steps, Units, Wanted
from coopt.numerics.linalg.sparse import Floats

# Up to this many inputs, the runs themselves give the slopes as soon as a Jacobian would.
NARROW = 3
# The most entries of a Jacobian, which is dense.
MAX_ENTRIES = 10**6
# The most inputs of a discipline that are differenced.
MAX_DIFFERENCED = 30
# A difference's relative step is the square root of the outputs' rounding, and at least this.
STEP = 1e-6


def take_jacobians(members: Sequence[Member], leaving: Sequence[Member]) -> Steps[bool]:
    """Of the wide members that want one. One that is about to leave its point renews none there."""
    wanting = [
        m
        for m in members
        if m.wants_jacobian
        and len(m.reads) > NARROW
        and (m.latest.jacobian is None or m not in leaving)
    ]
    return bool((yield from _given(wanting)))


def renew_jacobians(members: Sequence[Member], units: Units, computed: Floats) -> Steps[bool]:
    """Of every member: its own, or else by forward differences."""
    given = yield from _given(members)
    narrow = [m for m in members if m not in given and len(m.reads) <= MAX_DIFFERENCED]
    probes = {member: _probes(member, units, computed) for member in narrow}
    slopes = {member: np.zeros((len(member.writes), len(member.reads))) for member in narrow}
    for k in range(max(map(len, probes.values()), default=0)):
        runs = {member: own[k] for member, own in probes.items() if k < len(own)}
        for member, outputs in (yield Wanted(runs)).items():
            if step := runs[member][k] - member.latest.inputs[k]:
                slopes[member][:, k] = (outputs - member.latest.outputs) / step
    if narrow:  # back to where they stood, which their workers remember
        yield Wanted({member: member.latest.inputs for member in narrow})
    for member in narrow:
        member.latest.adopt(slopes[member])
    return bool(given or narrow)


def _given(members: Sequence[Member]) -> Steps[set[Member]]:
    """Those whose workers have sent one, which they do if it takes no differences."""
    asked = [
        m
        for m in members
        if m.differentiable and len(m.reads) * max(len(m.reads), len(m.writes)) <= MAX_ENTRIES
    ]
    answers = (yield Wanted(jacobians=asked)) if asked else {}
    for member in asked:
        member.wants_jacobian, member.differentiable = False, member in answers
        if member in answers:
            member.latest.adopt(answers[member])
    return set(answers)


def _probes(member: Member, units: Units, computed: Floats) -> Floats:
    """A row of inputs for each of them, stepped towards the side with more room if need be."""
    inputs, sizes = member.latest.inputs, computed.copy()
    sizes[member.reads] = inputs if inputs.any() else computed[member.reads]
    steps = max(STEP, member.noise**0.5) * units.of_moves(sizes)[member.reads]
    backwards = member.upper - inputs < np.minimum(steps, inputs - member.lower)
    moved = inputs + np.diag(np.where(backwards, -steps, steps))
    return np.asarray(np.clip(moved, member.lower, member.upper))
