"""A worker: owns some disciplines, and answers the coordinator's requests about them."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from coopt.discipline_worker.declaring import declare
from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.discipline import Discipline, built
from coopt.discipline_worker.methods.catalogue import half_for
from coopt.discipline_worker.preparation import Preparation
from coopt.discipline_worker.recent_iterates import RecentIterates
from coopt.discipline_worker.reporting import reports
from coopt.numerics.nlp.model import Undefined
from coopt.numerics.worker.handlers import WorkerHalf
from coopt.protocol import conversation as c
from coopt.protocol.collector import collector_paused

log = logging.getLogger("coopt")


class Worker:
    """One that is started `apart` keeps all that is local to itself.

    `folder` gives each discipline's own directory, if any, and `start` the local results of an
    earlier run.
    """

    def __init__(
        self,
        disciplines: Iterable[Discipline],
        *,
        apart: bool,
        folder: Callable[[str], Path | None] = lambda name: None,
        start: Mapping[str, c.LocalResult] | None = None,
    ) -> None:
        began = time.perf_counter()
        self._disciplines = sorted(map(built, disciplines), key=lambda d: d.name)
        self.declarations = tuple(declare(discipline) for discipline in self._disciplines)
        self._apart, self._folder, self._start = apart, folder, dict(start or {})
        self._evaluators: dict[str, FunctionEvaluator] = {}  # kept, with their caches, over faults
        self._recalled: dict[str, Any] | None = None
        self._half: WorkerHalf | None = None
        self._round, self._recent = 0, RecentIterates()
        self._seconds = {"setup": time.perf_counter() - began, "method": 0.0}
        self._users_seconds_in_setup = 0.0

    def handle(self, request: object) -> object:
        began, phase = time.perf_counter(), "setup"
        self._round += 1
        try:
            match request:
                case c.Prepare():
                    return self._prepare(request)
                case c.Sweep():
                    return self._preparation.sweep(request)
                case c.Place():
                    return self._preparation.place(request)
                case c.Scale():
                    return self._scale(request)
                case c.Review():
                    phase = "method"
                    return self._review(request)
                case c.ProbeScales() | c.TryProbePoint():
                    phase = "method"
                    return self._probe_scales(request)
                case c.Collect():
                    return self._collect(request)
            assert self._half is not None, "the run has not been set up"
            phase = "method"
            reply = self._half.handle(request)
            self._recent.mark(self._round, self._half.parts)
            return reply
        finally:
            self._seconds[phase] += time.perf_counter() - began

    @property
    def results(self) -> tuple[c.LocalResult, ...]:
        return tuple(report.local for report in self._reports(None) if report.local)

    def snapshot(self) -> dict[str, Any]:
        """The last accepted iterate: exactly, and as plain local values for any other batching."""
        if self._half is None or not all(part.accepted for part in self._half.parts):
            return self._recalled or {"round": -1, "batches": [], "local": {}}
        local, batches = {}, []
        for batch, part in zip(self._preparation.batches, self._half.parts, strict=True):
            batches.append(batch.snapshot(part))
            assert part.accepted is not None
            variables = batch.model.variables(part.accepted.point)
            for lane, form in enumerate(batch.forms):
                values = form.variables.unpack(variables[:, lane])
                local[form.discipline.name] = {q.name: values[q.name] for q in form.layout.local}
        return {"round": self._round, "batches": batches, "local": local}

    def recall(self, state: dict[str, Any] | None) -> None:
        """Have the next run that is set up go on from a snapshot."""
        self._recalled = state

    def close(self) -> None:
        for evaluator in self._evaluators.values():
            evaluator.close()

    def _prepare(self, request: c.Prepare) -> c.Prepared:
        self._round, self._half, state = request.round, None, self._recalled
        earlier = {known.discipline: known for known in request.earlier or ()}
        own = dict(self._start)
        if state is not None:
            own |= {name: c.LocalResult(name, at, {}, {}) for name, at in state["local"].items()}
        if request.earlier is not None or state is not None:
            for name, local in own.items():
                earlier[name] = replace(earlier.get(name, c.Earlier(name, {}, None)), local=local)
        self._preparation = Preparation(
            self._disciplines, request, earlier, self._evaluator, self._apart
        )
        exact = state is not None and self._preparation.recall(state["batches"])
        return c.Prepared(state["round"] if state and exact else None)

    def _evaluator(self, discipline: Discipline) -> FunctionEvaluator:
        name = discipline.name
        if name not in self._evaluators:
            self._evaluators[name] = FunctionEvaluator(discipline, self._folder(name))
        return self._evaluators[name]

    def _scale(self, request: c.Scale) -> c.Scaled:
        preparation = self._preparation
        parts = preparation.parts(request)
        sizes, begun = (preparation.shared.size, preparation.links.size), preparation.request
        self._half = half_for(begun.method, parts, *sizes, begun.options)
        self._recent = RecentIterates()
        self._users_seconds_in_setup = self._users_seconds_in_setup or self._users_seconds()
        return c.Scaled()

    def _review(self, request: c.Review) -> c.Reviewed:
        assert self._half is not None, "the run has not been set up"
        drifts = [(1.0, 1.0, 1.0)]
        for batch, part in zip(self._preparation.batches, self._half.parts, strict=True):
            if part.accepted is not None:
                with suppress(Undefined), np.errstate(all="ignore"):
                    drifts.append(batch.review(part.accepted, request))
        if request.restart:
            self._half = None
        return c.Reviewed(*map(max, zip(*drifts, strict=True)))

    def _probe_scales(
        self, request: c.ProbeScales | c.TryProbePoint
    ) -> c.ScalesProbed | c.ProbePointTried:
        assert self._half is not None, "the run has not been set up"
        with np.errstate(all="ignore"):
            if isinstance(request, c.ProbeScales):
                return self._preparation.probe_scales(request, self._half.parts)
            return self._preparation.try_probe_point(request, self._half.parts)

    def _collect(self, request: c.Collect) -> c.Collected:
        if request.round is not None:
            self._recent.go_back(request.round)
        found = self._reports(request.violation)
        if self._apart:
            found = [_withheld(report) for report in found]
        users = self._users_seconds() if self._half else 0.0
        early = self._users_seconds_in_setup
        seconds = {
            "setup": self._seconds["setup"] - early,
            "user_code": users,
            "linear_algebra": max(self._seconds["method"] - (users - early), 0.0),
        }
        return c.Collected(tuple(found), seconds)

    @collector_paused()
    def _reports(self, violation: float | None) -> list[c.Report]:
        if self._half is None:
            return []
        batches, parts = self._preparation.batches, self._half.parts
        return [
            report
            for batch, part, accepted in zip(batches, parts, self._recent.last, strict=False)
            if accepted is not None
            for report in reports(batch, accepted, part.region, violation)
        ]

    def _users_seconds(self) -> float:
        batches = self._preparation.batches
        return sum(calls.seconds for batch in batches for calls in batch.evaluator.calls())


def _withheld(report: c.Report) -> c.Report:
    """Log the local names on this side, and send only that there are some."""
    for names, what in ((report.violated, "cannot be met"), (report.runaway, "ran away")):
        if names:
            log.warning("%s: %s %s", report.discipline, ", ".join(names), what)
    return replace(
        report,
        violated=report.violated and (),
        runaway=report.runaway and (),
        local=None,
    )
