"""The table of active limits and their shadow prices."""

from collections.abc import Iterator

from coopt.coordinator.result import Result
from coopt.coordinator.results.summary import kept_apart
from coopt.coordinator.results.what_if import families
from coopt.coordinator.results.wording import number
from coopt.protocol.binding import NAMED_ENTRIES
from coopt.protocol.text import listed
from coopt.report.markup import Markup, folded, long_table, note, table

_HEADS = ("what", "is", "price", "what if")
_ROWS, _FEW = 24, 3


def prices(result: Result) -> Iterator[Markup]:
    if not result.success or result.status == "analysed":
        yield note("This design is no optimum, so its limits have no prices.")
        return
    every = _rows(result, NAMED_ENTRIES)
    if len(every) > _ROWS:
        brief = _rows(result, _FEW)
        brief = brief if len(brief) <= _ROWS else _rows(result, 1)
        yield long_table(_HEADS, brief, _ROWS, numbers=[2])
        if every != brief:
            yield folded(f"Up to {NAMED_ENTRIES} entries of each", table(_HEADS, every, [2]))
    elif every:
        yield table(_HEADS, every, numbers=[2])
    yield note(
        "The weightiest first. A price is the change of the objective per unit by which the limit "
        "is raised. It holds for small moves, while the same limits bind."
        if every
        else "The result holds no limit with a price."
    )
    if apart := kept_apart(result):
        yield note(f"Started apart, and keeping their own limits to themselves: {listed(apart)}.")


def _rows(result: Result, named: int) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for family in families(result.problem, named):
        rows += [(k.subject, k.position, number(k.price, 4), k.effect) for k in family.named]
        rows += [(family.rest,)] if family.rest else []
    return rows
