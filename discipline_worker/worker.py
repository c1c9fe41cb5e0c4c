"""A worker: owns some disciplines, and answers the coordinator's requests about them."""

import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from coopt.discipline_worker.checkpoint import WorkerCheckpoint, WorkerState
from coopt.discipline_worker.declaring import declare
from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.discipline import Discipline, built
from coopt.discipline_worker.ledger import Ledger
from coopt.discipline_worker.methods.catalogue import half_for
from coopt.discipline_worker.preparation import Preparation
from coopt.discipline_worker.recent_iterates import RecentIterates
from coopt.discipline_worker.reporting import reports
from coopt.numerics.nlp.model import Undefined
from coopt.numerics.worker.handlers import WorkerHalf
from coopt.protocol import conversation as c
from coopt.protocol.checkpoints import sealed, unsealed
from coopt.protocol.collector import collector_paused
from coopt.protocol.counts import KINDS, Amounts
from coopt.protocol.text import listed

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
        self.ledger = Ledger()
        with self.ledger.timing("setup"):
            self._disciplines = sorted(map(built, disciplines), key=lambda d: d.name)
            self.declarations = tuple(declare(discipline) for discipline in self._disciplines)
        self._apart, self._folder, self._start = apart, folder, dict(start or {})
        self._evaluators: dict[str, FunctionEvaluator] = {}  # kept, with their caches, over faults
        self._recalled: WorkerCheckpoint | None = None
        self._half: WorkerHalf | None = None
        self._round, self._recent = 0, RecentIterates()

    def handle(self, request: object) -> object:
        self._round += 1
        if isinstance(request, c.Collect):
            return self._collect(request)
        setting_up = isinstance(request, c.Prepare | c.Sweep | c.Place | c.Scale)
        with self.ledger.timing("setup" if setting_up else "linear_algebra"):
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
                    return self._review(request)
                case c.ProbeScales() | c.TryProbePoint():
                    return self._probe_scales(request)
            assert self._half is not None, "the run has not been set up"
            reply = self._half.handle(request)
            self._recent.mark(self._round, self._half.parts)
            return reply

    @property
    def results(self) -> tuple[c.LocalResult, ...]:
        return tuple(report.local for report in self._reports(None) if report.local)

    def snapshot(self) -> WorkerCheckpoint:
        """The last accepted iterate: exactly, and as plain local values for any other batching."""
        if self._half is None or not all(part.accepted for part in self._half.parts):
            return self._recalled or WorkerCheckpoint(-1, {}, None)
        local, batches = {}, []
        for batch, part in zip(self._preparation.batches, self._half.parts, strict=True):
            batches.append(batch.snapshot(part))
            assert part.accepted is not None
            variables = batch.model.variables(part.accepted.point)
            for lane, form in enumerate(batch.forms):
                values = form.variables.unpack(variables[:, lane])
                local[form.discipline.name] = {q.name: values[q.name] for q in form.layout.local}
        return WorkerCheckpoint(self._round, local, sealed(WorkerState(tuple(batches))))

    def recall(self, state: WorkerCheckpoint | None) -> None:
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
            own |= {name: c.LocalResult(name, at, {}, {}) for name, at in state.local.items()}
        if request.earlier is not None or state is not None:
            for name, local in own.items():
                earlier[name] = replace(earlier.get(name, c.Earlier(name, {}, None)), local=local)
        self._preparation = Preparation(
            self._disciplines, request, earlier, self._evaluator, self._apart
        )
        self.ledger.follow([batch.evaluator for batch in self._preparation.batches])
        if state is None or state.solver is None:
            return c.Prepared(None)
        if (solver := unsealed(WorkerState, state.solver)) is None:
            log.warning(
                "%s: another release stored the solver's state, so this is a warm start from the "
                "stored design",
                listed(d.name for d in self._disciplines),
            )
        return c.Prepared(
            state.round if solver and self._preparation.recall(solver.batches) else None
        )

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
        with self.ledger.timing("setup"):
            found = {report.discipline: report for report in self._reports(request.violation)}
        counts, counted = self.ledger.counts(), []
        for name in (discipline.name for discipline in self._disciplines):
            # Before the first iterate there is nothing to report but the counts.
            report = found.get(name) or c.Report(name, {}, {}, 0.0, None, (), None, None)
            report = _with_counts(report, counts.disciplines.get(name, {}))
            counted.append(_withheld(report) if self._apart else report)
        return c.Collected(tuple(counted), counts.seconds)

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


def _with_counts(report: c.Report, amounts: Amounts) -> c.Report:
    evaluations = {kind: int(amounts.get(kind, 0)) for kind in KINDS}
    return replace(report, evaluations=evaluations, seconds=amounts.get("seconds", 0.0))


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
