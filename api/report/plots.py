"""Plots of a study's cases in SVG: a mark for each case, in a shape that tells how it ended."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from coopt.coordinator.results.wording import number
from coopt.report.charts import Axis, extent, level_line, tick
from coopt.report.markup import Markup, joined, tag

Kind = Literal["good", "unfinished", "infeasible", "failed", "baseline", "absent"]

MEANINGS: dict[Kind, str] = {
    "good": "feasible",
    "unfinished": "feasible, but not converged",
    "infeasible": "breaks a limit",
    "failed": "failed, and drawn on the axis",
    "baseline": "the baseline",
}
# Outlines about the origin, in pixels.
_SHAPES: dict[Kind, str] = {
    "good": "M-3,0a3,3 0 1,0 6,0a3,3 0 1,0 -6,0",
    "unfinished": "M-3,0a3,3 0 1,0 6,0a3,3 0 1,0 -6,0",
    "infeasible": "M-4,0L0,-4L4,0L0,4Z",
    "failed": "M-3.5,-3.5L3.5,3.5M-3.5,3.5L3.5,-3.5",
    "baseline": "M-3.5,-3.5h7v7h-7Z",
}
SMALL, LARGE = (340, 170), (520, 300)
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 16, 10, 34
_TANGENT = 17  # pixels to each side
_CHARACTER = 6.2  # the width of one in a label, in pixels
# Viridis, without its palest end.
_RAMP = np.array([[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [200, 200, 30]])


@dataclass(frozen=True)
class Dot:
    """A failed one lies on the axis. `colour` is a CSS colour, or empty for the usual one."""

    x: float
    y: float
    kind: Kind
    text: str  # shown under the pointer
    colour: str = ""
    slope: float | None = None  # of a tangent. Infinite if it is vertical


def plot(
    title: str,
    across: str,
    dots: Sequence[Dot],
    *,
    lines: Iterable[Sequence[Dot]] = (),
    labels: Sequence[str] = (),
    level: float = math.nan,
    size: tuple[int, int] = SMALL,
) -> Markup:
    """Each of the `lines` joins some dots. `labels` name x = 0, 1, ... `level` is a baseline's."""
    dots = [dot for dot in dots if _is_drawn(dot.x)]
    along = (-0.5, len(labels) - 0.5) if labels else extent([dot.x for dot in dots], False)
    dots = [
        dot for dot in dots if dot.kind in _SHAPES and (dot.kind == "failed" or _is_drawn(dot.y))
    ]
    heights = [y for y in (level, *(dot.y for dot in dots)) if _is_drawn(y)]
    xs, ys = _axes(along, extent(heights, False), size)
    whole = all(float(dot.x).is_integer() for dot in dots)
    parts = [
        *_scales(xs, ys, across, labels, whole),
        *([level_line("baseline", xs, ys.place(level))] if _is_drawn(level) else []),
        *(_line(xs, ys, line) for line in lines if len(line) > 1),
        *(_tangent(xs, ys, dot) for dot in dots if dot.slope is not None),
        *(_mark(xs, ys, dot) for dot in sorted(dots, key=lambda dot: dot.kind != "good")),
    ]
    return _svg(title, parts, size)


def histogram(title: str, across: str, good: Sequence[float], bad: Sequence[float]) -> Markup:
    """The `bad` values are stacked on the `good`."""
    values = [value for value in (*good, *bad) if _is_drawn(value)]
    low, high = extent(values, False)
    edges = np.linspace(low, high, min(max(math.isqrt(len(values)), 5), 30) + 1)
    below, above = (np.histogram(part, edges)[0] for part in (good, bad))
    xs, ys = _axes((low, high), (0, 1.05 * max((below + above).max(), 1)), SMALL)
    parts = list(_scales(xs, ys, across, (), False, counts=True))
    for kind, bottoms, tops in (("good", 0 * below, below), ("infeasible", below, below + above)):
        for k in np.flatnonzero(tops > bottoms).tolist():
            left, top = xs.place(edges[k]), ys.place(tops[k])
            width, height = xs.place(edges[k + 1]) - left - 1, ys.place(bottoms[k]) - top
            parts.append(tag("rect", f"count {kind}", x=left, y=top, width=width, height=height))
    return _svg(title, parts, SMALL)


