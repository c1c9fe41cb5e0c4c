"""Drives one solve with the couplings eliminated, and restates it in the user's own terms."""

import functools
import json
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from coopt.coordinator.cases.case import Case
from coopt.coordinator.cases.posing import Posing, posed_merge
from coopt.coordinator.checkpoint import RunCheckpoint
from coopt.coordinator.costs import Costs
from coopt.coordinator.elimination.choice import chosen_space, may_eliminate
from coopt.coordinator.elimination.design import Design
from coopt.coordinator.elimination.hosting import Host, Hosting, Statement
from coopt.coordinator.elimination.reduced import NAME, GivenUp, Reduced, Strayed
from coopt.coordinator.elimination.space import Space
from coopt.coordinator.elimination.system import System
from coopt.coordinator.network.roster import Roster
from coopt.coordinator.result import Result, is_analysis
from coopt.coordinator.results.outline import Row, by_name, followed, outline
from coopt.coordinator.results.violations import ranked
from coopt.coordinator.run import MAX_ITERATIONS, Ask, Observer, coordinate, refuse_priorities
from coopt.coordinator.settings import Settings
from coopt.coordinator.setup.preparation import SQP_TOLERANCE
from coopt.coordinator.setup.warm_start_units import restated
from coopt.numerics.nlp.assembler import BadReply
from coopt.numerics.nlp.scaling import default_start
from coopt.numerics.nlp.team import Reply
from coopt.protocol import elimination as e
from coopt.protocol.budgets import FIRST_STATUSES, BudgetSpent
from coopt.protocol.conversation import Collect, Collected
from coopt.protocol.declarations import joined
from coopt.protocol.errors import DisciplineError
from coopt.protocol.values import flat_values

logger = logging.getLogger("coopt")


def eliminated(
    team: Roster,
    settings: Settings,
    costs: Costs,
    hosting: Hosting,
    observe: Observer,
    resume: RunCheckpoint | None,
) -> Result | None:
    """As `coordinate`, but None if this form is not chosen. It raises `GivenUp` if it fails.

    It resumes as a warm start from the stored design. A run that has a solver's state stored was in
    the other form, and stays so.
    """
    declarations = [d for member in team.members for d in member]
    if (resume and resume.solver) or not may_eliminate(settings, declarations):
        return None
    refuse_priorities(declarations, settings.method)
    merged, earlier = (
        posed_merge(team, settings.posing, settings.links),
        resume.result("", "") if resume else settings.start,
    )
    earlier = earlier and restated(earlier, merged)
    try:
        if not (space := chosen_space(team, settings, merged, earlier)):
            return None
        logger.info("the couplings are eliminated, which leaves %d variables", space.free.sum())
        return _Run(team, settings, costs, space, earlier, resume).solve(hosting, observe)
    except BadReply as error:
        raise DisciplineError(str(error), error.sender) from None


def is_final(stored: Result, settings: Settings) -> bool:
    """Whether a run's `stored` result is all that a resume in this form could find."""
    solved_to = stored.problem.get("tolerance", np.inf)
    return (
        stored.success
        and stored.problem.get("couplings") == "eliminated"
        and settings.options.get("couplings", "idf") != "idf"
        and solved_to <= (settings.tolerance or SQP_TOLERANCE)
    )


