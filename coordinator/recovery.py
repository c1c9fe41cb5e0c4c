"""Checkpoints at each accepted iterate, and going on from the one that all sides agree on."""

import contextlib
import dataclasses
import logging
import secrets
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from coopt.coordinator.checkpoint import RunCheckpoint
from coopt.coordinator.costs import Costs
from coopt.coordinator.network.network_team import WorkerReplaced
from coopt.coordinator.network.reception import Absent
from coopt.coordinator.network.roster import Roster
from coopt.coordinator.result import Result
from coopt.coordinator.run import coordinate
from coopt.coordinator.run_folder import RunFolder, checkpoints_in
from coopt.coordinator.settings import Settings
from coopt.protocol.control import Checkpoint, Goodbye, Held, Hello, Inventory, Recall
from coopt.protocol.errors import DisciplineError
from coopt.protocol.identity import Identity, digest_of, identity_of
from coopt.protocol.text import listed

logger = logging.getLogger("coopt")

Observer = Callable[[dict[str, Any]], object]


class ManagedTeam(Roster, Protocol):
    """A team, with its comings and goings."""

    @property
    def hellos(self) -> Sequence[Hello]: ...

    def gather(self) -> None: ...

    def pin(self, identity: Identity) -> None: ...

    def dismiss(self, goodbye: Goodbye) -> None: ...


class Supervisor:
    """Keeps a team from one `solve` to the next, until `close` sends its workers home."""

    def __init__(self, team: ManagedTeam) -> None:
        self._team = team
        self._goodbye = Goodbye("failed", "the coordinator met an error, which its own log shows")

    def solve(
        self, settings: Settings, folder: RunFolder | None, observe: Observer, began: float
    ) -> Result:
        """`observe(row)` stops the run by returning True. It `began` at that `perf_counter`."""
        recovery = _Recovery(self._team, settings, folder, observe, Costs(began))
        try:
            result = recovery.outcome()
        except DisciplineError as error:
            self._goodbye = Goodbye("failed", f"{error.discipline or 'a discipline'} failed")
            error.result = error.result or recovery.last_design("failed", self._goodbye.message)
            if error.result:
                recovery.finish(error.result)
            raise
        # The result's message may name what is local to the coordinator's own disciplines.
        self._goodbye = Goodbye(result.status, "the run has ended")
        recovery.finish(result)
        return result

    def close(self) -> None:
        with contextlib.suppress(KeyboardInterrupt):
            self._team.dismiss(self._goodbye)


class _Recovery:
    """One run, through any number of lost workers."""

    def __init__(
        self,
        team: ManagedTeam,
        settings: Settings,
        folder: RunFolder | None,
        observe: Observer,
        costs: Costs,
    ) -> None:
        self._team, self._settings, self._folder = team, settings, folder
        self._observe, self._costs = observe, costs
        self._checkpoints = folder.checkpoints if folder else checkpoints_in(None)
        self._run = ""
        self._current: str | None = None  # the checkpoint that the run has last passed
        self._unsaved: Callable[[], RunCheckpoint] | None = None
        self._has_advanced = False

    def outcome(self) -> Result:
        try:
            while True:
                with contextlib.suppress(WorkerReplaced):
                    self._gather()
                    resume = self._agree()
                    return coordinate(
                        self._team, self._settings, self._costs, observe=self._pass, resume=resume
                    )
        except KeyboardInterrupt:
            ending = "interrupted", "stopped by a signal"
        except Absent as absence:
            advice = ": the same command goes on from here" if self._folder else ""
            ending = "failed", f"{absence}{advice}"
        return self.last_design(*ending) or Result(*ending)

    def last_design(self, status: str, message: str) -> Result | None:
        names = self._saved()
        return self._whole(names[-1]).result(status, message) if names else None

    def finish(self, result: Result) -> None:
        """Add the costs, and store it. A run that got nowhere leaves the stored result be."""
        folder, run = self._folder, self._stored_run()
        if folder and run and not self._run:
            self._costs.resume(folder.counts(run))
        self._costs.add_to(result, folder.workers_counts(run) if folder and run else {})
        if folder and run:
            folder.save_counts(run, self._costs.counts())
        if folder and (self._has_advanced or not self._checkpoints.names()):
            folder.write_result(result)

    def _gather(self) -> None:
        self._team.gather()
        if self._run:
            return
        identity = identity_of(d for member in self._team.members for d in member)
        limits = [*self._settings.links, *(q for hello in self._team.hellos for q in hello.links)]
        links = {digest_of(link): link for link in limits}
        self._settings = dataclasses.replace(self._settings, links=tuple(links.values()))
        terms = {"method": self._settings.method, "limits of links": " ".join(sorted(links))}
        self._run = self._folder.run_of(identity, terms) if self._folder else secrets.token_hex(8)
        if self._folder:
            self._costs.resume(self._folder.counts(self._run))
        self._team.pin(identity)

    def _agree(self) -> RunCheckpoint | None:
        """Have every worker recall the latest of the checkpoints that most of them hold."""
        team, ours = self._team, self._saved()
        name = None
        if ours:
            held = [reply.names for reply in team.ask([Inventory()] * len(team), Held)]
            name = max(reversed(ours), key=lambda name: sum(name in names for names in held))
            lacking = [m for m, names in zip(team.members, held, strict=True) if name not in names]
            without = listed(d.name for member in lacking for d in member)
            but = f", which is a warm start for {without}" if without else ""
            logger.info("going on from the last accepted design%s", but)
        team.ask([Recall(self._run, name)] * len(team), Held)
        self._current = name
        if name and self._folder and self._folder.may_have_changed and not self._has_advanced:
            return dataclasses.replace(self._whole(name), solver=None)
        return self._whole(name) if name else None

    def _pass(self, row: dict[str, Any], snapshot: Callable[[], RunCheckpoint]) -> bool:
        if self._folder and not self._has_advanced:
            self._folder.save_counts(self._run, self._costs.counts())
        self._has_advanced = True
        if self._folder or any(hello.has_folder for hello in self._team.hellos):
            self._checkpoint(snapshot)
        else:
            self._unsaved = snapshot  # only a fault makes it worth taking
        return bool(self._observe(row))

    def _checkpoint(self, snapshot: Callable[[], RunCheckpoint]) -> None:
        """Workers write first, and keep all that we do, so a death at any moment leaves a match."""
        team, name = self._team, secrets.token_hex(8)
        previous = [self._current] if self._current else []
        keep = dict.fromkeys([*self._checkpoints.names_on_disk(), *previous])
        team.ask([Checkpoint(name, tuple(keep))] * len(team), Held)
        state = (
            self._folder.history.shortened(self._run, snapshot()) if self._folder else snapshot()
        )
        self._checkpoints.add(self._run, name, state, previous)
        self._current = name
        if self._folder and name in self._checkpoints.names_on_disk():
            self._folder.outdate_result()

    def _saved(self) -> list[str]:
        if self._unsaved:
            self._checkpoints.add(self._run, secrets.token_hex(8), self._unsaved(), keep=())
            self._unsaved = None
        run = self._stored_run()
        return self._checkpoints.names(run) if run else []

    def _stored_run(self) -> str | None:
        """The run's name, which a folder knows even before the workers have gathered."""
        return self._run or (self._folder.unfinished() if self._folder else None)

    def _whole(self, name: str) -> RunCheckpoint:
        state, run = self._checkpoints.state(name), self._stored_run()
        return self._folder.history.completed(run, state) if self._folder and run else state
