"""Which limits a design breaks."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.master.steps import Iteration
from coopt.numerics.nlp.qp import excess
from coopt.numerics.nlp.termination import NOISY_ROWS
from coopt.protocol.declarations import Numbering
from coopt.protocol.verdicts import Violation, ViolationsListed


def allowed_violation(prepared: Preparation, last: Iteration) -> float:
    return max(prepared.tolerance, NOISY_ROWS * last.errors.row_noise)


def violation_fields(
    prepared: Preparation, last: Iteration, replies: Sequence[ViolationsListed | None], level: float
) -> dict[str, Any]:
    """A result's `feasible` and `violations`. None stands for a worker that could not be asked."""
    found = [
        *(v for reply in replies if reply for v in reply.violations),
        *_links(prepared, last, level),
    ]
    # The iterate's own measure also counts slacks, and copies of shared variables that disagree.
    decided = all(replies) and not prepared.has_copies
    return {
        "feasible": not found and (decided or last.errors.violation <= level),
        "violations": ranked(found),
    }


def ranked(found: Sequence[Violation]) -> list[dict[str, Any]]:
    """As a result holds them, the worst first."""
    return [
        {
            "discipline": v.discipline,
            "name": v.name,
            "entry": list(v.entry) if v.entry else None,
            "value": v.value,
            "limit": v.limit,
        }
        for v in sorted(found, key=lambda v: (-v.excess, v.discipline or ""))
    ]


def _links(prepared: Preparation, last: Iteration, level: float) -> Iterator[Violation]:
    region, rows = prepared.region, Numbering(prepared.links, prepared.limited)
    outside = (excess(last.links, region) / np.minimum(region.row_unit, 1.0))[:, 0]
    totals = last.links[:, 0] / prepared.link_scale
    for link in prepared.links:
        entries = np.flatnonzero(np.isfinite(link.lower) | np.isfinite(link.upper))
        for k, row in zip(entries, rows.of([link]), strict=True):
            if outside[row] > level:
                entry = tuple(map(int, np.unravel_index(k, link.shape))) if link.shape else ()
                limit = float(np.clip(totals[row], link.lower[k], link.upper[k]))
                yield Violation(None, link.name, entry, float(totals[row]), limit, outside[row])
