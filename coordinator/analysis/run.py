"""Drives one analysis: consumes its iterates, applies the limits, and makes its result."""

import functools
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coopt.coordinator.analysis import faults
from coopt.coordinator.analysis.balance import Balance, balance
from coopt.coordinator.analysis.holding import Held
from coopt.coordinator.analysis.search import Iterate, Search
from coopt.coordinator.cases.posing import posed_merge
from coopt.coordinator.checkpoint import RunCheckpoint
from coopt.coordinator.costs import Costs
from coopt.coordinator.network.roster import Roster
from coopt.coordinator.result import ANALYSIS, Result
from coopt.coordinator.results.fields import described
from coopt.coordinator.results.outline import Row, by_name, followed, outline
from coopt.coordinator.results.violations import ranked
from coopt.coordinator.run import MAX_ITERATIONS, Observer
from coopt.coordinator.settings import Settings
from coopt.numerics.nlp.assembler import BadReply
from coopt.numerics.nlp.team import Reply
from coopt.protocol import analysis as a
from coopt.protocol.breaches import breaches
from coopt.protocol.budgets import BudgetSpent
from coopt.protocol.conversation import Collect, Collected
from coopt.protocol.errors import DisciplineError, ProblemError
from coopt.protocol.text import listed
from coopt.protocol.verdicts import Violation


def analyse(team: Roster, settings: Settings, costs: Costs, observe: Observer | None) -> Result:
    """As `coordinate`. After a fault it begins anew and takes the same path, so that journals and
    the other workers' memories answer all that has been run."""
    if old := team.not_knowing(a.Hold):
        raise ProblemError(f"the worker of {listed(old)} is too old to analyse: upgrade its coopt")
    run = _Run(team, settings, costs)
    try:
        try:
            return run.to_an_end(observe)
        except BudgetSpent as spent:
            return run.stopped(*settings.budget.ending(spent.discipline))
        except BadReply as error:
            raise DisciplineError(str(error), error.sender) from None
    except KeyboardInterrupt:
        return run.salvaged("interrupted", "stopped by a signal")
    except DisciplineError as error:
        if run.history:
            error.result = run.salvaged("failed", str(error).splitlines()[0])
        raise


