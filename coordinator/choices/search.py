"""Runs the tree of one case: each relaxation is a case of its own, under the call's limits."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Protocol, TypeVar

from coopt.coordinator.cases.case import Case
from coopt.coordinator.cases.posing import posing_of
from coopt.coordinator.choices.outcome import Account, outcome
from coopt.coordinator.choices.space import Region, is_lost
from coopt.coordinator.choices.tree import Tree
from coopt.coordinator.network.reception import Absent
from coopt.coordinator.network.roster import Roster
from coopt.coordinator.recovery import Supervisor
from coopt.coordinator.result import Result
from coopt.coordinator.results.outline import Row
from coopt.coordinator.run_folder import NOT_ENDED, RunFolder
from coopt.coordinator.settings import Settings
from coopt.protocol.choices import Settle, Settled, Split
from coopt.protocol.errors import DisciplineError, ProblemError
from coopt.protocol.text import listed

logger = logging.getLogger("coopt")

Answer = TypeVar("Answer")

# With no `max_iterations`. An integer with no bounds may have a tree with no end.
MAX_NODES = 10_000
# Objectives within this relative distance count as equal, unless the user gives a tolerance.
GAP = 1e-6


class Cases(Protocol):
    """What the search needs of a `Call`."""

    settings: Settings
    stopped: Result | None

    def relaxed(
        self,
        case: Case,
        *,
        iterations: int | None = ...,
        shown: Callable[[Row], Row] = ...,
        stored: bool = ...,
    ) -> Result: ...

    def ask(self, ask: Callable[[Supervisor], Answer]) -> Answer: ...


class _Stop(Exception):
    """Its arguments are the status and the message."""


class Search:
    """The case's `folder` gets the result, and before that each new incumbent."""

    def __init__(self, call: Cases, case: Case, folder: RunFolder | None) -> None:
        self._call, self._case, self._folder = call, case, folder
        self._account = Account()
        self._tree: Tree | None = None
        self._team: Roster | None = None
        self._designs: dict[bytes, Result] = {}  # by their choices, where the coordinator sees all

    def run(self) -> Result:
        stop, attempt = None, 0
        try:
            while not self._attempt(attempt):
                attempt += 1
        except _Stop as error:
            stop = str(error.args[0]), str(error.args[1])
        except (KeyboardInterrupt, Absent) as error:
            absent = isinstance(error, Absent)
            stop = ("failed", str(error)) if absent else ("interrupted", "stopped by a signal")
            self._call.stopped = Result(*stop)
        if stop and stop[0] != "failed":  # else a worker is absent
            with suppress(KeyboardInterrupt, Absent):
                design = self._tree.incumbent if self._tree else None
                if lacking := self._settle(design, urgently=stop[0] == "interrupted"):
                    logger.warning("%s: its local results are not the result's", listed(lacking))
        result = outcome(self._tree, self._account, stop)
        if self._folder and result.history:  # a search that got nowhere leaves the stored result be
            self._folder.write_result(result)
        return result

    def solve(self, region: Region, start: Result | None) -> Result:
        """A design that rounding has tried is not solved again when the tree comes to it."""
        if region.hiding or not region.is_fixed:
            return self._solved(region, start)
        key = (region.box.first + 0.0).tobytes()
        result = self._designs.get(key) or self._solved(region, start)
        if result.success or result.status == "infeasible":
            self._designs[key] = replace(result, history=[])
        return result

    def splits(self, region: Region, design: Result) -> list[Split]:
        return self._call.ask(lambda supervisor: region.splits(supervisor.team, design))

    def gap(self, objective: float) -> float:
        """A constant in the objective widens no gap: none exceeds that fraction of its travel."""
        return (self._call.settings.tolerance or GAP) * min(abs(objective), self._account.travel)

    def found(self, incumbent: Result) -> None:
        if self._folder:
            so_far = outcome(self._tree, self._account, ("interrupted", NOT_ENDED))
            self._folder.write_result(replace(so_far, message=NOT_ENDED))
        if not self._call.stopped:
            self._settle(incumbent)

    def _attempt(self, number: int) -> bool:
        """Whether the tree was searched to its end."""
        root, self._team = self._call.ask(lambda s: (root_of(self._case, s, number), s.team))
        self._designs.clear()
        tree = self._tree = Tree(root, self)
        try:
            # A warm start from the catalogue, as in a sweep, is likely to be a good incumbent.
            blend = self._case.designs
            if blend and self._call.ask(lambda s: root.holds(s.team, blend.results[0])):
                tree.round(root, blend.results[0])
            tree.search()
            self._leave(tree)
        except ProblemError as error:
            if not is_lost(error):
                raise
            logger.warning("%s, which so begins again: with --run-dir, a worker keeps them", error)
            return False
        return True

    def _solved(self, region: Region, start: Result | None) -> Result:
        account, limit = self._account, self._call.settings.max_iterations
        room = None if limit is None else limit - len(account.history)
        if room is None and account.nodes >= MAX_NODES:
            raise _Stop("iteration_limit", "stopped, as max_iterations does not ask for more")
        if room is not None and room < 0:
            raise _Stop("iteration_limit", f"stopped after {account.iterations} iterations")
        best = self._tree.incumbent if self._tree else None
        # Only a new incumbent is worth the runs that price its choices.
        rival = -math.inf if region.box.has_room else best.objective if best else math.inf
        try:
            case = replace(within(self._case, region, start), priced_below=rival)
            result = self._call.relaxed(case, iterations=room, shown=account.numbered)
        except DisciplineError as error:
            if start is None and not (self._tree and self._tree.relaxation):
                error.result = None  # at most a relaxation
                raise  # the model fails as it would with no choices
            result = error.result or Result("failed", str(error).splitlines()[0])
        account.add(result)
        stopped = self._call.stopped
        if room is not None and result.status == "iteration_limit":
            stopped = Result(result.status, f"stopped after {account.iterations} iterations")
        if stopped is None:
            return result
        if self._tree and region.is_fixed:
            self._tree.offer(result)
        raise _Stop(stopped.status, stopped.message)

    def _leave(self, tree: Tree) -> None:
        """Leave each worker with its part of the result, and not of the last relaxation."""
        design = tree.incumbent or (None if tree.unsolved else tree.rejected)
        if self._settle(design) and design:
            case = within(self._case, tree.root.nearest(design), design)
            self._account.add(self._call.relaxed(case, shown=self._account.numbered, stored=False))

    def _settle(self, design: Result | None, urgently: bool = False) -> list[str]:
        """Returns the disciplines whose workers are too old for that, or have lost the design."""

        def tell(team: Roster) -> list[str]:
            requests = [Settle(design.id if design else None)] * len(team)
            if urgently and (old := team.not_knowing(Settle)):
                return old
            replies = (team.salvage if urgently else team.ask_knowing)(requests, Settled)
            members = zip(team.members, replies, strict=True)
            return [d.name for own, reply in members if not reply or reply.lost for d in own]

        if urgently:  # with no wait for a worker that is away
            lacking = [] if self._team is None else tell(self._team)
        else:
            lacking = self._call.ask(lambda supervisor: tell(supervisor.team))
        return lacking if design else []


def root_of(case: Case, supervisor: Supervisor, attempt: int = 0) -> Region:
    posing = posing_of(case, supervisor.names)
    return supervisor.choices().root([*posing.shared, *posing.pose.edits], attempt)


def within(case: Case, region: Region, start: Result | None) -> Case:
    edits = *case.edits, *region.edits
    return replace(case, edits=edits, start=start or case.start, relaxed=True)
