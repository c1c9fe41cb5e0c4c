"""How wide the disciplines' borders are, and which are too wide to send."""

from collections.abc import Sequence

from coopt.coordinator.setup.merging import Merged
from coopt.protocol import limits
from coopt.protocol.declarations import Declaration, free, limited
from coopt.protocol.errors import ProblemError

# Couplings are wide if a discipline reads this many of their entries.
WIDE = 10


def width(declarations: Sequence[Declaration]) -> int:
    """The most coupling entries that one discipline reads."""
    produced = {name for d in declarations for name in d.produces}
    return max(
        sum(q.size for q in d.shared if q.name in produced and q.name in d.reads)
        for d in declarations
    )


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
