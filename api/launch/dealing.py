"""How many workers a problem gets, and which disciplines each of them holds."""

import math
import statistics
from collections.abc import Hashable, Sequence

from coopt.discipline_worker.discipline import Discipline, is_deferred, layout_of
from coopt.discipline_worker.tracing.catalogue import Catalogue
from coopt.discipline_worker.tracing.sameness import code_of
from coopt.protocol.errors import DisciplineError, ProblemError

LANES = 8  # with fewer in its vectors, a kernel takes nearly as long
# A worker repays its start if it takes over this many inputs and outputs of CasADi's traces, or
# this many of their instructions.
PAYING_ENTRIES, PAYING_INSTRUCTIONS = 25_000, 200_000


def paying_workers(disciplines: Sequence[Discipline], cores: int) -> int:
    """One for each core, unless all work is known to be light. Then it may be none."""
    if not all(map(_is_batched, disciplines)):
        return cores
    most = min(cores, len(disciplines))
    count, instructions = sum(map(_entries, disciplines)) // PAYING_ENTRIES, 0
    for alike in _grouped(list(disciplines), list(map(_kind, disciplines))):
        if most == 1 or count >= most:
            break
        try:
            ((traced, _),) = Catalogue().groups(alike[:1])
        except (ProblemError, DisciplineError):  # a worker will meet it again, and report it
            return cores
        instructions += len(alike) * traced.trace.instructions
        count = max(count, instructions // PAYING_INSTRUCTIONS)
    return min(count, most) if min(count, most) > 1 else 0


def share_out(disciplines: Sequence[Discipline], count: int) -> list[list[Discipline]]:
    """Even out the work, and keep like scenarios together where they would not fill their lanes."""
    shares: list[list[Discipline]] = [[] for _ in range(min(count, len(disciplines)))]
    _deal_singly([d for d in disciplines if not _is_batched(d)], shares)
    _deal_in_batches([d for d in disciplines if _is_batched(d)], shares)
    return [share for share in shares if share]


def _deal_singly(disciplines: list[Discipline], shares: list[list[Discipline]]) -> None:
    """The dearest first, each to the worker with the least. Without costs, that is like cards.

    Those of one builder stay in a row, so that each worker gets its part of them.
    """
    usual = statistics.median([d.cost for d in disciplines if d.cost] or [1.0])
    rows = _grouped(
        disciplines, [code_of(d.function) if is_deferred(d) else d for d in disciplines]
    )
    loads = [0.0] * len(shares)
    for discipline in sorted((d for row in rows for d in row), key=lambda d: -(d.cost or usual)):
        least = loads.index(min(loads))
        shares[least].append(discipline)
        loads[least] += discipline.cost or usual


def _deal_in_batches(disciplines: list[Discipline], shares: list[list[Discipline]]) -> None:
    """Each kind goes to as many workers as it has vectors, or as its part of the work needs."""
    kinds = _grouped(disciplines, list(map(_kind, disciplines)))
    whole, loads = sum(map(_entries, disciplines)), [0] * len(shares)
    for alike in sorted(kinds, key=lambda alike: -len(alike) * _entries(alike[0])):
        size = _entries(alike[0])
        needed = max(math.ceil(len(alike) / LANES), round(len(shares) * len(alike) * size / whole))
        takers = sorted(range(len(shares)), key=lambda k: (loads[k], len(shares[k])))[:needed]
        for place, taker in enumerate(takers):
            shares[taker] += (part := alike[place :: len(takers)])
            loads[taker] += size * len(part)


def _grouped(disciplines: list[Discipline], keys: Sequence[Hashable]) -> list[list[Discipline]]:
    groups: dict[Hashable, list[Discipline]] = {}
    for key, discipline in zip(keys, disciplines, strict=True):
        groups.setdefault(key, []).append(discipline)
    return list(groups.values())


def _is_batched(discipline: Discipline) -> bool:
    """A deferred one may be, but only its worker will know."""
    return discipline.derivatives == "casadi"


def _entries(discipline: Discipline) -> int:
    layout = layout_of(discipline)
    return 1 + layout.inputs.size + layout.outputs.size


def _kind(discipline: Discipline) -> Hashable:
    layout = layout_of(discipline)
    shapes = (tuple(slots.shapes.values()) for slots in (layout.inputs, layout.outputs))
    return code_of(discipline.function), *shapes
