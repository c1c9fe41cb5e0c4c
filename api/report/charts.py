"""A line chart in SVG, with round ticks and lines for limits."""

import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from coopt.coordinator.results.wording import number
from coopt.protocol.declarations import Floats
from coopt.report.markup import Markup, joined, tag

COLOURS = 6  # the classes c0, c1... of the style sheet
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM = 340, 62, 12, 10, 32
_POINTS = 300  # of a line: about one for each pixel
_MARKED_POINTS = 40
# Values whose range is below this fraction of their size are drawn as a constant.
_FLAT = 1e-6


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    first: float  # the pixel of `low`
    last: float

    def place(self, value: float) -> float:
        return self.first + (value - self.low) / (self.high - self.low) * (self.last - self.first)

    def ticks(self, whole: bool, most: int = 6) -> list[float]:
        rough = (self.high - self.low) / most
        power = 10.0 ** math.floor(math.log10(rough))
        step = max(next(k * power for k in (1, 2, 5, 10) if k * power >= rough), float(whole))
        first, last = math.ceil(self.low / step), math.floor(self.high / step)
        return [k * step for k in range(first, last + 1)]


def chart(
    title: str,
    x: Floats,
    lines: Floats,
    *,
    across: str = "iteration",
    limits: Sequence[float] = (),
    shaded: Sequence[float] = (),
    logarithmic: bool = False,
    height: int = 170,
) -> Markup:
    """`lines` has a row for each line. The step up to each `x` in `shaded` is shaded."""
    if logarithmic:
        lines = np.log10(np.where(lines > 0, lines, np.nan))
    lines = np.where(np.abs(lines) < 1e300, lines, np.nan)  # so that differences stay finite
    known = [*lines[np.isfinite(lines)], *limits]
    xs = Axis(x.min(), max(x.max(), x.min() + 1), _LEFT, _WIDTH - _RIGHT)
    ys = Axis(*extent(known, logarithmic), height - _BOTTOM, _TOP)
    parts = [
        *(_band(xs, ys, value) for value in shaded),
        *_scales(xs, ys, across, logarithmic),
        *(level_line("limit", xs, ys.place(level)) for level in limits),
        *(_line(xs, ys, x, line, k, len(lines)) for k, line in enumerate(lines)),
    ]
    named = {"role": "img", "aria-label": title}
    return tag("svg", "chart", parts, viewBox=f"0 0 {_WIDTH} {height}", **named)


def legend(labels: Sequence[str]) -> Markup:
    return joined(tag("span", f"key c{k % COLOURS}", label) for k, label in enumerate(labels))


def extent(values: Sequence[float], logarithmic: bool) -> tuple[float, float]:
    low, high = min(values, default=0.0), max(values, default=0.0)
    if logarithmic:
        bottom = min(math.floor(low - 0.1), math.floor(high) - 1)
        return bottom, min(high + 0.04 * (high - low + 1), sys.float_info.max_10_exp)
    if high - low <= max(_FLAT * abs(high), 1e-290):
        margin = 0.1 * abs(high) if abs(high) > 1e-280 else 1.0
    else:
        margin = 0.06 * (high - low)
    return low - margin, high + margin


def _scales(xs: Axis, ys: Axis, across: str, logarithmic: bool) -> Iterator[Markup]:
    for value in ys.ticks(whole=logarithmic):
        y, label = ys.place(value), tick(10.0**value if logarithmic else value)
        yield level_line("grid", xs, y)
        yield tag("text", "end", label, x=xs.first - 5, y=y + 3.5)
    for value in xs.ticks(whole=True):
        yield tag("text", "middle", number(value), x=xs.place(value), y=ys.first + 14)
    yield level_line("axis", xs, ys.first)
    yield tag("text", "middle", across, x=(xs.first + xs.last) / 2, y=ys.first + 28)


def tick(value: float) -> str:
    return number(value).replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def _band(xs: Axis, ys: Axis, value: float) -> Markup:
    left, right = xs.place(max(value - 1, xs.low)), xs.place(value)
    return tag("rect", "band", x=left, y=ys.last, width=right - left, height=ys.first - ys.last)


def level_line(kind: str, xs: Axis, y: float) -> Markup:
    return tag("line", kind, x1=xs.first, x2=xs.last, y1=y, y2=y)


def _line(xs: Axis, ys: Axis, x: Floats, y: Floats, index: int, count: int) -> Markup:
    kept = np.flatnonzero(np.isfinite(y))
    if len(kept) > _POINTS:  # downsample, keeping each stretch's extremes so that no spike is lost
        stretches = np.array_split(kept, _POINTS // 2)
        extremes = [at[pick(y[at])] for at in stretches for pick in (np.argmin, np.argmax)]
        kept = np.unique([kept[0], *extremes, kept[-1]])
    points = [(xs.place(x[k]), ys.place(y[k])) for k in kept]
    few = count <= COLOURS
    marked = points if few and len(points) <= _MARKED_POINTS else points[-1:]
    return tag(
        "g",
        f"c{index}" if few else "c0 faint",
        tag("polyline", "", points=" ".join(f"{a:.1f},{b:.1f}" for a, b in points)),
        (tag("circle", "", cx=a, cy=b, r=2) for a, b in marked),
    )