class _Run:
    """It is also the team that the analyses see, so that it can count the rounds."""

    def __init__(
        self,
        team: Roster,
        settings: Settings,
        costs: Costs,
        space: Space,
        earlier: Result | None,
        resume: RunCheckpoint | None,
    ) -> None:
        self._team, self._settings, self._costs, self._resume = team, settings, costs, resume
        self._rounds = (resume.round if resume else 0) + 1
        self._bytes = resume.bytes_sent - team.bytes if resume else -costs.earlier_bytes
        # A resumed run meets the stored iterate again, and that row replaces the stored one.
        self._history: list[Row] = list(resume.rows[:-1]) if resume else []
        self._first = resume.rows[-1]["iteration"] if resume else 0
        self._is_stopped = False  # by the observer
        declarations = [d for member in space.members for d in member]
        self._outline = outline(settings.method, space.merged, declarations)
        self._outline["couplings"] = "eliminated"
        self._followed = followed(space.merged.shared.values())
        starts = []
        for named in (space.shared, space.couplings):
            known = flat_values(earlier.shared if earlier else {}, named)
            starts.append(np.where(np.isfinite(known), known, joined(named, "start")))
        design = np.concatenate([starts[0], space.local_start])
        design = default_start(design, space.lower, space.upper)
        warm = earlier is not None and not is_analysis(earlier)
        tolerance = float(settings.tolerance or SQP_TOLERANCE)
        self._outline["tolerance"] = tolerance
        self._reduced = Reduced(System(self, space, starts[1]), design, tolerance, warm)
        self._statement = Statement(space, design if earlier and not warm else None)
        self._start = None
        if earlier and warm:
            local = {NAME: self._statement.by_name(design[space.free])}
            kept = earlier.status, earlier.message, earlier.objective
            self._start = Result(
                *kept, local=local, history=earlier.history[:1], warnings=earlier.warnings
            )

    def __len__(self) -> int:
        return len(self._team)

    def ask(self, requests: Sequence[object], reply: type[Reply]) -> list[Reply]:
        self._rounds += 1
        return self._team.ask(requests, reply)

    def solve(self, hosting: Hosting, observe: Observer) -> Result:
        given = self._settings.max_iterations
        settings = replace(
            self._settings,
            options={},
            max_iterations=max((MAX_ITERATIONS if given is None else given) - self._first, 0),
            links=(),
            start=self._start,
            case=Case(),
            posing=Posing(),
        )
        self._costs.enter("solve")
        with hosting(self._statement, self._reduced) as host:
            show = functools.partial(self._show, host, observe)
            try:
                found = coordinate(host.team, settings, Costs(0.0), observe=show, behind=self._team)
            except DisciplineError as error:
                if error.discipline == NAME:
                    raise GivenUp("the start has no analysis, or no derivatives") from None
                if error.result or self._settings.case.relaxed:
                    found = error.result or Result("failed", str(error).splitlines()[0])
                    error.result = self._restated(found, self._team.salvage)
                raise
        if found.status == "failed":
            raise GivenUp(found.message)
        if found.status == "infeasible" and self._settings.options["couplings"] is None:
            raise Strayed("no feasible design was found with them eliminated")
        if self._resume and found.status in FIRST_STATUSES and not found.iterations:
            logger.warning(
                "this resume took no step: with the couplings eliminated each one pays for its "
                "start again, so raise the budget by more at a time"
            )
        signalled = found.status == "interrupted" and not self._is_stopped
        return self._restated(found, self._team.salvage if signalled else self.ask)

    def _show(
        self, host: Host, observe: Observer, row: Row, _: Callable[[], RunCheckpoint]
    ) -> bool:
        iterate = host.iterate()
        design = Design(self._reduced, self._statement, iterate.local, iterate.multipliers)
        self.ask(design.requests(None, best=False), e.Stood)
        shared = design.shared()
        row = row | {
            "iteration": self._first + row["iteration"],
            "rounds": self._rounds,
            "seconds": self._costs.seconds,
            "shared": flat_values(shared, self._followed),
        }
        self._history.append(row)
        state = self._rounds, self._bytes + self._team.bytes, 0, (*self._history,), shared
        self._is_stopped = bool(
            observe(
                by_name(row, self._outline),
                lambda: RunCheckpoint(*state, json.dumps(self._outline), None),
            )
        )
        return self._is_stopped

    def _restated(self, found: Result, ask: Ask) -> Result:
        """`found` is a result of the reduced problem."""
        if NAME not in found.local or not found.history:
            self._collect(ask)
            ending = found.status, found.message
            return self._resume.result(*ending) if self._resume else Result(*ending)
        best = found.best if found.best and found.best.status == "feasible" else None
        best = best and self._result(best, ask)
        result = self._result(found, ask)
        if found.status == "iteration_limit":
            result.message = f"stopped after {result.iterations} iterations"
        result.rounds, result.bytes = self._rounds, self._bytes + self._team.bytes
        if best and best.feasible:
            result.best = best
        elif result.feasible:
            result.best = replace(result)
        result.history = [by_name(row, self._outline) for row in self._history]
        return result

    def _result(self, found: Result, ask: Ask) -> Result:
        reduced = self._reduced
        design = Design(reduced, self._statement, found.local[NAME], found.multipliers[NAME])
        if found.success and found.objective < self._settings.case.priced_below:
            with suppress(BudgetSpent, DisciplineError):  # the optimum stands without those prices
                design.price_fixed()
        feasible = bool(found.feasible) and reduced.agrees(design.analysed)
        level = None if feasible else reduced.tolerance
        replies = ask(design.requests(level, best=found.status == "feasible"), e.Stood)
        broken = [each for reply in replies if reply for each in reply.violations]
        broken += design.violations(level) if level else ()
        reports = [report for reply in self._collect(ask) if reply for report in reply.reports]
        return Result(
            found.status,
            found.message,
            found.objective,
            iterations=self._first + found.iterations,
            feasible=feasible,
            violations=ranked(broken),
            warnings=found.warnings,
            **design.fields(reports, self._outline),
        )

    def _collect(self, ask: Ask) -> Sequence[Any]:
        replies = ask([Collect(None)] * len(self), Collected)
        self._costs.hear(self._team.members, replies)
        return replies
