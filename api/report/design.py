"""The design: each shared variable's path within its bounds, and the other values."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from coopt.coordinator.result import Result
from coopt.coordinator.results.summary import link_totals, local_values, shared_values
from coopt.coordinator.results.wording import amount, entry_name, number
from coopt.protocol.declarations import Floats
from coopt.report.charts import COLOURS, chart, legend
from coopt.report.markup import Markup, figure, folded, long_table, note, table, tag

_OPEN_FIGURES, _FIGURES = 12, 120
_ROWS = 8
_SEPARATE_ENTRIES = 4  # an array up to this size gets a figure for each entry
# A bound farther than this many times the path's magnitude is named but not drawn, since it would
# flatten the plot.
_FAR = 10.0


def shared(result: Result) -> Iterator[Markup]:
    if not result.shared:
        yield note("The problem has no shared variable.")
        return
    every = (drawn for name in result.shared for drawn in _figures(result, name))
    figures = list(itertools.islice(every, _FIGURES))
    yield tag("div", "figures", figures[:_OPEN_FIGURES])
    yield note("A dashed line is a bound.")
    if rest := figures[_OPEN_FIGURES:]:
        yield folded(f"{len(rest)} more figures", tag("div", "figures", rest))
        rows = [(*line, _range(result, "shared", line[0])) for line in shared_values(result)]
        yield folded("Every shared variable", table(("name", "value", "bounds"), rows))


def links(result: Result) -> Iterator[Markup]:
    if rows := [(*line, _range(result, "links", line[0])) for line in link_totals(result)]:
        yield long_table(("link", "total", "limits"), rows, _ROWS)


def local(result: Result) -> Iterator[Markup]:
    if rows := list(local_values(result)):
        yield long_table(("name", "value"), rows, _ROWS)


def _figures(result: Result, name: str) -> Iterator[Markup]:
    value, declared = result.shared[name], result.problem.get("shared", {}).get(name, {})
    shape, units, final = np.shape(value), declared.get("units"), np.ravel(value)
    lower, upper = _limits(declared, len(final))
    rows = [row for row in result.history if name in row.get("shared", ())]
    x = np.array([row["iteration"] for row in rows], dtype=np.float64)
    paths = np.array([np.ravel(row["shared"][name]) for row in rows], dtype=np.float64).T
    if rows and len(final) <= _SEPARATE_ENTRIES:
        for k, path in enumerate(paths):
            title, bounds = entry_name(name, shape, k), (lower[k : k + 1], upper[k : k + 1])
            drawn = chart(title, x, path[None], limits=_near(path, *bounds), height=140)
            yield figure(f"{title} = {amount(final[k], units)}", _between(*bounds), drawn)
        return
    title, remark = f"{name} = {amount(value, units, 4)}", _between(lower, upper)
    if not rows and len(final) == 1:
        yield figure(title, f"{remark}; its path is not kept")
        return
    across = "iteration"
    if not rows:
        x, paths, across = np.arange(len(final), dtype=np.float64), final[:, None], "entry"
    limits, room = _near(paths, lower, upper), upper - lower
    if np.isfinite(room).all() and room.any() and (np.ptp(lower) or np.ptp(upper)):
        paths = (paths - lower[:, None]) / np.where(room > 0, room, np.nan)[:, None]
        limits, remark = [0.0, 1.0], "each entry as a share of its own range"
    drawn = chart(name, x, paths if rows else paths.T, across=across, limits=limits, height=140)
    keyed = len(final) if rows and len(final) <= COLOURS else 0
    yield figure(title, remark, drawn, legend([entry_name("", shape, k) for k in range(keyed)]))


def _limits(declared: dict[str, Any], size: int) -> tuple[Floats, Floats]:
    def side(key: str, absent: float) -> Floats:
        values = np.array(declared.get(key), dtype=np.float64).ravel()
        return np.broadcast_to(np.where(np.isnan(values), absent, values), size)

    return side("lower", -np.inf), side("upper", np.inf)


def _near(paths: Floats, lower: Floats, upper: Floats) -> list[float]:
    """The bounds that all entries have in common, and that fit into the figure."""
    reach = _FAR * np.abs(paths).max()
    return [
        float(bound[0])
        for bound in (lower, upper)
        if (bound == bound[0]).all() and np.abs(paths - bound[0]).min() <= reach
    ]


def _range(result: Result, kind: str, name: str) -> str:
    declared = result.problem.get(kind, {}).get(name, {})
    return _between(*_limits(declared, int(np.prod(declared.get("shape", ())))))


def _between(lower: Floats, upper: Floats) -> str:
    if (lower != lower[0]).any() or (upper != upper[0]).any():
        return "bounds differ by entry"
    low, high = number(lower[0]), number(upper[0])
    if lower[0] == upper[0]:
        return f"held at {low}"
    if np.isfinite(lower[0]):
        return f"between {low} and {high}" if np.isfinite(upper[0]) else f"at least {low}"
    return f"at most {high}" if np.isfinite(upper[0]) else "no bounds"