class _Run:
    """It is also the team that the analysis sees, so that it can count the rounds."""

    def __init__(self, team: Roster, settings: Settings, costs: Costs) -> None:
        self._team, self._costs, self._rounds = team, costs, 0
        given, merged = settings.max_iterations, posed_merge(team, settings.posing, settings.links)
        self._limit = MAX_ITERATIONS if given is None else given
        self._held = held = Held(self, settings.posing.members(team), merged, settings)
        self._search = Search(held)
        self._outline = outline(ANALYSIS, merged, [*held.declarations.values()])
        self._followed = held.entries.of(followed(held.shared))
        self.history: list[Row] = []

    def __len__(self) -> int:
        return len(self._team)

    def ask(self, requests: Sequence[object], reply: type[Reply]) -> list[Reply]:
        self._rounds += 1
        return self._team.ask(requests, reply)

    def to_an_end(self, observe: Observer | None) -> Result:
        held, search = self._held, self._search
        held.tell()
        self._costs.enter("solve")
        for iterate in search.iterates():
            if self._show(iterate, observe):
                return self.stopped("interrupted", "stopped by the callback")
            if len(self.history) > self._limit:
                return self.stopped("iteration_limit", f"stopped after {self._limit} iterations")
        self._show(search.iterate(search.couplings.gap), observe)
        result = self._judged()
        if result.success and held.surplus > 0:
            result.warnings = [*(result.warnings or ()), faults.one_of_many(held)]
        if result.feasible:
            result.best = replace(result, history=[])
        return result

    def salvaged(self, status: str, message: str) -> Result:
        replies = self._team.salvage([Collect(None)] * len(self), Collected)
        return self._result(status, message, replies, None)

    def stopped(self, status: str, message: str) -> Result:
        result = self._result(status, message, self._collect(), None)
        result.feasible, result.violations = False, []
        return result

    def _collect(self) -> list[Collected]:
        return self.ask([Collect(None)] * len(self), Collected)

    def _show(self, iterate: Iterate, observe: Observer | None) -> bool:
        """True if the observer stops the run."""
        row = {
            "iteration": len(self.history),
            "phase": ANALYSIS,
            "objective": float(iterate.objective),
            "infeasibility": float(iterate.error) if iterate.error < np.inf else np.nan,
            **dict.fromkeys(("optimality", "barrier", "step")),
            "rounds": self._rounds,
            "seconds": self._costs.seconds,
            "shared": iterate.values[self._followed],
        }
        self.history.append(row)
        checkpoint = functools.partial(self._checkpoint, iterate.values.copy())
        return bool(observe and observe(by_name(row, self._outline), checkpoint))

    def _checkpoint(self, values: Any) -> RunCheckpoint:
        shared, problem = self._held.by_name(values), json.dumps(self._outline)
        return RunCheckpoint(self._rounds, self._bytes, 0, (*self.history,), shared, problem, None)

    @property
    def _bytes(self) -> int:
        return self._team.bytes - self._costs.earlier_bytes

    def _judged(self) -> Result:
        held, couplings, trimmed = self._held, self._search.couplings, self._search.trimmed
        level = max(held.level, couplings.noise)
        sums = balance(held) if held.links and couplings.agreed else None
        replies = self.ask([a.Conclude(level, trimmed)] * len(self), a.Concluded)
        links = list(self._broken_links(sums, level)) if sums else []
        broken = [*self._broken_bounds(level), *faults.disagreements(held, couplings), *links]
        broken += [violation for reply in replies for violation in reply.violations]
        unmet = [equality for reply in replies for equality in reply.unmet]
        open_links = [q.name for q in held.balanced_links if any(v.name == q.name for v in links)]
        if not couplings.agreed:
            status, message = "failed", faults.unsettled(held, couplings)
        elif not trimmed and (unmet or open_links):
            status, message = "failed", faults.untrimmed(held, unmet, open_links)
        else:
            status, message = "analysed", self._account()
        result = self._result(status, message, self._collect(), sums)
        result.feasible, result.violations = result.success and not broken, ranked(broken)
        return result

    def _account(self) -> str:
        held, couplings = self._held, self._search.couplings
        parts = [f"the couplings agree to {held.tolerance:g}"]
        if couplings.gap > held.tolerance:
            parts = [
                f"the couplings agree to {couplings.gap:.1e}, as far as noise or a bound allows"
            ]
        if not held.merged.producers:
            parts = ["each discipline has been run"]
        parts += [f"the equalities are met by {held.free_names}"] * bool(held.reached)
        return ", and ".join(parts)

    def _broken_bounds(self, level: float) -> Iterator[Violation]:
        held, values = self._held, self._search.couplings.values
        for name, producer in held.merged.producers.items():
            own = values[held.places([name])]
            yield from breaches(producer.name, held.merged.shared[name], own, 0.0, level)

    def _broken_links(self, sums: Balance, level: float) -> Iterator[Violation]:
        met = {link.name for link in self._held.balanced_links if self._search.trimmed}
        for link in self._held.links:
            total, skipped = sums.totals[link.name], (link.lower == link.upper) & (link.name in met)
            yield from breaches(
                None, link, total.values, np.where(skipped, np.inf, total.noise), level
            )

    def _result(
        self, status: str, message: str, replies: Sequence[Collected | None], sums: Balance | None
    ) -> Result:
        held, couplings = self._held, self._search.couplings
        self._costs.hear(self._team.members, replies)
        reports = [report for reply in replies if reply for report in reply.reports]
        links = {}
        for link in held.links:
            unknown = np.full(link.size, np.nan)
            total = sums.totals[link.name].values if sums else unknown
            links[link.name] = {"total": link.shaped(total), "multiplier": link.shaped(unknown)}
        warnings = list(held.warnings)
        if any(each.stalled for each in couplings.agreements.values()) and status == "analysed":
            warnings.append(
                f"the couplings come no nearer than {couplings.gap:.1e} of their size: an output "
                "is noisy, or jumps"
            )
        return Result(
            status,
            message,
            couplings.objective,
            held.by_name(couplings.values),
            links=links,
            iterations=max(len(self.history) - 1, 0),
            rounds=self._rounds,
            bytes=self._bytes,
            history=[by_name(row, self._outline) for row in self.history],
            warnings=warnings,
            **described([*held.declarations.values()], reports, self._outline),
        )
