"""A worker: owns some disciplines, and answers the coordinator's requests about them."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from coopt.discipline_worker.approximations import Approximations
from coopt.discipline_worker.case import CaseInHand
from coopt.discipline_worker.checkpoint import WorkerCheckpoint, WorkerState
from coopt.discipline_worker.declaring import declare
from coopt.discipline_worker.discipline import TRACED, Discipline, built
from coopt.discipline_worker.evaluators import Evaluators
from coopt.discipline_worker.learnt import Learnt
from coopt.discipline_worker.ledger import Ledger
from coopt.discipline_worker.likeness import likened
from coopt.discipline_worker.methods.catalogue import half_for
from coopt.discipline_worker.offering import Offers
from coopt.discipline_worker.preparation import Preparation
from coopt.discipline_worker.probing import Probing
from coopt.discipline_worker.recent_iterates import RecentIterates
from coopt.discipline_worker.reporting import Design, reports
from coopt.discipline_worker.sensitivity.fixed import as_declared, price_fixed
from coopt.discipline_worker.sensitivity.optimum import REQUESTS, Optimum
from coopt.discipline_worker.standing_in import StandingIn, refine_some
from coopt.discipline_worker.violations import violations
from coopt.numerics.nlp.model import Undefined
from coopt.numerics.nlp.stand_in_messages import DropStandIns, FitStandIns, ListCosts, RefineSome
from coopt.numerics.worker.handlers import WorkerHalf
from coopt.numerics.worker.newton import NewtonBlock
from coopt.protocol import analysis as a
from coopt.protocol import cases
from coopt.protocol import conversation as c
from coopt.protocol import elimination as e
from coopt.protocol import verdicts as v
from coopt.protocol.borders import check_borders
from coopt.protocol.checkpoints import sealed, unsealed
from coopt.protocol.choices import ListChoices, Locate, Settle
from coopt.protocol.collector import collector_paused
from coopt.protocol.counts import Amounts, calls_in
from coopt.protocol.likeness import Liken
from coopt.protocol.sensitivity import CollectOptimum
from coopt.protocol.text import listed

if TYPE_CHECKING:  # a plain solve has no use for them, and starts sooner without
    from coopt.discipline_worker.analysing import Analysis
    from coopt.discipline_worker.eliminating import Elimination

log = logging.getLogger("coopt")


class Worker:
    """One that is started `apart` keeps all that is local to itself.

    `folder` gives each discipline's own directory, if any, and `start` the local results of an
    earlier run. `designs` is the directory for those that it is asked to keep. One that is
    `apart` takes part in a solve with the couplings eliminated only if it `eliminates`.
    """

    def __init__(
        self,
        disciplines: Iterable[Discipline],
        *,
        apart: bool,
        folder: Callable[[str], Path | None] = lambda name: None,
        start: Mapping[str, c.LocalResult] | None = None,
        offered: Collection[str] = (),
        designs: Path | None = None,
        eliminates: bool = False,
    ) -> None:
        self.ledger = Ledger()
        with self.ledger.timing("setup"):
            self._disciplines = sorted(map(built, disciplines), key=lambda d: d.name)
            self.declarations = tuple(declare(discipline) for discipline in self._disciplines)
            self.approximations = Approximations(self._disciplines)
        self._apart, self.offers = apart, Offers(apart, offered)
        self.case = CaseInHand(self._disciplines, self.offers, start or {}, designs)
        self.designs, self.choices = self.case.designs, self.case.choices
        self._evaluators = Evaluators(folder)
        self._reported: list[c.Report] | None = None  # by the last `Collect`
        self._recalled: WorkerCheckpoint | None = None
        self._incumbent: WorkerCheckpoint | None = None
        self._best: list[Design] = []
        self.best: tuple[c.LocalResult, ...] = ()  # the best design, if the run ended elsewhere
        self._marked: list[Design] | None = None  # in place of the last accepted iterate
        self._half: WorkerHalf | None = None
        self._standing_in: StandingIn | None = None
        self._optimum: Optimum | None = None
        self._analysis: Analysis | None = None
        self._eliminates = eliminates or not apart
        self._elimination: Elimination | None = None
        self._round, self._recent = 0, RecentIterates()

    def handle(self, request: object) -> object:
        if isinstance(request, cases.Describe | cases.Pose | cases.Keep):
            with self.ledger.timing("setup"):
                return self._of_case(request)
        if isinstance(request, ListCosts):
            return self.approximations.listed()
        if isinstance(request, Liken):
            return likened(request, self._disciplines, self.designs, self._apart)
        if isinstance(request, ListChoices | Locate | Settle):
            if isinstance(request, Settle):
                self.best = ()
            return self.choices.handle(request)
        self._round += 1
        if isinstance(request, a.REQUESTS):
            with self.ledger.timing("setup" if isinstance(request, a.Hold) else "linear_algebra"):
                return self._analyse(request)
        if isinstance(request, e.Request):
            with self.ledger.timing("linear_algebra"):
                return self._eliminate(request)
        if isinstance(request, c.Collect):
            return self._collect(request)
        if isinstance(request, (CollectOptimum, *REQUESTS)):
            with self.ledger.timing("linear_algebra"):
                reply = self._of_optimum(request)
            return reply or self._collect(c.Collect(None))
        if isinstance(request, v.CollectBest):
            return self.collect_best()
        setting_up = isinstance(request, c.Prepare | c.Sweep | c.Place | v.Examine | c.Scale)
        setting_up |= isinstance(request, cases.Rebegin)
        with self.ledger.timing("setup" if setting_up else "linear_algebra"):
            match request:
                case c.Prepare():
                    return self._prepare(request)
                case cases.Rebegin():
                    return cases.Rebegun(self._rebegin(request))
                case c.Sweep():
                    return self._preparation.sweep(request)
                case c.Place():
                    return self._preparation.place(request, self._incumbent is not None)
                case c.Scale():
                    return self._scale(request)
                case c.Review():
                    return self._review(request)
                case c.ProbeScales() | c.TryProbePoint() | v.Inspect() | v.Suspect():
                    return self._probe(request)
                case v.ListViolations():
                    return self._violations(request.level)
                case RefineSome():
                    return refine_some(request, self._preparation.batches, self.half)
                case v.Examine():
                    return self._preparation.examine(request)
                case v.Nudge() | v.MoveOrigin() | v.KeepBest():
                    return self._note(request)
                case v.KeepIncumbent() | v.RecallIncumbent():
                    return self._note(request)
            assert self._half is not None, "the run has not been set up"
            if self._standing_in or isinstance(request, FitStandIns):
                return self._stand_in(request)
            reply = self._half.handle(request)
            self._recent.mark(self._round, self._half.parts)
            return reply

    @property
    def results(self) -> tuple[c.LocalResult, ...]:
        if self.choices.settled is not None:
            return self.choices.settled
        return _locals(self._last_reports(None))

    @property
    def half(self) -> WorkerHalf:
        assert self._half is not None, "the run has not been set up"
        return self._half

    def stand_at(self, designs: list[Design]) -> None:
        """Report these from now on, wherever the method has gone since."""
        self._marked = designs

    def keep_best(self, designs: Sequence[Design]) -> None:
        self._best = [design.kept() for design in designs]

    def collect_best(self) -> c.Collected:
        reported = self._reports(self._best, None)
        self.best = _locals(reported)
        return self._collected(reported)

    def snapshot(self) -> WorkerCheckpoint:
        """The last accepted iterate: exactly, and as plain local values for any other batching."""
        if self._elimination and self._elimination.local:
            return WorkerCheckpoint(self._round, dict(self._elimination.local), None)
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

    def unpose(self, new_run: bool) -> None:
        """Go back to the disciplines as they were declared."""
        self.case.unpose()
        self._reported = self._analysis = self._elimination = None
        if new_run:
            self._evaluators.begin_run()

    def close(self) -> None:
        self._evaluators.close()
        self.approximations.close()

    def _of_case(self, request: cases.Describe | cases.Pose | cases.Keep) -> object:
        if isinstance(request, cases.Describe):
            return self.offers.described(self._disciplines)
        if isinstance(request, cases.Pose):
            self.case.pose(request)
            return cases.Posed()
        own = self.results if self._reported is None else _locals(self._reported)
        self.designs.keep(request.id, own)
        pairs = zip(self._preparation.batches, self._half.parts, strict=True) if self._half else ()
        learnt = {
            b.names[0]: Learnt.of(b.model, p.sqp.snapshot().estimate) for b, p in pairs if p.sqp
        }
        self.designs.keep_learnt(request.id, learnt)
        self._evaluators.design = request.id
        if request.best:
            if earlier := self.designs.get(request.best):  # of the run before it was resumed
                self.best = tuple(earlier.values())
            elif self.best:
                self.designs.keep(request.best, self.best)
        return cases.Posed()

    def _prepare(self, request: c.Prepare) -> c.Prepared:
        self._round, self._half, state = request.round, None, self._recalled
        self._elimination = None
        if request.method == "schur":
            pairs = zip(self.declarations, self._disciplines, strict=True)
            dense = [own for own, d in pairs if not (self._eliminates and _may_be_sparse(d))]
            check_borders(dense, request.shared, request.links)
        self._incumbent, self.best, self._reported, self._marked = None, (), None, None
        (request, earlier), starts = self.case.to_solve(request, state), self.case.starts
        # Any other run may have failed, and have taken what it met there for noise.
        self._evaluators.warm = self._evaluators.last_design in starts
        self._preparation = Preparation(
            self.case.disciplines, request, earlier, self._evaluators, self._apart
        )
        self.ledger.follow([batch.evaluator for batch in self._preparation.batches])
        learnt = self.designs.learnt.get(next(iter(starts), ""), {})
        for batch in self._preparation.batches if state is None else ():
            batch.learnt = learnt.get(batch.names[0])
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

    def _hold(self, request: a.Hold) -> a.Holding:
        """An analysis resumes by taking its path again, so no checkpoint is recalled."""
        from coopt.discipline_worker.analysing import Analysis

        self._half = self._recalled = self._incumbent = self._reported = self._marked = None
        disciplines, earlier = self.case.to_analyse(request.problem)
        self._analysis = Analysis(disciplines, request, earlier, self.offers)
        self.best, self._evaluators.warm = (), False
        self.ledger.follow(self._analysis.equip(self._evaluators))
        return self._analysis.holding()

    def _analyse(self, request: object) -> object:
        if isinstance(request, a.Hold):
            return self._hold(request)
        analysis = self._analysis
        assert analysis is not None, "no analysis has begun"
        match request:
            case a.Evaluate():
                return analysis.evaluate(request)
            case a.Balance():
                return analysis.balance()
            case a.Conclude():
                return analysis.conclude(request)
            case a.BeginTrim():
                self.case.disciplines = analysis.equations()
            case a.EndTrim():
                analysis.adopt(self.iterate())
                self._half = self._recalled = None
                self.ledger.follow(analysis.equip(self._evaluators))
        return v.Noted(self._round)

    def _eliminate(self, request: e.Request) -> object:
        from coopt.discipline_worker.eliminating import Elimination

        if isinstance(request, e.Eliminate):
            if not self._eliminates:
                return e.Disclosed(None)
            disciplines, earlier = self.case.to_eliminate(request.problem, self._recalled)
            self._half = self._incumbent = self._reported = self._marked = None
            self._elimination = Elimination(disciplines, request.problem, earlier, self.offers)
            self.best, self._evaluators.warm = (), False
            return self._elimination.disclosed()
        elimination = self._elimination
        assert elimination is not None, "the couplings have not been eliminated"
        if not elimination.is_equipped:
            self.ledger.follow(elimination.equip(self._evaluators))
        if isinstance(request, e.RunPoints):
            return elimination.run(request)
        if isinstance(request, e.Multiply):
            return elimination.multiply(request)
        reply = elimination.stand_at(request)
        if request.best:
            self.best = _locals(elimination.reports())
        return reply

    def _stand_in(self, request: object) -> object:
        if isinstance(request, FitStandIns):
            batches = self._preparation.batches
            self._standing_in = StandingIn(request, batches, self.half, self.approximations)
            return self._standing_in.fitted()
        standing_in = self._standing_in
        assert standing_in is not None
        if isinstance(request, DropStandIns):
            self._standing_in = None
        return standing_in.handle(request)

    def _rebegin(self, request: cases.Rebegin) -> bool:
        half, self._half = self._half, None
        if half is None or not all(isinstance(p.original, NewtonBlock) for p in half.parts):
            return False
        batches = self._preparation.batches
        for batch, part in zip(batches, half.parts, strict=True):
            batch.start_at_the_end(part, request.shared[part.shared])
        if not self._evaluators.repose(self.case.disciplines):
            return False
        by_name = {discipline.name: discipline for discipline in self.case.disciplines}
        for form in (form for batch in batches for form in batch.forms):
            form.discipline = by_name[form.discipline.name]
        self._round, self._half, self._recent = request.round, half, RecentIterates()
        self._incumbent, self.best, self._reported, self._marked = None, (), None, None
        return True

    def _scale(self, request: c.Scale) -> c.Scaled:
        preparation = self._preparation
        parts = preparation.parts(request)
        sizes, begun = (preparation.shared.size, preparation.links.size), preparation.request
        for part in parts:
            part.kkt.discloses = self._eliminates and begun.method == "schur"
        self._half = half_for(begun.method, parts, *sizes, begun.options)
        self._recent, self._standing_in = RecentIterates(), None
        return c.Scaled()

    def _review(self, request: c.Review) -> c.Reviewed:
        drifts = [(1.0, 1.0, 1.0)]
        for batch, part in zip(self._preparation.batches, self.half.parts, strict=True):
            if part.accepted is not None:
                with suppress(Undefined), np.errstate(all="ignore"):
                    drifts.append(batch.review(part.accepted, request))
        if request.restart:
            self._half = None
        return c.Reviewed(*map(max, zip(*drifts, strict=True)))

    def _probe(self, request: c.ProbeScales | c.TryProbePoint | v.Inspect | v.Suspect) -> object:
        batches, shared = self._preparation.batches, self._preparation.shared.size
        probing = Probing(batches, self.half.parts, shared, self._apart)
        with np.errstate(all="ignore"):
            match request:
                case c.ProbeScales():
                    return probing.probe_scales(request)
                case c.TryProbePoint():
                    return probing.try_probe_point(request)
                case v.Inspect():
                    return probing.inspect(request)
            return probing.suspect(request)

    def _of_optimum(self, request: object) -> object:
        shared, designs = self._preparation.request.shared, self.iterate()
        if isinstance(request, CollectOptimum):
            declared = as_declared(shared, request.lower, request.upper)
            for design in designs:
                price_fixed(design, declared)
            return None
        if self._optimum is None or not self._optimum.is_of(designs):
            self._optimum = Optimum(
                designs, self.half, shared, self.offers, self._evaluators.beside
            )
        return self._optimum.handle(request)

    def _note(self, request: object) -> v.Noted:
        match request:
            case v.Nudge():
                names = set(request.disciplines)
                for batch in self._preparation.batches:
                    batch.nudge(names)
            case v.MoveOrigin():
                self._preparation.move_origin(request)
            case v.KeepBest():
                self.keep_best(self.iterate())
            case v.KeepIncumbent():
                self._incumbent = self.snapshot()
            case v.RecallIncumbent():
                self.recall(self._incumbent)
        return v.Noted(self._round)

    def iterate(self) -> list[Design]:
        """Each batch's last accepted iterate."""
        if self._half is None or self._marked is not None:
            return self._marked or []
        batches = zip(self._preparation.batches, self._half.parts, self._recent.last, strict=False)
        return [Design(batch, at, part.region) for batch, part, at in batches if at is not None]

    def _violations(self, level: float) -> v.ViolationsListed:
        found = [each for design in self.iterate() for each in violations(*design, level)]
        return v.ViolationsListed(self.offers.violations(found))

    def _collect(self, request: c.Collect) -> c.Collected:
        if request.round is not None:
            self._recent.go_back(request.round)
        self._reported = self._last_reports(request.violation)
        return self._collected(self._reported)

    def _collected(self, reported: Sequence[c.Report]) -> c.Collected:
        found = {report.discipline: report for report in reported}
        counts, counted = self.ledger.counts(), []
        for name in (discipline.name for discipline in self._disciplines):
            # Before the first iterate there is nothing to report but the counts.
            report = found.get(name) or c.Report(name, {}, {}, 0.0, None, (), None, None)
            report = _with_counts(report, counts.disciplines.get(name, {}))
            counted.append(self.offers.report(report))
        return c.Collected(tuple(counted), counts.seconds)

    def _last_reports(self, violation: float | None) -> list[c.Report]:
        if self._analysis:
            return self._analysis.reports()
        if self._elimination:
            return self._elimination.reports()
        return self._reports(self.iterate(), violation)

    @collector_paused
    def _reports(self, designs: Sequence[Design], violation: float | None) -> list[c.Report]:
        with self.ledger.timing("setup"):
            return [report for design in designs for report in reports(*design, violation)]


def _with_counts(report: c.Report, amounts: Amounts) -> c.Report:
    return replace(report, evaluations=calls_in(amounts), seconds=amounts.get("seconds", 0.0))


def _may_be_sparse(discipline: Discipline) -> bool:
    return bool(discipline.jacobian) or discipline.derivatives in TRACED


def _locals(reported: Iterable[c.Report]) -> tuple[c.LocalResult, ...]:
    return tuple(report.local for report in reported if report.local)