def key(kinds: Iterable[Kind]) -> Markup:
    """What the shapes mean, unless all cases are feasible."""
    present = set(kinds)
    entries = [
        tag("span", "", tag("svg", "", _shape(kind, 6, 6), viewBox="0 0 12 12"), meaning)
        for kind, meaning in MEANINGS.items()
        if kind in present
    ]
    return tag("p", "note shapes", entries) if present - {"good", "absent"} else joined("")


def ramp(share: float) -> str:
    """A CSS colour, from dark at 0 to light at 1."""
    places = np.linspace(0, 1, len(_RAMP))
    return "#" + "".join(f"{round(np.interp(share, places, own)):02x}" for own in _RAMP.T)


def swatch(colour: str, label: str) -> Markup:
    return tag("span", "key", label, style=f"--colour:{colour}")


def _is_drawn(value: float) -> bool:
    return abs(value) < 1e300  # so that differences stay finite


def _axes(x: tuple[float, float], y: tuple[float, float], size: tuple[int, int]) -> list[Axis]:
    return [Axis(*x, _LEFT, size[0] - _RIGHT), Axis(*y, size[1] - _BOTTOM, _TOP)]


def _svg(title: str, parts: Sequence[Markup], size: tuple[int, int]) -> Markup:
    named = {"role": "img", "aria-label": title}
    return tag("svg", "chart", parts, viewBox=f"0 0 {size[0]} {size[1]}", **named)


def _scales(
    xs: Axis, ys: Axis, across: str, labels: Sequence[str], whole: bool, counts: bool = False
) -> Iterator[Markup]:
    for value in ys.ticks(counts, max(int(ys.first - ys.last) // 28, 6)):
        yield level_line("grid", xs, ys.place(value))
        yield tag("text", "end", tick(value), x=xs.first - 5, y=ys.place(value) + 3.5)
    width = xs.last - xs.first
    marks = [(float(k), label) for k, label in enumerate(labels)]
    marks = marks or [(value, tick(value)) for value in xs.ticks(whole)]
    longest = min(max((len(text) for _, text in marks), default=0), 9 if labels else 99) + 1
    marks = marks[:: max(math.ceil(len(marks) * longest * _CHARACTER / width), 1)]
    for value, text in marks:
        text = _cut(text, width / len(marks)) if labels else text
        x = xs.place(value)
        yield tag("line", "axis", x1=x, x2=x, y1=ys.first, y2=ys.first + 3)
        yield tag("text", "middle", text, x=x, y=ys.first + 15)
    yield level_line("axis", xs, ys.first)
    yield tag("text", "middle", _cut(across, width), x=xs.first + width / 2, y=ys.first + 30)


def _cut(text: str, pixels: float) -> str:
    room = max(int(pixels / _CHARACTER), 2)
    return text if len(text) <= room else text[: room - 1] + "…"


def _place(xs: Axis, ys: Axis, dot: Dot) -> tuple[float, float]:
    return xs.place(dot.x), ys.place(dot.y) if _is_drawn(dot.y) else ys.first


def _coloured(dot: Dot) -> dict[str, str]:
    return {"style": f"--colour:{dot.colour}"} if dot.colour else {}


def _line(xs: Axis, ys: Axis, line: Sequence[Dot]) -> Markup:
    places = [_place(xs, ys, dot) for dot in line if _is_drawn(dot.x) and _is_drawn(dot.y)]
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in places)
    return tag("polyline", "c0", points=points, **_coloured(line[0]))


def _tangent(xs: Axis, ys: Axis, dot: Dot) -> Markup:
    assert dot.slope is not None
    per_x, per_y = ((axis.last - axis.first) / (axis.high - axis.low) for axis in (xs, ys))
    angle, (x, y) = math.atan(dot.slope * per_y / per_x), _place(xs, ys, dot)
    run, rise = _TANGENT * math.cos(angle), _TANGENT * math.sin(angle)
    return tag("line", "tangent", x1=x - run, y1=y - rise, x2=x + run, y2=y + rise)


def _mark(xs: Axis, ys: Axis, dot: Dot) -> Markup:
    value = f": {number(dot.y)}" if _is_drawn(dot.y) else ""
    hint = tag("title", "", dot.text + value)
    x, y = _place(xs, ys, dot)
    return _shape(dot.kind, x, y, hint, **_coloured(dot))


def _shape(kind: Kind, x: float, y: float, *content: Markup, **more: str) -> Markup:
    place = f"translate({x:.1f},{y:.1f})"
    return tag("path", f"c0 mark {kind}", content, d=_SHAPES[kind], transform=place, **more)
