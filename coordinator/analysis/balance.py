"""The links' totals, and how far the equalities that free variables should meet are off."""

import numpy as np

from coopt.coordinator.analysis.holding import Held
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.assembler import check
from coopt.protocol import analysis as a
from coopt.protocol.breaches import magnitude
from coopt.protocol.declarations import limited
from coopt.records import record


@record
class Balance:
    """`totals` are by link, with NaN for an entry that has no limit. The rest is by equality."""

    totals: dict[str, a.Measured]
    residuals: Floats
    noise: Floats
    magnitudes: Floats


def balance(held: Held) -> Balance | None:
    """Of the latest runs. None unless every discipline has had one."""
    sums, parts = np.zeros((2, held.link_rows.size)), [np.zeros((3, 0))]
    for k, reply in enumerate(held.team.ask([a.Balance()] * len(held.team), a.Balanced)):
        if reply.links is None or reply.equalities is None:
            return None
        sender, links, own = held.sender(k), reply.links, reply.equalities
        sums[:, sender.links] += [
            check(sender, each, sender.links.shape) for each in (links.values, links.noise)
        ]
        count = sum(
            e.count for e in held.equalities if held.worker_of.get(e.discipline) == k and e.name
        )
        arrays = own.values, own.noise, reply.magnitudes
        parts.append(np.array([check(sender, each, (count,)) for each in arrays]))
    totals = {}
    for link in held.links:
        whole = np.full((2, link.size), np.nan)
        whole[:, limited([link])] = sums[:, held.link_rows.of([link])]
        totals[link.name] = a.Measured(*whole)
    for link in held.balanced_links:
        total, equal = totals[link.name], link.lower == link.upper
        arrays = total.values - link.lower, total.noise, magnitude(link, link.lower)
        parts.append(np.array(arrays)[:, equal])
    return Balance(totals, *np.hstack(parts))
