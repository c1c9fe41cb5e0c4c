"""One point of a front: an objective is optimised under limits on the others.

This is the ε-constraint method (Haimes, Lasdon and Wismer, 1971). Objectives go by their number
here, and all are minimised: a maximised one is negated.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coopt.coordinator.cases.case import Case
from coopt.coordinator.cases.changes import edits_of
from coopt.coordinator.cases.names import Names, spelt
from coopt.coordinator.result import Result
from coopt.coordinator.results.wording import number
from coopt.protocol.declarations import Floats
from coopt.protocol.errors import ProblemError
from coopt.protocol.text import listed
from coopt.records import record
from coopt.studies.casebook import Casebook

# All of these are shares of an objective's range on the front.
SLACK = 1e-6  # what an optimised objective may lose while another is improved
_PROBE = 1e-3  # the gain that is asked of an objective, to see whether it costs anything
_FREE = 1e-4  # a price below this is none. At a smooth minimum a probe's is about twice its gain
_TIE = 1e-7  # values that differ by less are equal

Limits = Mapping[int, float]


class Goal:
    """An objective's name, summed over the disciplines that have it."""

    def __init__(self, name: str, names: Names, changes: Mapping[Any, Any]) -> None:
        self._terms = names.find(name, ["objective"])
        first = self._terms[0]
        if first.name != name:
            raise ProblemError(
                f'a front takes an objective by its bare name, "{first.name}", and sums it over '
                f"the disciplines. To set {spelt(name)} against the rest, rename it"
            )
        if not any(term.weight for term in self._terms):
            raise ProblemError(f'the objective "{name}" has the weight 0, and so no sense')
        self.name, self.link = name, names.objective_link(name)
        self.sense = -1.0 if first.weight < 0 else 1.0
        self.units = next((term.units for term in self._terms if term.units), None)
        self._given = [-math.inf, math.inf]  # the user's own limits on it
        for edit, _ in edits_of(name, changes[name], names)[:1] if name in changes else ():
            for k, side in enumerate((edit.lower, edit.upper)):
                if edit.role == "objective" and side is not None:
                    self._given[k] = float(side[0])

    def value(self, result: Result) -> float:
        outputs = ((result.outputs.get(str(t.discipline), {}), t.weight) for t in self._terms)
        return sum(w * float(np.sum(own.get(self.name, math.nan))) for own, w in outputs)

    def sides(self, limit: float) -> tuple[float, float]:
        lower, upper = self._given
        return (lower, min(upper, limit)) if self.sense > 0 else (max(lower, -limit), upper)

    def change(self, limit: float) -> dict[str, float]:
        """The same, as a user would give it."""
        return {"upper": limit} if self.sense > 0 else {"lower": -limit}


@record
class Point:
    """`prices` is normal to the front: 1 for the `optimised` objective, and the limits' prices."""

    result: Result
    optimised: int
    limits: Limits
    values: Floats
    prices: Floats


class Tradeoff:
    """`ideal` holds each objective's least value, and `span` its range on the front."""

    def __init__(self, book: Casebook, goals: Sequence[Goal], common: Case, points: int) -> None:
        self.goals, self._book, self._common = goals, book, common
        self.ideal, self.span = np.zeros(len(goals)), np.ones(len(goals))
        self.found: list[Point] = []  # every polished point, in the order of finding
        self.failures: list[tuple[Limits, Result]] = []
        self._failure: tuple[Limits, Result] | None = None
        self._points = points
        self._solved: dict[object, tuple[Case, Result]] = {}

    def place(self, point: Point) -> Floats:
        """With each objective from 0 to 1."""
        return (point.values - self.ideal) / self.span

    def normal(self, point: Point) -> Floats:
        """Of unit length, in those measures."""
        normal = point.prices * self.span
        return normal / np.linalg.norm(normal)

    def solve(self, optimised: int, limits: Limits, start: Any) -> Point | None:
        goals = self.goals
        key = optimised, frozenset(limits.items()), id(start)
        if key not in self._solved:
            case = replace(
                self._common,
                start=start,
                weights={goals[optimised].name: 1.0},
                objective_limits={goals[k].name: goals[k].sides(at) for k, at in limits.items()},
            )
            left = max(self._points - len(self.found) - 1, 0)
            self._solved[key] = case, self._book.run(case, self._title(optimised, limits), left)
        result = self._solved[key][1]
        values = np.array([goal.value(result) for goal in goals])
        if not (result.success and np.isfinite(values).all()):
            self._failure = limits, result
            return None
        prices = np.eye(len(goals))[optimised]
        for k in limits:
            prices[k] = max(-goals[k].sense * float(result.links[goals[k].link]["multiplier"]), 0.0)
        return Point(result, optimised, limits, values, prices)

    def note_failure(self) -> None:
        """Make a row of the last solve that failed, unless it was stopped.

        Once the front has ends, limits that cannot be met are no failure: they lie in a gap.
        """
        self._book.end_if_stopped()
        if self._failure and not (self.found and self._failure[1].status == "infeasible"):
            self.failures.append(self._failure)

    def polished(self, point: Point, order: Iterable[int] | None = None) -> Point:
        """Improve, in this order, each objective that can gain at no cost to the others.

        Only one whose limit has no price can. A probe asks a small gain of it first: that is a
        well-posed problem, while holding a smooth minimum leaves no interior. Where the gain has a
        price, the point stays, and takes the probe's slope.
        """
        first = point.optimised
        priced = {k: at for k, at in point.limits.items() if not self._is_free(point, k)}
        held = priced | {first: self._loosened(point, first)}
        for k in range(len(self.goals)) if order is None else order:
            if k in held:
                continue
            wanted = float(point.values[k] - _PROBE * self.span[k])
            possible = abs(point.values[k] - self.ideal[k]) > _PROBE * self.span[k]
            if possible and (probe := self.solve(first, priced | {k: wanted}, point.result)):
                loss = (probe.values[first] - point.values[first]) / self.span[first]
                if self._is_free(probe, k) and loss < _PROBE:
                    point = self.solve(k, dict(held), probe.result) or probe
                elif point.optimised != k:
                    prices = point.prices.copy()
                    prices[k] = probe.prices[k] * prices[first]
                    point = replace(point, prices=prices)
            held[k] = self._loosened(point, k)
        self._book.end_if_stopped()
        self.found.append(point)
        return point

    def undominated(self, points: Sequence[Point], by: Sequence[int] | None = None) -> list[Point]:
        """In the objectives `by`, or in all. Of equal points, the first."""
        if not points:
            return []
        places = np.array([self.place(point) for point in points])[:, by or slice(None)]
        covers = (places[:, None] <= places[None, :] + _TIE).all(axis=2)
        beats = covers & (~covers.T | np.triu(covers, 1))
        return [point for k, point in enumerate(points) if not beats[:, k].any()]

    def _is_free(self, point: Point, k: int) -> bool:
        return bool(point.prices[k] * self.span[k] < _FREE * self.span[point.optimised])

    def _loosened(self, point: Point, k: int) -> float:
        return float(point.values[k] + SLACK * self.span[k])

    def _title(self, optimised: int, limits: Limits) -> str:
        goal = self.goals[optimised]
        terms = [
            f"{own.name} {'<=' if own.sense > 0 else '>='} {number(own.sense * limits[k])}"
            for k, own in enumerate(self.goals)
            if k in limits
        ]
        under = f" with {listed(terms)}" * bool(terms)
        aim = "least" if goal.sense > 0 else "most"
        return f"solve {len(self._solved) + 1} ({aim} {goal.name}{under})"
