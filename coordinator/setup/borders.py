"""Refuses a discipline whose Schur complement would be too large to send."""

from collections.abc import Sequence

from coopt.coordinator.setup.merging import Merged
from coopt.protocol import limits
from coopt.protocol.declarations import Declaration, free, limited
from coopt.protocol.errors import ProblemError


def check_borders(declarations: Sequence[Declaration], merged: Merged) -> None:
    """A discipline's Schur complement is dense, however sparse its Hessian."""
    shared = {name: int(free([q]).sum()) for name, q in merged.shared.items()}
    links = {name: int(limited([q]).sum()) for name, q in merged.links.items()}
    for own in declarations:
        count = sum(shared[q.name] for q in own.shared) + sum(links[q.name] for q in own.links)
        if count > limits.DENSE_ENTRIES:
            raise ProblemError(
                f"{own.name} has {count:,} free shared entries and link rows, and its Schur "
                f"complement is dense: the limit is {limits.DENSE_ENTRIES:,}. Make local what no "
                "other discipline reads"
            )
