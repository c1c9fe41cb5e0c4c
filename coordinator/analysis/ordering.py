"""Who waits for whom: the cycles among the disciplines, and the order within each."""

import heapq
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from coopt.protocol.declarations import Declaration

Producers = Mapping[str, Declaration]  # by coupling


def components(
    declarations: Sequence[Declaration], producers: Producers
) -> list[list[Declaration]]:
    """The strongly connected ones. A discipline in no cycle is a component of its own."""
    ordered = sorted(declarations, key=lambda d: d.name)
    number = {d.name: k for k, d in enumerate(ordered)}
    edges = [
        (k, number[producers[name].name])
        for k, d in enumerate(ordered)
        for name in d.reads
        if name in producers
    ]
    places = np.array(edges, np.int32).reshape(-1, 2).T
    graph = coo_array((np.ones(len(edges)), (places[0], places[1])), (len(number), len(number)))
    found: dict[int, list[Declaration]] = {}
    labels = connected_components(graph, connection="strong")[1]
    for declaration, label in zip(ordered, labels.tolist(), strict=True):
        found.setdefault(label, []).append(declaration)
    return list(found.values())


def stages(component: Sequence[Declaration], unstarted: Collection[str]) -> list[list[str]]:
    """A Gauss-Seidel sweep, in stages whose disciplines can run side by side.

    Next comes the discipline that lacks the fewest `unstarted` couplings, which have no start, and
    then the fewest of any kind. Where the cycle is entered, only the first counts.
    """
    maker = {name: d.name for d in component for name in d.produces}
    lacking = {d.name: {name for name in d.reads if name in maker} for d in component}
    by_name, readers = {d.name: d for d in component}, _readers(component)

    def rank(who: str) -> tuple[int, int, str]:
        return sum(name in unstarted for name in lacking[who]), len(lacking[who]), who

    ranks = {who: rank(who) for who in lacking}
    first = min(lacking, key=lambda who: (ranks[who][0], who))
    queue = sorted([(-1, 0, first), *ranks.values()])
    depth: dict[str, int] = {}
    while queue:
        if (who := heapq.heappop(queue)[2]) in depth:
            continue
        sources = (maker[name] for name in by_name[who].reads if name in maker)
        depth[who] = 1 + max((depth.get(source, -1) for source in sources), default=-1)
        for name in by_name[who].produces:
            for reader in readers.get(name, ()):
                guesses, count, _ = ranks[reader]
                ranks[reader] = guesses - (name in unstarted), count - 1, reader
                heapq.heappush(queue, ranks[reader])
    found: list[list[str]] = [[] for _ in range(1 + max(depth.values()))]
    for who, number in depth.items():
        found[number].append(who)
    return found


def reached(
    declarations: Sequence[Declaration], shared: Iterable[str], disciplines: Iterable[str]
) -> set[str]:
    """These `disciplines`, those that read the `shared` variables, and all that depend on them."""
    by_name, readers = {d.name: d for d in declarations}, _readers(declarations)
    waiting = [*disciplines, *(who for name in shared for who in readers.get(name, ()))]
    found: set[str] = set()
    while waiting:
        if (who := waiting.pop()) not in found:
            found.add(who)
            waiting += [other for name in by_name[who].produces for other in readers.get(name, ())]
    return found


def _readers(declarations: Sequence[Declaration]) -> dict[str, list[str]]:
    readers: dict[str, list[str]] = {}
    for declaration in declarations:
        for name in declaration.reads:
            readers.setdefault(name, []).append(declaration.name)
    return readers
