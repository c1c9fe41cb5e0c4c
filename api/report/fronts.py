"""The figures of a trade-off: the front with its slopes, and the design along it."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from coopt.coordinator.result import Result
from coopt.coordinator.results.wording import number
from coopt.protocol.declarations import Floats
from coopt.report import cases
from coopt.report.cases import Response, caption, kind_of
from coopt.report.markup import Markup, figure, note, tag
from coopt.report.plots import LARGE, Dot, key, plot, ramp, swatch
from coopt.studies.study import Study
from coopt.studies.table import front_columns


def sections(study: Study, baseline: Result | None) -> dict[str, Iterable[Markup]]:
    front = _Front(study, baseline)
    others = cases.responses(study.results, front.goals)
    others = [own for own in others if own.name not in {goal.name for goal in front.goals}]
    return {
        "The front": front.of_two() if len(front.goals) == 2 else front.of_three(),
        "The design along the front": front.design(others),
        "Points": cases.case_table(study, front_columns(study), others),
    }


class _Front:
    def __init__(self, study: Study, baseline: Result | None) -> None:
        self._study, self._kinds = study, [kind_of(result) for result in study.results]
        self.goals = [
            Response(own["name"], own["units"], self._column("values", own["name"]))
            for own in study.objectives
        ]
        self._senses = {own["name"]: own["sense"] for own in study.objectives}
        self._today = {goal.name: _total(baseline, goal.name) for goal in self.goals}
        self._today_breaks = baseline is not None and baseline.feasible is False

    def of_two(self) -> Iterator[Markup]:
        first, last = self.goals
        dots = self._dots(first, last, slopes=True)
        title = f"{last.title} against {first.title}"
        drawn = plot(title, first.title, dots, size=LARGE)
        slopes = Response(f"slope of {last.name}", None, self._column("slopes", first.name))
        own = [dot for dot in self._dots(first, slopes) if math.isfinite(dot.y)]
        per = f"per {first.units or 'unit'} of {first.name}"
        remark = f"the change of {last.title} {per}"
        yield tag(
            "div",
            "figures large",
            figure(title, self._aims(), drawn),
            figure("Slope", remark, plot("Slope", first.title, own, size=LARGE)),
        )
        yield from self._keys("The stroke through a point is the front's slope there.")

    def of_three(self) -> Iterator[Markup]:
        drawn = []
        for across, up in itertools.combinations(self.goals, 2):
            (third,) = (goal for goal in self.goals if goal not in (across, up))
            dots = self._dots(across, up, slopes=up is self.goals[-1], coloured=third)
            title = f"{up.title} against {across.title}"
            shown = plot(title, across.title, dots, size=(340, 260))
            drawn.append(figure(title, _scale(third), shown))
        yield tag("div", "figures", drawn)
        yield from self._keys(
            f"The aims: {self._aims()}. The stroke through a point is the slope of "
            f"{self.goals[-1].name} there, while the objective in colour is held."
        )

    def design(self, responses: Sequence[Response]) -> Iterator[Markup]:
        first, second = self.goals[0], self.goals[1] if len(self.goals) > 2 else None

        def draw(own: Response) -> Markup:
            dots = [
                dot for dot in self._dots(first, own, coloured=second) if dot.kind != "baseline"
            ]
            return figure(own.title, "", plot(own.title, first.title, dots))

        if second and responses:
            yield tag("p", "note keys", _scale(second))
        yield from cases.figures(responses, draw)

    def _column(self, part: str, name: str) -> Floats:
        return np.array([point[part][name] for point in self._study.points], dtype=np.float64)

    def _aims(self) -> str:
        return ", ".join(f"{sense} {name}" for name, sense in self._senses.items())

    def _dots(
        self, across: Response, up: Response, slopes: bool = False, coloured: Response | None = None
    ) -> list[Dot]:
        dots, shares = [], _shares(coloured.values) if coloured else None
        tangents = self._column("slopes", across.name) if slopes else None
        for row, (result, kind) in enumerate(zip(self._study.results, self._kinds, strict=True)):
            colour = "" if shares is None else ramp(shares[row])
            slope = None
            if tangents is not None and kind == "good" and self._kinds.count("good") > 1:
                slope = math.inf if math.isnan(tangents[row]) else float(tangents[row])
            text = caption(row, result)
            dots.append(Dot(across.values[row], up.values[row], kind, text, colour, slope))
        x, y = self._today[across.name], self._today.get(up.name, math.nan)
        return dots + [Dot(x, y, "baseline", "the baseline")] * math.isfinite(x + y)

    def _keys(self, text: str) -> Iterator[Markup]:
        yield note(text + " The baseline breaks a limit." * self._today_breaks)
        placed = np.isfinite(self.goals[0].values)
        kinds = list(itertools.compress(self._kinds, placed))
        yield key([*kinds, "baseline"] if math.isfinite(sum(self._today.values())) else kinds)


def _shares(values: Floats) -> Floats:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return np.asarray(np.nan_to_num((values - low) / (high - low if high > low else 1.0)))


def _scale(goal: Response) -> Markup:
    low, high = np.fmin.reduce(goal.values), np.fmax.reduce(goal.values)
    values = np.linspace(low, high, 3)
    values[np.abs(values) < 1e-6 * (high - low)] = 0.0
    keys = (swatch(ramp(k / 2), number(value, 4)) for k, value in enumerate(values))
    return tag("span", "", f"{goal.title}: ", keys)


def _total(result: Result | None, name: str) -> float:
    """An objective's sum over disciplines, as a front counts it. NaN if a term is not known."""
    terms = []
    for who, own in result.problem.get("disciplines", {}).items() if result else ():
        assert result is not None
        if "objectives" not in own:  # a worker started apart may have a term too
            return math.nan
        value = result.outputs.get(who, {}).get(name, math.nan)
        terms += [abs(t["weight"]) * np.sum(value) for t in own["objectives"] if t["name"] == name]
    return float(sum(terms)) if terms else math.nan
