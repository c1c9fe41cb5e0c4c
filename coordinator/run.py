"""Drives one run: consumes a method's iterations, and applies the limits."""

import copy
import functools
import json
import logging
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from coopt.coordinator.budgets.pacing import Pacing
from coopt.coordinator.cases.case import Case
from coopt.coordinator.cases.posing import posed_merge
from coopt.coordinator.checkpoint import RunCheckpoint
from coopt.coordinator.costs import Costs
from coopt.coordinator.judge import SUCCESSES, Judge
from coopt.coordinator.methods.catalogue import METHODS
from coopt.coordinator.network.roster import Roster
from coopt.coordinator.result import Result
from coopt.coordinator.results.best import Best, better
from coopt.coordinator.results.endings import CONFLICT_SHARE, describe
from coopt.coordinator.results.fields import findings
from coopt.coordinator.results.outline import Row, by_name, followed, outline
from coopt.coordinator.results.stored_best import StoredBest
from coopt.coordinator.results.summary import in_words
from coopt.coordinator.results.violations import allowed_violation, violation_fields
from coopt.coordinator.sensitivity.bounds import pricing
from coopt.coordinator.settings import Settings
from coopt.coordinator.setup.preparation import Preparation
from coopt.coordinator.setup.resolving import frame_of
from coopt.coordinator.solver_state import MasterState
from coopt.numerics.master.interior import NoAnswer
from coopt.numerics.master.steps import Ending, Iteration
from coopt.numerics.nlp.assembler import BadReply
from coopt.numerics.nlp.condensed_messages import CondenseQp
from coopt.numerics.nlp.qp import excess
from coopt.numerics.nlp.team import Reply
from coopt.numerics.nlp.termination import optimality
from coopt.protocol.budgets import BudgetSpent, StoreBest
from coopt.protocol.cases import Rebegin
from coopt.protocol.checkpoints import sealed, unsealed
from coopt.protocol.collector import collector_paused
from coopt.protocol.conversation import Collect, Collected
from coopt.protocol.declarations import Declaration, Numbering
from coopt.protocol.errors import DisciplineError, ProblemError
from coopt.protocol.sensitivity import CollectOptimum
from coopt.protocol.verdicts import CollectBest, KeepBest, ListViolations, ViolationsListed
from coopt.records import record

logger = logging.getLogger("coopt")

Observer = Callable[[Row, Callable[[], RunCheckpoint]], bool | None]
Ask = Callable[[Sequence[object], Any], Sequence[Any]]  # a reply is None if its worker is lost

MAX_ITERATIONS = 3000


@record
class Standing:
    """An optimum at which the workers still stand."""

    case: Case
    result: Result
    prepared: Preparation
    judge: Judge
    last: Iteration
    frame: tuple[object, ...] = ()  # see `frame_of`


def coordinate(
    team: Roster,
    settings: Settings,
    costs: Costs,
    *,
    observe: Observer | None = None,
    resume: RunCheckpoint | None = None,
    stand: Callable[[Standing], None] = lambda standing: None,
    previous: Standing | None = None,
    stored: StoredBest | None = None,
    behind: Roster | None = None,
) -> Result:
    """The result lacks its counts and its timing, which are gathered in `costs`.

    `observe` gets each row of the history and a way to take a checkpoint, and may stop the run.
    `resume` is such a checkpoint. If every worker recalls its own of the same iterate, the run goes
    on as if it had never stopped. Otherwise it starts anew from that design. `stand` gets the
    state at which the method ends, and `previous` is that of the team's last run. `stored` keeps
    the best design from one resume to the next. If `team` holds a reduced problem, `behind` is the
    team that runs the disciplines for it.
    """
    again = previous and not resume and previous.frame == frame_of(settings, settings.start)
    run = _Run(
        team,
        settings,
        resume,
        costs,
        previous.prepared if previous and again else None,
        stored,
        behind,
    )
    try:
        try:
            try:
                result = run.solve(judge := run.open(), observe)
            except BudgetSpent as spent:
                return run.exhausted(spent.discipline)
            if result.success and run.last:
                stand(Standing(settings.case, result, run._prepared, judge, run.last))
            return result
        except BadReply as error:
            raise DisciplineError(str(error), error.sender) from None
    except NoAnswer as error:
        return run.salvaged("failed", f"a point that the run needs cannot be evaluated: {error}")
    except KeyboardInterrupt:
        return run.salvaged("interrupted", "stopped by a signal, at the last accepted design")
    except DisciplineError as error:
        if run.last is not None or settings.case.relaxed:  # a search goes on, and counts these runs
            error.result = run.salvaged("failed", str(error).splitlines()[0])
        raise


