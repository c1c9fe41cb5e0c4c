"""The *pulls*: which way each discipline's sensitivity would move each shared variable."""

from collections.abc import Iterator

import numpy as np

from coopt.coordinator.result import Result
from coopt.coordinator.results.wording import counted, entry_name, number
from coopt.protocol.declarations import Floats
from coopt.report.markup import Content, Markup, long_table, note, tag

_OPEN_ROWS, _ROWS = 15, 500
_NAMED = 3
# Hide a pull below this fraction of the strongest on its variable, or of the objective over the
# variable's magnitude. It is only the residual that the solver's tolerance leaves.
_SLIGHT_BESIDE_OTHERS, _SLIGHT_BESIDE_OBJECTIVE = 1e-3, 1e-6


def pulls(result: Result) -> Iterator[Markup]:
    namers: dict[str, list[str]] = {name: [] for name in result.shared}
    for discipline, own in result.sensitivities.items():
        for name in own.keys() & namers.keys():
            namers[name].append(discipline)
    declared = result.problem.get("disciplines", {})
    producers = {name: d for d, own in declared.items() for name in own["produces"]}
    gained = min(abs(result.history[0]["objective"] - result.objective), 1.0)
    slight = _SLIGHT_BESIDE_OBJECTIVE * max(abs(result.objective), gained)
    entries: list[tuple[float, str, list[str], Floats]] = []
    for name, who in namers.items():
        value = result.shared[name]
        held = np.ravel(result.bound_multipliers.get(name, np.zeros_like(value)))
        slopes = np.array([*(np.ravel(result.sensitivities[d][name]) for d in who), -held])
        sizes = np.maximum(np.abs(np.ravel(value)), _start(result, name))
        stakes = np.abs(slopes).sum(axis=0) * np.where(sizes > 0, sizes, 1.0)
        parties = [
            *(f"{d}, its producer" if d == producers.get(name) else d for d in who),
            "its bound",
        ]
        for k in np.flatnonzero(stakes > slight):
            label = entry_name(name, np.shape(value), int(k))
            entries.append((stakes[k], label, parties, slopes[:, k]))
    if not entries:
        yield note("No discipline pulls any shared variable.")
        return
    entries.sort(key=lambda entry: -entry[0])
    heads = ("variable", "wants it lower", "", "wants it higher")
    rows = [_row(*entry, entries[0][0]) for entry in entries[:_ROWS]]
    yield tag("div", "pulls", long_table(heads, rows, _OPEN_ROWS, numbers=[1]))
    calm = sum(np.size(value) for value in result.shared.values()) - len(rows)
    yield note(
        "Each number is what the objective would gain on that side, per unit that the variable "
        "went its way. Each bar is that number times the variable's size. At an optimum the "
        "two sides balance."
        + (f" Not shown, with little or no pull: {counted(calm, 'entry', 'entries')}." * bool(calm))
    )


def _start(result: Result, name: str) -> Floats:
    """A variable's magnitude at the start, which serves as its size if its optimum is 0."""
    return np.abs(np.ravel(result.history[0].get("shared", {}).get(name, 0.0)))


def _row(
    stake: float, label: str, parties: list[str], slopes: Floats, most: float
) -> tuple[Content, ...]:
    whole = max(slopes[slopes > 0].sum(), -slopes[slopes < 0].sum()) * most / stake
    slight = _SLIGHT_BESIDE_OTHERS * np.abs(slopes).max()
    lower, higher = (_side(parties, sign * slopes, slight) for sign in (1, -1))
    halves = (_bar(lower, whole, "lower"), _bar(higher, whole, "higher"))
    return label, _names(lower), tag("div", "tug", halves), _names(higher)


def _side(parties: list[str], gains: Floats, slight: float) -> list[tuple[str, float]]:
    order = [k for k in np.argsort(-gains, kind="stable") if gains[k] > slight]
    named = _NAMED if len(order) == _NAMED else _NAMED - 1
    side = [(parties[k], float(gains[k])) for k in order[:named]]
    rest = order[named:]
    return [*side, (f"{len(rest):,} others", float(gains[rest].sum()))] if rest else side


def _names(side: list[tuple[str, float]]) -> Content:
    return [
        tag("div", "", name, " ", tag("small", "", f"({number(gain, 4)})")) for name, gain in side
    ]


def _bar(side: list[tuple[str, float]], whole: float, kind: str) -> Markup:
    parts = (tag("i", "", title=name, style=f"width:{gain / whole:.1%}") for name, gain in side)
    return tag("div", kind, parts)
