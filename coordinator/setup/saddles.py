"""The master's part of the check for saddles (numerics/nlp/saddles.py)."""

from collections import defaultdict

import numpy as np

from coopt.coordinator.setup.preparation import Preparation, Suspicion
from coopt.numerics.master.steps import Iteration
from coopt.numerics.nlp import saddles
from coopt.numerics.nlp.scale_probe import STRONG
from coopt.numerics.nlp.termination import optimality
from coopt.protocol import verdicts as v


def everything(prepared: Preparation) -> Suspicion:
    names = tuple(declaration.name for declaration in prepared.declarations)
    return Suspicion(np.ones(np.count_nonzero(prepared.free), bool), names)


def suspicion(prepared: Preparation, last: Iteration, steps: int) -> Suspicion | None:
    """None if the steps have tested every direction. It takes one round, and no evaluation."""
    assembler, errors = prepared.assembler, last.errors
    target = prepared.new_termination().target(last.merit, errors)
    flat = STRONG * max(target, 0.0 if last.restoring else optimality(errors))
    replies = assembler.tell(v.Suspect(flat), v.Suspected)
    loose = np.abs(assembler.sum_shared([reply.slope for reply in replies])) <= flat
    region = prepared.region
    holding = (np.abs(last.link_multipliers) > flat) | (region.row_lower == region.row_upper)
    freedom = sum(reply.freedom for reply in replies) + loose.sum() - holding.sum()
    if freedom <= 0 and not last.restoring:  # a vertex
        return None
    if steps == 1 < freedom:  # it has landed, and not converged
        return everything(prepared)
    travel = assembler.sum_shared([reply.travel for reply in replies]) * prepared.shares[:, None]
    shared = saddles.suspects(last.variables, travel, loose)[:, 0]
    twins = _twins(prepared)
    found = shared.any() or twins or any(reply.found for reply in replies)
    return Suspicion(shared, twins) if found else None


def _twins(prepared: Preparation) -> tuple[str, ...]:
    """Identical disciplines that share a link. Their local variables stay equal at every step."""
    alike = defaultdict(list)
    for declaration in prepared.declarations:
        if declaration.links:
            alike[tuple(sorted(declaration.fingerprint.items()))].append(declaration.name)
    return tuple(name for names in alike.values() if len(names) > 1 for name in names)
