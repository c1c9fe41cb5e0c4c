"""The trade-off of two or three objectives: finds the front's ends, and makes a study of it."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from coopt.calls import Call
from coopt.coordinator.cases.case import Case, digest
from coopt.coordinator.cases.likeness import objective_size
from coopt.coordinator.results.wording import counted
from coopt.protocol.declarations import Floats
from coopt.protocol.errors import ProblemError
from coopt.studies.casebook import Casebook, whole_number
from coopt.studies.curve import Curve
from coopt.studies.study import COMPLETE, Study
from coopt.studies.surface import cover, thinned
from coopt.studies.tradeoff import SLACK, Goal, Point, Tradeoff

# Two optima's values are not told apart within this share of their size, by status.
_ACCURACY = {"optimal": 1e-7, "acceptable": 1e-5}


def run_pareto(call: Call, objectives: object, points: object, common: Case) -> Study:
    is_list = isinstance(objectives, Iterable) and not isinstance(objectives, str)
    names = list(objectives) if is_list and isinstance(objectives, Iterable) else []
    if not (all(isinstance(n, str) for n in names) and len(names) == len(set(names)) in (2, 3)):
        raise ProblemError(
            f"objectives takes a list of two or three different names, not {objectives!r}"
        )
    count = whole_number(points, "points", len(names))
    call.check(common.changes)
    goals = [Goal(name, call.names, common.changes) for name in names]
    call.settings.budget.study = digest([names, count])
    return _Front(call, goals, count, common).study()


class _Front:
    def __init__(self, call: Call, goals: Sequence[Goal], count: int, common: Case) -> None:
        self._goals, self._count, self._common = goals, count, common
        self._book = Casebook(call, self._so_far)
        self._tradeoff = Tradeoff(self._book, goals, common, count)
        self._points: list[Point] | None = None
        self._status, self._remark = COMPLETE, ""

    def study(self) -> Study:
        return self._book.conduct(self._work)

    def _work(self) -> None:
        tradeoff, axes = self._tradeoff, range(len(self._goals))
        if not (anchors := self._anchors()):
            return
        sizes = np.array([objective_size(anchor.result) for anchor in anchors])
        resolution = sizes * [_ACCURACY.get(anchor.result.status, 0.0) for anchor in anchors]
        if self._agree(anchors, resolution, sizes):
            return
        orders = itertools.permutations(axes)
        corners = {order: tradeoff.polished(anchors[order[0]], order[1:]) for order in orders}
        resolution = np.maximum(resolution, 10 * SLACK * tradeoff.span)
        if self._agree(list(corners.values()), resolution, tradeoff.span):
            return
        if len(axes) == 2:
            self._points = Curve(tradeoff, axes, list(corners.values()), {}).trace(self._count)
        else:
            self._points = cover(tradeoff, corners, self._count)
        if len(self._points) < self._count:
            self._remark = f"no more of the {self._count} were found"

    def _anchors(self) -> list[Point]:
        """Each objective's own optimum, or nothing if one has none."""
        anchors: list[Point] = []
        for k, goal in enumerate(self._goals):
            anchor = self._tradeoff.solve(k, {}, self._common.start)
            if anchor is None and anchors:
                anchor = self._tradeoff.solve(k, {}, anchors[0].result)
            if anchor is None:
                self._tradeoff.note_failure()
                self._status = "failed"
                self._remark = f'"{goal.name}" alone has no optimum that could be found'
                return []
            anchors.append(anchor)
        return anchors

    def _agree(self, points: Sequence[Point], resolution: Floats, sizes: Floats) -> bool:
        """Measure the front by these ends. Is one of them the best in every objective?"""
        tradeoff, values = self._tradeoff, np.array([point.values for point in points])
        tradeoff.ideal, spread = values.min(axis=0), np.ptp(values, axis=0)
        tradeoff.span = np.where(spread > resolution, spread, np.where(sizes > 0, sizes, 1.0))
        for point in points:
            if (point.values - tradeoff.ideal <= resolution).all():
                self._points = [point]
                self._remark = "the objectives do not conflict, and this design is the best in each"
                return True
        return False

    def _so_far(self) -> Study:
        tradeoff, goals = self._tradeoff, self._goals
        points = self._points or thinned(tradeoff, tradeoff.found, self._count)
        points = sorted(
            points, key=lambda p: [g.sense * v for g, v in zip(goals, p.values, strict=True)]
        )
        failures = tradeoff.failures
        limits = [*(point.limits for point in points), *(own for own, _ in failures)]
        names = [goal.name for goal in goals]
        unknown = {"values": dict.fromkeys(names), "slopes": dict.fromkeys(names[:-1])}
        of = f"{', '.join(names[:-1])} and {names[-1]}"
        message = f"{counted(len(points), 'point')} on the front of {of}"
        message += f", and {counted(len(failures), 'case')} that failed" * bool(failures)
        return Study(
            "pareto",
            [{goals[k].name: goals[k].change(at) for k, at in own.items()} for own in limits],
            [*(point.result for point in points), *(result for _, result in failures)],
            self._status,
            message + f": {self._remark}" * bool(self._remark),
            changes=dict(self._common.changes),
            objectives=[
                {
                    "name": g.name,
                    "sense": "minimise" if g.sense > 0 else "maximise",
                    "units": g.units,
                }
                for g in goals
            ],
            points=[
                *(self._described(p, len(points) > 1) for p in points),
                *[unknown] * len(failures),
            ],
        )

    def _described(self, point: Point, sloped: bool) -> dict[str, dict[str, float | None]]:
        senses = np.array([goal.sense for goal in self._goals])
        *others, last = (senses * point.prices).tolist()
        names = [goal.name for goal in self._goals]
        slopes = [-price / last + 0.0 if last and sloped else None for price in others]
        return {
            "values": dict(zip(names, (senses * point.values + 0.0).tolist(), strict=True)),
            "slopes": dict(zip(names[:-1], slopes, strict=True)),
        }
