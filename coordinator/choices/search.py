"""Runs the tree of one case: each relaxation is a case of its own, under the call's limits."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Protocol, TypeVar

from coopt.coordinator.cases.case import Case
from coopt.coordinator.cases.posing import posing_of
from coopt.coordinator.choices.outcome import Account, outcome
from coopt.coordinator.choices.space import DesignLost, Region
from coopt.coordinator.choices.tree import Tree
from coopt.coordinator.network.reception import Absent
from coopt.coordinator.recovery import Supervisor
from coopt.coordinator.result import Result
from coopt.coordinator.results.outline import Row
from coopt.coordinator.run_folder import NOT_ENDED
from coopt.coordinator.settings import Settings
from coopt.protocol.cases import Posed
from coopt.protocol.choices import Settle, Split
from coopt.protocol.errors import DisciplineError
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
    """`store` gets the result so far, whenever there is a new incumbent."""

    def __init__(self, call: Cases, case: Case, store: Callable[[Result], None]) -> None:
        self._call, self._case, self._store = call, case, store
        self._account, self._last = Account(), Result("", "")
        self._tree: Tree | None = None

    def run(self) -> Result:
        stop, attempt = None, 0
        try:
            while not self._attempt(attempt):
                attempt += 1
        except _Stop as error:
            stop = error.args
        except (KeyboardInterrupt, Absent) as error:
            absent = isinstance(error, Absent)
            stop = ("failed", str(error)) if absent else ("interrupted", "stopped by a signal")
            self._call.stopped = Result(*stop)
        with suppress(KeyboardInterrupt, Absent):
            self._settle(stop)
        return outcome(self._tree, self._account, stop)

    def solve(self, region: Region, start: Result | None) -> Result:
        account, limit = self._account, self._call.settings.max_iterations
        room = None if limit is None else limit - len(account.history)
        if room is None and account.nodes >= MAX_NODES:
            raise _Stop("iteration_limit", "stopped, as max_iterations does not ask for more")
        if room is not None and room < 0:
            raise _Stop("iteration_limit", f"stopped after {account.iterations} iterations")
        try:
            case = within(self._case, region, start)
            result = self._call.relaxed(case, iterations=room, shown=account.numbered)
        except DisciplineError as error:
            if start is None and not (self._tree and self._tree.relaxation):
                raise  # the model fails as it would with no choices
            result = error.result or Result("failed", str(error).splitlines()[0])
        account.add(result)
        self._last = result
        stopped = self._call.stopped
        if room is not None and result.status == "iteration_limit":
            stopped = Result(result.status, f"stopped after {account.iterations} iterations")
        if stopped is None:
            return result
        if self._tree and region.is_fixed:
            self._tree.offer(result)
        raise _Stop(stopped.status, stopped.message)

    def splits(self, region: Region, design: Result) -> list[Split]:
        return self._call.ask(lambda supervisor: region.splits(supervisor.team, design))

    def gap(self, objective: float) -> float:
        """A constant in the objective widens no gap: none exceeds that fraction of its travel."""
        return (self._call.settings.tolerance or GAP) * min(abs(objective), self._account.travel)

    def found(self, incumbent: Result) -> None:
        so_far = outcome(self._tree, self._account, ("interrupted", NOT_ENDED))
        self._store(replace(so_far, message=NOT_ENDED))
        if not self._call.stopped:
            self._call.ask(lambda supervisor: _tell(supervisor, incumbent, urgently=False))

    def _attempt(self, number: int) -> bool:
        """Whether the tree was searched to its end."""
        root = self._call.ask(lambda supervisor: root_of(self._case, supervisor, number))
        tree = self._tree = Tree(root, self)
        try:
            # A warm start from the catalogue, as in a sweep, is likely to be a good incumbent.
            blend = self._case.designs
            if blend and self._call.ask(lambda s: root.holds(s.team, blend.results[0])):
                tree.round(root, blend.results[0])
            tree.search()
        except DesignLost as error:
            logger.warning(
                "%s has lost the designs of this search, which so begins again: with --run-dir, "
                "a worker keeps them",
                error,
            )
            return False
        return True

    def _settle(self, stop: tuple[str, ...] | None) -> None:
        """Leave each worker with its part of the result, and not of the last relaxation."""
        tree = self._tree
        design = tree and (tree.incumbent or (None if stop else tree.rejected))
        if stop and stop[0] == "failed":
            return  # a worker is absent
        urgently = bool(stop and stop[0] == "interrupted")
        old = self._call.ask(lambda supervisor: _tell(supervisor, design, urgently))
        if not (old and tree and design) or design.id == self._last.id:
            return
        if stop:
            logger.warning(
                "%s: too old to keep a design, so its local results are not the result's",
                listed(old),
            )
        else:
            case = within(self._case, tree.root.nearest(design), design)
            self._account.add(self._call.relaxed(case, shown=self._account.numbered, stored=False))
            self._call.ask(lambda supervisor: _tell(supervisor, design, urgently))


def root_of(case: Case, supervisor: Supervisor, attempt: int = 0) -> Region:
    posing = posing_of(case, supervisor.names)
    return supervisor.choices().root([*posing.shared, *posing.pose.edits], attempt)


def within(case: Case, region: Region, start: Result | None) -> Case:
    return replace(case, edits=(*case.edits, *region.edits), start=start or case.start)


def _tell(supervisor: Supervisor, design: Result | None, urgently: bool) -> list[str]:
    """Returns the disciplines whose workers are too old to be told."""
    team = supervisor.team
    requests, old = [Settle(design and design.id)] * len(team), team.not_knowing(Settle)
    if not urgently:
        team.ask_knowing(requests, Posed)
    elif not old:
        team.salvage(requests, Posed)
    return old
