"""How wide a problem's couplings are."""

from collections.abc import Sequence

from coopt.protocol.declarations import Declaration

# Couplings are wide if a discipline reads this many of their entries.
WIDE = 10


def width(declarations: Sequence[Declaration]) -> int:
    """The most coupling entries that one discipline reads."""
    produced = {name for d in declarations for name in d.produces}
    return max(
        sum(q.size for q in d.shared if q.name in produced and q.name in d.reads)
        for d in declarations
    )
