"""Checkpoints at each accepted iterate, and going on from the one that all sides agree on."""

import contextlib
import dataclasses
import logging
import secrets
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from coopt.coordinator.network.network_team import WorkerReplaced
from coopt.coordinator.network.reception import Absent
from coopt.coordinator.network.roster import Roster
from coopt.coordinator.result import Result
from coopt.coordinator.run import coordinate, last_design
from coopt.coordinator.run_folder import RunFolder
from coopt.coordinator.settings import Settings
from coopt.protocol.checkpoints import Checkpoints, State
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
    """One run, through any number of lost workers. `observe(row)` stops it by returning True."""

    def __init__(
        self,
        team: ManagedTeam,
        settings: Settings,
        folder: RunFolder | None,
        observe: Observer,
        began: float,
    ) -> None:
        self._began = began
        self._team, self._settings, self._folder, self._observe = team, settings, folder, observe
        self._checkpoints = folder.checkpoints if folder else Checkpoints(None)
        self._run = ""
        self._current: str | None = None  # the checkpoint that the run has last passed
        self._unsaved: Callable[[], State] | None = None
        self._has_advanced = False

    def run(self) -> Result:
        goodbye = Goodbye("failed", "the coordinator met an error, which its own log shows")
        try:
            result = self._outcome()
            # Its message may name what is local to the coordinator's own disciplines.
            goodbye = Goodbye(result.status, "the run has ended")
            self._store(result)
            return result
        except DisciplineError as error:
            goodbye = Goodbye("failed", f"{error.discipline or 'a discipline'} failed")
            if error.result is None and (last := self._last_design("failed", goodbye.message)):
                error.result = last
            if error.result:
                self._store(error.result)
            raise
        finally:
            with contextlib.suppress(KeyboardInterrupt):
                self._team.dismiss(goodbye)

    def _outcome(self) -> Result:
        try:
            while True:
                with contextlib.suppress(WorkerReplaced):
                    self._gather()
                    resume = self._agree()
                    return coordinate(
                        self._team, self._settings, self._began, observe=self._pass, resume=resume
                    )
        except KeyboardInterrupt:
            ending = "interrupted", "stopped by a signal"
        except Absent as absence:
            advice = ": the same command goes on from here" if self._folder else ""
            ending = "failed", f"{absence}{advice}"
        return self._last_design(*ending) or Result(*ending)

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
        self._team.pin(identity)

    def _agree(self) -> State | None:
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
            return self._checkpoints.state(name) | {"method": None}
        return self._checkpoints.state(name) if name else None

    def _pass(self, row: dict[str, Any], snapshot: Callable[[], State]) -> bool:
        self._has_advanced = True
        if self._folder or any(hello.has_folder for hello in self._team.hellos):
            self._checkpoint(snapshot)
        else:
            self._unsaved = snapshot  # only a fault makes it worth taking
        return bool(self._observe(row))

    def _checkpoint(self, snapshot: Callable[[], State]) -> None:
        """Workers write first, and keep all that we do, so a death at any moment leaves a match."""
        team, name = self._team, secrets.token_hex(8)
        previous = [self._current] if self._current else []
        keep = dict.fromkeys([*self._checkpoints.names_on_disk(), *previous])
        team.ask([Checkpoint(name, tuple(keep))] * len(team), Held)
        self._checkpoints.add(self._run, name, snapshot(), previous)
        self._current = name
        if self._folder and name in self._checkpoints.names_on_disk():
            self._folder.outdate_result()

    def _saved(self) -> list[str]:
        if self._unsaved:
            self._checkpoints.add(self._run, secrets.token_hex(8), self._unsaved(), keep=())
            self._unsaved = None
        run = self._run or (self._folder and self._folder.unfinished())
        return self._checkpoints.names(run) if run else []

    def _last_design(self, status: str, message: str) -> Result | None:
        names = self._saved()
        return last_design(self._checkpoints.state(names[-1]), status, message) if names else None

    def _store(self, result: Result) -> None:
        """A run that got nowhere leaves the folder's result and its last design as they are."""
        if self._folder and (self._has_advanced or not self._checkpoints.names()):
            self._folder.write_result(result)
