"""Finds the earlier optimum that a new one equals, in all variables, hidden ones too."""

import math
from collections.abc import Sequence

import numpy as np

from coopt.coordinator.cases.names import Names
from coopt.coordinator.network.roster import Roster
from coopt.coordinator.result import Result
from coopt.protocol.likeness import Liken, Likened, alike, typical_size


def same_as(result: Result, others: Sequence[Result], team: Roster, names: Names) -> int | None:
    """The first such among `others`. Of an old worker, only the objective shows a difference."""
    sizes = {name: typical_size(variable) for name, variable in names.merged.shared.items()}
    for k, other in enumerate(others):
        rough = "acceptable" in (result.status, other.status)
        size = {"": np.array([max(objective_size(result), objective_size(other))])}
        if not (
            alike({"": result.objective}, {"": other.objective}, size, rough)
            and alike(result.shared, other.shared, sizes, rough)
        ):
            continue
        request = Liken(result.id or "", other.id or "", rough)
        replies = [reply for reply in team.ask_knowing([request] * len(team), Likened) if reply]
        if all(reply.same for reply in replies) and all(
            alike(result.local.get(name, {}), other.local.get(name, {}), own, rough)
            for reply in replies
            for name, own in reply.sizes.items()
        ):
            return k
    return None


def objective_size(result: Result) -> float:
    """One whose least value is 0 is sized by its fall, up to 1, since the start may be far."""
    first = result.history[0].get("objective") if result.history else None
    fall = abs(first - result.objective) if first is not None and math.isfinite(first) else 0.0
    return max(abs(result.objective), min(fall, 1.0))
