"""The figures of a sweep: curves over one change, families of curves over a grid, or a sample."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coopt.coordinator.result import Result
from coopt.coordinator.results.wording import number
from coopt.report import cases
from coopt.report.cases import Response, caption, kind_of
from coopt.report.markup import Content, Markup, figure, long_table, note, table, tag
from coopt.report.plots import LARGE, SMALL, Dot, histogram, key, plot, ramp, swatch
from coopt.studies.study import Study
from coopt.studies.summary import cell
from coopt.studies.table import varied_columns

_FAMILY = 12  # the most curves in a figure
_GRID_COLUMNS, _GRID_ROWS = 12, 30
_FACTORS = 12  # of a sample, that are drawn
_PERCENTILES = (5, 50, 95)


@dataclass(frozen=True, eq=False)
class Factor:
    """A change that differs between cases. Unless all are numbers, `x` counts the `labels`."""

    name: str
    x: list[float]
    labels: list[str]

    @property
    def levels(self) -> list[float]:
        return sorted(set(self.x))

    def label(self, x: float) -> str:
        return self.labels[int(x)] if self.labels else number(x)


def sections(study: Study, baseline: Result | None) -> dict[str, Iterable[Markup]]:
    results, varied = study.results, varied_columns(study)
    factors = [f for f in itertools.starmap(_factor, varied.items()) if len(f.levels) > 1]
    objective = cases.objective_of(results)
    given = [Response(f.name.rpartition(":")[2], None, np.array(f.x)) for f in factors]
    others = cases.responses(results, [objective, *given])
    level = float(cases.objective_of([baseline]).values[0]) if baseline else math.nan
    drawn = _Sweep(results, factors or [_factor("case", list(range(len(results))))], level)
    if drawn.is_grid:
        found = {
            "Objective": drawn.objective(objective),
            "Design and outputs": drawn.curves(others),
        }
    else:
        found = {"Objective": drawn.sample(objective), "Spread": drawn.spread([objective, *others])}
    return found | {"Cases": cases.case_table(study, varied, [objective, *others])}


class _Sweep:
    """Curves run along the factor with the most numbers, one for each setting of the others."""

    def __init__(self, results: Sequence[Result], factors: Sequence[Factor], level: float) -> None:
        self._results, self._factors, self._level = results, factors, level
        self._kinds = [kind_of(result) for result in results]
        along = self._along = max(factors, key=lambda f: (not f.labels, len(f.levels)))
        self._others = [factor for factor in factors if factor is not along]
        families: dict[tuple[float, ...], list[int]] = {}
        for row in sorted(range(len(results)), key=along.x.__getitem__):
            families.setdefault(tuple(other.x[row] for other in self._others), []).append(row)
        self._families = dict(sorted(families.items()))
        settings = {(along.x[row], own) for own, rows in families.items() for row in rows}
        # A grid that was stopped early lacks some cases. A sample repeats no value.
        self.is_grid = len(factors) == 1 or (
            len(settings) > len(families) and 2 * len(settings) > len(families) * len(along.levels)
        )

    def objective(self, objective: Response) -> Iterator[Markup]:
        drawn = [self._curves(objective, LARGE, self._level)]
        if self._others and len(self._families) <= _GRID_ROWS:
            drawn += [self._grid(objective)] * (len(self._along.levels) <= _GRID_COLUMNS)
        yield tag("div", "figures large", drawn)
        yield from self._keys(self._level)

    def curves(self, responses: Sequence[Response]) -> Iterator[Markup]:
        yield from cases.figures(responses, lambda own: self._curves(own, SMALL, math.nan))

    def sample(self, objective: Response) -> Iterator[Markup]:
        def against(factor: Factor) -> Markup:
            dots = [self._dot(factor, objective, row) for row in range(len(self._results))]
            title = f"{objective.title} against {factor.name}"
            drawn = plot(title, factor.name, dots, labels=factor.labels, level=self._level)
            return figure(title, "", drawn)

        yield tag("div", "figures", map(against, self._factors[:_FACTORS]))
        yield key(self._kinds)
        if not math.isnan(self._level):
            yield note("The dashed line is the baseline.")

    def spread(self, responses: Sequence[Response]) -> Iterator[Markup]:
        answered = np.array([result.success for result in self._results])
        good = np.array(self._kinds) == "good"

        def counts(own: Response) -> Markup:
            drawn = histogram(own.title, own.title, own.values[good], own.values[answered & ~good])
            return figure(own.title, "", drawn)

        if not answered.any():
            return
        orange = " Those that break a limit are orange." * bool((answered & ~good).any())
        yield note(f"Of the {answered.sum():,} cases that have an answer.{orange}")
        yield from cases.figures(responses, counts)
        heads = ["", "mean", "standard deviation", "least", "5%", "median", "95%", "largest"]
        rows = [
            [own.title, *(number(value, 5) for value in _statistics(known))]
            for own in responses
            if (known := own.values[answered & np.isfinite(own.values)]).size > 1
        ]
        yield long_table(heads, rows, 12, range(1, len(heads)))

    def _curves(self, response: Response, size: tuple[int, int], level: float) -> Markup:
        dots: list[Dot] = []
        lines, along = [], self._along
        for colour, rows in zip(self._colours(), self._families.values(), strict=True):
            own = {row: self._dot(along, response, row, colour) for row in rows}
            dots += own.values()
            runs = itertools.groupby(rows, lambda row: self._results[row].success)
            lines += [[own[row] for row in run] for joined, run in runs if joined]
        title, lines = response.title, [] if along.labels else lines
        drawn = plot(
            title, along.name, dots, lines=lines, labels=along.labels, level=level, size=size
        )
        return figure(title, "", drawn)

    def _dot(self, factor: Factor, response: Response, row: int, colour: str = "") -> Dot:
        text = caption(row, self._results[row])
        return Dot(factor.x[row], response.values[row], self._kinds[row], text, colour)

    def _colours(self) -> list[str]:
        count = len(self._families)
        return [ramp(k / (count - 1)) for k in range(count)] if count > 1 else [""]

    def _setting(self, values: Sequence[float]) -> str:
        pairs = zip(self._others, values, strict=True)
        return ", ".join(f"{factor.name} = {factor.label(x)}" for factor, x in pairs)

    def _keys(self, level: float) -> Iterator[Markup]:
        if self._others:
            keys = list(map(swatch, self._colours(), map(self._setting, self._families)))
            few = (
                keys
                if len(keys) <= _FAMILY
                else [keys[0], "… ", keys[len(keys) // 2], "… ", keys[-1]]
            )
            yield tag("p", "note keys", few)
        yield key(self._kinds)
        if not math.isnan(level):
            yield note("The dashed line is the baseline.")

    def _grid(self, objective: Response) -> Markup:
        along, rows = self._along, []
        for setting, own in self._families.items():
            by_x = {along.x[row]: row for row in own}
            names = (factor.label(x) for factor, x in zip(self._others, setting, strict=True))
            cells = (self._cell(objective, by_x[x]) if x in by_x else "" for x in along.levels)
            rows.append([", ".join(names), *cells])
        heads = [", ".join(factor.name for factor in self._others), *map(along.label, along.levels)]
        drawn = tag("div", "cases", table(heads, rows, range(1, len(heads))))
        return figure(objective.title, f"a column for each {along.name}", drawn)

    def _cell(self, objective: Response, row: int) -> Content:
        result, value = self._results[row], number(objective.values[row], 5)
        if self._kinds[row] == "good":
            return value
        return tag("span", "trouble", f"◇ {value}" if result.success else result.status)


def _factor(name: str, values: Sequence[Any]) -> Factor:
    if all(type(value) in (int, float) and abs(value) < 1e300 for value in values):
        return Factor(name, [float(value) for value in values], [])
    places = {text: k for k, text in enumerate(dict.fromkeys(map(repr, values)))}
    labels = {repr(value): "as declared" if value is None else cell(value) for value in values}
    return Factor(name, [float(places[repr(value)]) for value in values], list(labels.values()))


def _statistics(values: Any) -> list[float]:
    middle = np.percentile(values, _PERCENTILES)
    return [values.mean(), values.std(ddof=1), values.min(), *middle, values.max()]
