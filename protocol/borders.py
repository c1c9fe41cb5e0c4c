"""Refuses a discipline whose Schur complement would be too large to send."""

from collections.abc import Iterable

from coopt.protocol import limits
from coopt.protocol.declarations import Declaration, Quantity, free, limited
from coopt.protocol.errors import ProblemError


def check_borders(
    declarations: Iterable[Declaration], shared: Iterable[Quantity], links: Iterable[Quantity]
) -> None:
    """These disciplines' Schur complements are dense. `shared` and `links` are the merged ones."""
    entries = {q.name: int(free([q]).sum()) for q in shared}
    rows = {q.name: int(limited([q]).sum()) for q in links}
    for own in declarations:
        count = sum(entries[q.name] for q in own.shared) + sum(rows[q.name] for q in own.links)
        if count > limits.DENSE_ENTRIES:
            error = ProblemError(
                f"{own.name} has {count:,} free shared entries and link rows, and its Schur "
                f"complement is dense: the limit is {limits.DENSE_ENTRIES:,}. Make local what no "
                "other discipline reads. With the method schur, sparse derivatives lift the limit, "
                "for a worker started apart if it has --allow-elimination"
            )
            error.shareable = True
            raise error