class _Run:
    """It is also the team that the method sees, so that it can count the rounds."""

    def __init__(
        self,
        team: Roster,
        settings: Settings,
        resume: RunCheckpoint | None,
        costs: Costs,
        previous: Preparation | None,
        stored: StoredBest | None,
        behind: Roster | None,
    ) -> None:
        self._team, self._settings, self._resume, self._costs = team, settings, resume, costs
        members = settings.posing.members(team)
        self._declarations = [d for member in members for d in member]
        refuse_priorities(self._declarations, settings.method)
        merged = previous.merged if previous else posed_merge(team, settings.posing, settings.links)
        self._unprepared = functools.partial(Preparation, self, members, merged, settings)
        self._is_again = bool(previous and previous.newton and not team.not_knowing(Rebegin))
        self._prepared = previous if previous and self._is_again else self._unprepared()
        self._outline = outline(settings.method, merged, self._declarations)
        self._followed = self._prepared.entries.of(followed(self._prepared.shared))
        self._rounds = resume.round if resume else 0
        self._bytes = resume.bytes_sent - team.bytes if resume else -costs.earlier_bytes
        self._history: list[Row] = list(resume.rows) if resume else []
        self._judge: Judge | None = None
        self._best: Best | None = None
        self._stored = stored
        self._stored_best: Best | None = None
        self._pacing = Pacing(team, settings.budget, behind) if settings.budget else None
        self._is_reduced = behind is not None
        self.last: Iteration | None = None

    def __len__(self) -> int:
        return len(self._team)

    def ask(self, requests: Sequence[object], reply: type[Reply]) -> list[Reply]:
        self._rounds += 1
        return self._team.ask(requests, reply)

    def open(self) -> Judge:
        """Set the workers up, and begin the method."""
        resume, state = self._resume, None
        if resume and resume.solver is not None:
            state = unsealed(MasterState, resume.solver)
            if state is None:
                logger.warning(
                    "another release stored the solver's state, so this is a warm start from the "
                    "stored design"
                )
        earlier = resume.result("", "") if resume else self._settings.start
        self._costs.enter("setup")
        if not (earlier and self._is_again and self._prepared.run_again(self, earlier, 1)):
            self._prepared = self._unprepared() if self._is_again else self._prepared
            self._prepared.further = not self._team.not_knowing(KeepBest)
            self._prepared.assembler.condenses = not self._team.not_knowing(CondenseQp)
            self._prepared.inexact = self._is_reduced
            self._prepared.run(earlier, state, self._rounds, self._rounds + 1)
        self._costs.enter("solve")
        self._judge = Judge(self._prepared, self._settings, self._room)
        return self._judge

    def _room(self) -> int:
        """The iterations that are left."""
        given = self._settings.max_iterations
        return int((MAX_ITERATIONS if given is None else given) - self._history[-1]["iteration"])

    def solve(self, method: Judge, observe: Observer | None) -> Result:
        iterations = method.iterations()
        checkpoint = functools.partial(self._checkpoint, method)
        # A resumed run yields the stored iterate again, and that row replaces the stored one.
        number = self._history.pop()["iteration"] if self._resume else 0
        try:
            while True:
                iteration = next(iterations)
                self._best = better(self._best, number, iteration, self._prepared)
                self._history.append(self._row(number, iteration))
                self.last = iteration
                if self._pacing:
                    mark = Best(number, iteration, copy.copy(self._prepared))
                    self._best = self._pacing.at_iterate(mark, self._best)
                self._store_best(iteration)
                if observe and observe(by_name(self._history[-1], self._outline), checkpoint):
                    return self._collected("interrupted", "stopped by the callback")
                if self._room() <= 0 and not iteration.final:
                    return self._collected("iteration_limit", f"stopped after {number} iterations")
                if self._pacing and not iteration.final and (shortage := self._pacing.shortage()):
                    raise shortage
                number += 1
        except StopIteration as end:
            if isinstance(end.value, Ending):
                return self._ended(end.value, iteration)
            return self._collected(*end.value)

    def exhausted(self, discipline: str | None) -> Result:
        """End at the last accepted design, though the method may have left it, or its scales."""
        assert self._pacing is not None
        self._best = self._pacing.close(self._best)
        self._store_best(None)
        if mark := self._pacing.mark:
            self._prepared = mark.prepared
        request = Collect(None, self._history[-1]["rounds"] if self.last else None)
        replies = self.ask([request] * len(self), Collected)
        return self._result(*self._settings.budget.ending(discipline), replies, self.ask)

    def _store_best(self, checkpointed: Iteration | None) -> None:
        """Unless a checkpoint will hold it: a resumed run meets that iterate again."""
        best, stored, team = self._best, self._stored, self._team
        if not (stored and best) or best is self._stored_best or best.iteration is checkpointed:
            return
        self._stored_best = best
        if stored.result is None or best.objective < stored.result.objective:
            request = StoreBest(secrets.token_hex(8))
            if not team.not_knowing(StoreBest) and (
                result := self._best_result(best, team.ask, request)
            ):
                result.id = request.id
                stored.keep(result)

    def salvaged(self, status: str, message: str) -> Result:
        request = Collect(None, self._history[-1]["rounds"] if self.last else None)
        replies = self._team.salvage([request] * len(self), Collected)
        return self._result(status, message, replies, self._team.salvage)

    def _collected(self, status: str, message: str) -> Result:
        return self._result(status, message, self._collect(status, None), self.ask)

    def _collect(self, outcome: Ending | str, violation: float | None) -> list[Collected]:
        """An optimum is worth the runs that price its fixed variables."""
        requests: Sequence[object] = [Collect(violation)] * len(self)
        case = self._settings.case
        is_wanted = case.task == "solve" and self._history[-1]["objective"] < case.priced_below
        if outcome in SUCCESSES and is_wanted:
            requests = pricing(self._prepared, self._team.not_knowing(CollectOptimum))
        return self.ask(requests, Collected)

    @collector_paused
    def _ended(self, ending: Ending, last: Iteration) -> Result:
        prepared, level = self._prepared, CONFLICT_SHARE * last.merit.worst
        replies = self._collect(ending, level if ending is Ending.INFEASIBLE else None)
        outside = excess(last.links, prepared.region) > level
        rows = Numbering(prepared.links, prepared.limited)
        links = [link.name for link in prepared.links if outside[rows.of([link])].any()]
        reports = [report for reply in replies for report in reply.reports]
        return self._result(*describe(ending, last, prepared, reports, links), replies, self.ask)

    def _row(self, number: int, iteration: Iteration) -> Row:
        return {
            "iteration": number,
            "phase": "restoration" if iteration.restoring else "optimisation",
            "objective": iteration.merit.objective / self._prepared.objective_scale,
            "infeasibility": iteration.errors.violation,
            "optimality": optimality(iteration.errors),
            "barrier": iteration.barrier,
            "step": iteration.length,
            "rounds": self._rounds,
            "seconds": self._costs.seconds,
            **iteration.notes,
            "shared": self._prepared.unscaled(iteration.variables)[self._followed],
        }

    def _checkpoint(self, method: Judge) -> RunCheckpoint:
        assert self.last is not None
        prepared, state = self._prepared, method.snapshot()
        return RunCheckpoint(
            round=self._rounds,
            bytes_sent=self._bytes + self._team.bytes,
            earlier_rows=0,
            rows=tuple(self._history),
            shared=prepared.by_name(prepared.unscaled(self.last.variables)),
            problem=self._outline_text,
            solver=sealed(state) if state else None,
        )

    def _result(
        self, status: str, message: str, replies: Sequence[Collected | None], ask: Ask
    ) -> Result:
        self._costs.hear(self._team.members, replies)
        if self.last is None:
            result = (
                self._resume.result(status, message) if self._resume else Result(status, message)
            )
            result.best = self._stored.result if self._stored else None
            return result
        reports = [report for reply in replies if reply for report in reply.reports]
        verdict = self._feasibility(status, self.last, ask if all(replies) else None)
        result = Result(
            status,
            message,
            **verdict,
            objective=self._history[-1]["objective"],
            iterations=self._history[-1]["iteration"],
            rounds=self._rounds,
            bytes=self._bytes + self._team.bytes,
            history=[by_name(row, self._outline) for row in self._history],
            **findings(self._prepared, self.last, reports, self._outline),
        )
        if result.feasible and not (self._best and self._best.beats(result.objective)):
            result.best = replace(result, history=[])
        elif self._best and all(replies):
            result.best = self._best_result(self._best, ask, CollectBest())
        if self._stored and (earlier := self._stored.result):
            margin = Best(0, self.last, self._prepared).margin * bool(result.feasible)
            if result.best is None or earlier.objective + margin < result.best.objective:
                result.best = earlier
        result.rounds, result.bytes = self._rounds, self._bytes + self._team.bytes
        return result

    def _best_result(self, best: Best, ask: Ask, request: object) -> Result | None:
        replies = ask([request] * len(self), Collected)
        self._costs.hear(self._team.members, replies)
        if not all(replies):
            return None
        reports = [report for reply in replies if reply for report in reply.reports]
        where = "by making it feasible from" if best.projected else "at"
        return Result(
            "feasible",
            f"the best feasible design that the run met, {where} iteration {best.number}",
            objective=best.objective,
            iterations=best.number,
            feasible=True,
            violations=[],
            warnings=[],
            **findings(best.prepared, best.iteration, reports, self._outline),
        )

    def _feasibility(self, status: str, last: Iteration, ask: Ask | None) -> dict[str, Any]:
        """The fields `feasible`, `violations` and `warnings`."""
        warnings = list(self._judge.warnings) if self._judge else []
        clean = {"feasible": True, "violations": [], "warnings": warnings}
        if status == "optimal":
            return clean
        level = allowed_violation(self._prepared, last) / (2 if status == "acceptable" else 1)
        replies: Sequence[ViolationsListed | None] = [None]
        if ask and self._prepared.further:
            replies = ask([ListViolations(level)] * len(self), ViolationsListed)
        fields = violation_fields(self._prepared, last, replies, level)
        if status != "acceptable":
            return clean | fields
        # A coupling's limit is its own shared value, with which it agrees to the noise.
        shared = self._prepared.unscaled(last.variables)
        limits = [
            broken
            for broken in fields["violations"]
            if broken["name"] not in self._prepared.merged.producers
            or broken["limit"] not in shared
        ]
        for broken in limits[:1] * (last.errors.row_noise > self._prepared.tolerance):
            warnings.append(f"{in_words(broken)}: noise may explain that, or the limit is not met")
        return clean

    @functools.cached_property
    def _outline_text(self) -> str:
        return json.dumps(self._outline)


def refuse_priorities(declarations: Sequence[Declaration], method: str) -> None:
    by_priority = {priority: d.name for d in declarations for priority in d.priorities}
    if len(by_priority) > 1 and not METHODS[method].priorities:
        who = ", ".join(f"{p} in {name}" for p, name in sorted(by_priority.items()))
        raise ProblemError(
            f'the objectives have different priorities ({who}), and the method "{method}" '
            'minimises one sum: give them weights instead, or use the method "multilevel"'
        )
