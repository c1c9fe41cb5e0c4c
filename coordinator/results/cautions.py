"""What a successful verdict cannot vouch for: a result's `warnings`."""

import numpy as np

from coopt.coordinator.methods.interface import Outcome
from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.linalg.sparse import Mask
from coopt.numerics.master.steps import Ending, Iteration
from coopt.protocol import verdicts as v
from coopt.protocol.text import listed

# Scaled slopes are about 1. A mean multiplier above this marks degenerate limits.
DEGENERATE = 1e4


def cautions(
    prepared: Preparation, last: Iteration, idle: Mask, outcome: Outcome, kinks: bool
) -> list[str]:
    """Call it after the probe of the scales, in which the `idle` shared entries changed nothing."""
    found, errors = [], last.errors
    magnitude = prepared.new_termination().magnitude(last.merit.objective, errors.objective_terms)
    if errors.multipliers > DEGENERATE * magnitude * (errors.rows + errors.pairs):
        found.append(
            "some prices are huge, and mean little: the active limits leave no room, or repeat "
            "one another"
        )
    if not prepared.further:
        return found
    kinks = kinks and outcome is not Ending.NOISY and not prepared.linear
    replies = prepared.assembler.tell(v.Inspect(kinks), v.Inspected)
    if kinked := [name for reply in replies for name in reply.kinked]:
        found.append(
            f"{listed(kinked)} has a kink or a jump at this design, or wrong derivatives: the "
            "design may be no minimum, and its prices may hold on one side only. `coopt check` "
            "tests the derivatives"
        )
    unused = np.zeros_like(prepared.lower)
    unused[prepared.free] = (
        idle & (prepared.assembler.sum_shared([r.effect for r in replies]) == 0)
    )[:, 0]
    names = [
        name if np.all(entries) else f"part of {name}"
        for name, entries in prepared.by_name(unused).items()
        if np.any(entries)
    ]
    for discipline, local in sorted(pair for reply in replies for pair in reply.idle.items()):
        names.append(f"{listed(local) or 'a local variable'} of {discipline}")
    if names:
        found.append(
            f"{listed(names)} never had an effect on any output: either it has none, or it "
            "stands on a plateau and needs another start"
        )
    return found
