"""Checkpoints at each accepted iterate, and going on from the one that all sides agree on."""

import contextlib
import dataclasses
import functools
import logging
import secrets
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from coopt.coordinator.cases.case import digest
from coopt.coordinator.cases.names import Names
from coopt.coordinator.cases.posing import posing_of
from coopt.coordinator.checkpoint import RunCheckpoint
from coopt.coordinator.choices.space import ChoicesFound, Space
from coopt.coordinator.costs import Costs
from coopt.coordinator.dear import Dearness
from coopt.coordinator.elimination.hosting import Hosting
from coopt.coordinator.elimination.reduced import GivenUp, Strayed
from coopt.coordinator.elimination.run import eliminated, is_final
from coopt.coordinator.network.network_team import WorkerReplaced
from coopt.coordinator.network.reception import Absent
from coopt.coordinator.network.roster import Roster
from coopt.coordinator.result import Result
from coopt.coordinator.results.stored_best import StoredBest
from coopt.coordinator.run import Standing, coordinate
from coopt.coordinator.run_folder import RunFolder, checkpoints_in
from coopt.coordinator.settings import Settings
from coopt.coordinator.setup.merging import Merged, merge
from coopt.coordinator.setup.preparation import SQP_TOLERANCE
from coopt.coordinator.setup.resolving import frame_of
from coopt.numerics.nlp.scale_probe import WORTHWHILE
from coopt.protocol.budgets import FIRST_STATUSES
from coopt.protocol.cases import Keep, Posed
from coopt.protocol.catalogues import has_choices
from coopt.protocol.control import Checkpoint, Goodbye, Held, Hello, Inventory, Recall
from coopt.protocol.declarations import Quantity
from coopt.protocol.errors import DisciplineError, ProblemError
from coopt.protocol.identity import Identity, digest_of, identity_of
from coopt.protocol.text import listed

logger = logging.getLogger("coopt")

Observer = Callable[[dict[str, Any]], object]


class ManagedTeam(Roster, Protocol):
    """A team, with its comings and goings."""

    @property
    def hellos(self) -> Sequence[Hello]: ...

    @property
    def has_outsiders(self) -> bool:
        """Whether any worker was started apart."""
        ...

    def gather(self) -> None: ...

    def pin(self, identity: Identity) -> None: ...

    def dismiss(self, goodbye: Goodbye) -> None: ...


class Supervisor:
    """Keeps a team from one `solve` to the next, until `close` sends its workers home."""

    def __init__(self, team: ManagedTeam, hosting: Hosting | None = None) -> None:
        """Couplings can be eliminated only with a `hosting` for the reduced problem."""
        self.team, self.hosting = team, hosting
        self.links: tuple[Quantity, ...] = ()  # the limits that any side's problem sets
        self.standing: Standing | None = None
        self.previous: Standing | None = None  # for the run in hand to go on from, once
        self.is_abandoned = False  # whether the last run waited for a worker in vain
        self._hellos: Sequence[Hello] = ()
        self._merged: Merged | None = None
        self._names: Names | None = None
        self.has_choices = False
        self._choices: Space | None = None
        self._dearness: Dearness | None = None
        self._goodbye = Goodbye("failed", "the coordinator met an error, which its own log shows")

    def gather(self, links: Sequence[Quantity]) -> None:
        """Wait for every worker. From then on, only the same models may take their places."""
        team = self.team
        team.gather()
        if list(map(id, team.hellos)) != list(map(id, self._hellos)):
            self._hellos, self._names, self.standing = team.hellos, None, None
            self.previous = None
            self._choices = self._dearness = None
        if self._merged is None:
            declarations = [d for member in team.members for d in member]
            limits = [*links, *(q for hello in team.hellos for q in hello.links)]
            self.links = tuple({digest_of(link): link for link in limits}.values())
            self._merged = merge(declarations, self.links, complete=True)
            self.has_choices = any(map(has_choices, declarations))
            team.pin(identity_of(declarations))

    def names(self) -> Names:
        assert self._merged is not None, "the team has not gathered"
        self._names = self._names or Names(self.team, self._merged)
        return self._names

    def choices(self) -> Space:
        assert self._merged is not None, "the team has not gathered"
        self._choices = self._choices or Space(self.team, self._merged)
        return self._choices

    def dearness(self) -> Dearness:
        self._dearness = self._dearness or Dearness(self.team)
        return self._dearness

    def vacate(self) -> None:
        """The workers are about to leave the last optimum."""
        self.standing = None

    def solve(
        self,
        settings: Settings,
        folder: RunFolder | None,
        observe: Observer,
        began: float,
        lasting: bool = False,
    ) -> Result:
        """`observe(row)` stops the run by returning True. It `began` at that `perf_counter`.

        A `lasting` team has other cases to come.
        """
        self.previous = self.standing
        self.vacate()
        recovery = _Recovery(self, settings, folder, observe, Costs(began, self.team.bytes))
        try:
            result = recovery.outcome(lasting)
        except DisciplineError as error:
            self._goodbye = Goodbye("failed", f"{error.discipline or 'a discipline'} failed")
            error.result = error.result or recovery.last_design("failed", self._goodbye.message)
            if error.result:
                recovery.finish(error.result)
            raise
        self.recalled(result)
        recovery.finish(result)
        return result

    def recalled(self, result: Result) -> None:
        """Make this the run's last result, though the workers may not have computed it."""
        # The result's message may name what is local to the coordinator's own disciplines.
        self._goodbye = Goodbye(result.status, "the run has ended")

    def close(self) -> None:
        with contextlib.suppress(KeyboardInterrupt):
            self.team.dismiss(self._goodbye)


class _Recovery:
    """One run, through any number of lost workers."""

    def __init__(
        self,
        supervisor: Supervisor,
        settings: Settings,
        folder: RunFolder | None,
        observe: Observer,
        costs: Costs,
    ) -> None:
        self._supervisor, self._team = supervisor, supervisor.team
        self._settings, self._folder = settings, folder
        self._observe, self._costs = observe, costs
        self._checkpoints = folder.checkpoints if folder else checkpoints_in(None)
        self._run = ""
        self._current: str | None = None  # the checkpoint that the run has last passed
        self._unsaved: Callable[[], RunCheckpoint] | None = None
        self._has_advanced = False
        self._hosting = supervisor.hosting  # until the elimination of the couplings is given up
        self._has_strayed = False  # if so, the checkpoints are passed over until there is a new one
        self._best = StoredBest(None)

    def outcome(self, lasting: bool) -> Result:
        self._supervisor.is_abandoned = False
        try:
            while True:
                with contextlib.suppress(WorkerReplaced, GivenUp):
                    self._gather()
                    resume = self._agree()
                    self._open_budget()
                    self._settings.posing.tell(self._team)
                    result = self._no_less_than_stored(self._carry_out(resume))
                    self._keep(result, lasting)
                    if "couplings" in result.problem and not result.success:
                        self._best.keep_best_of(result)
                    if self._supervisor.has_choices and self._settings.case.task != "solve":
                        self._supervisor.choices().judge(self._team, result)
                    return result
        except KeyboardInterrupt:
            ending = "interrupted", "stopped by a signal"
        except Absent as absence:
            self._supervisor.is_abandoned = True
            advice = ": the same command goes on from here" if self._folder else ""
            ending = "failed", f"{absence}{advice}"
        return self.last_design(*ending) or Result(*ending)

    def last_design(self, status: str, message: str) -> Result | None:
        names = self._saved()
        if not names:
            return None
        return dataclasses.replace(
            self._whole(names[-1]).result(status, message), best=self._best.result
        )

    def finish(self, result: Result) -> None:
        """Add the costs, and store it. A run that got nowhere leaves the stored result be."""
        folder, run = self._folder, self._stored_run()
        if folder and run and not self._run:
            self._costs.resume(folder.counts(run))
        self._costs.add_to(result, folder.workers_counts(run) if folder and run else {})
        self._settings.budget.count(result)
        if folder and run:
            folder.save_counts(run, self._costs.counts())
        if folder and (self._has_advanced or not self._checkpoints.names()):
            folder.write_result(result)

    def _carry_out(self, resume: RunCheckpoint | None) -> Result:
        previous, self._supervisor.previous = self._supervisor.previous, None
        if self._settings.case.task == "analyse":
            from coopt.coordinator.analysis.run import analyse

            return analyse(self._team, self._settings, self._costs, self._pass)
        if resume and not resume.solver and (stored := self._final_result()):
            return stored
        dearness = self._supervisor.dearness()
        if self._hosting and (result := self._eliminated(self._hosting, resume)):
            dearness.pass_over('the couplings were eliminated, which couplings="idf" prevents')
            self._best.offer(result, WORTHWHILE * (self._settings.tolerance or SQP_TOLERANCE))
            return result
        return coordinate(
            self._team,
            dataclasses.replace(self._settings, dear=dearness.dear(self._settings.method)),
            self._costs,
            observe=self._pass,
            resume=resume,
            stored=self._best if self._is_checkpointed() else None,
            stand=functools.partial(setattr, self._supervisor, "standing"),
            previous=previous,
        )

    def _final_result(self) -> Result | None:
        """An eliminated run stores no solver's state, so it would pay to find its end again."""
        if self._folder and not (self._has_advanced or self._folder.may_have_changed):
            with contextlib.suppress(ProblemError):
                stored = Result.load(self._folder.path)
                return stored if is_final(stored, self._settings) else None
        return None

    def _eliminated(self, hosting: Hosting, resume: RunCheckpoint | None) -> Result | None:
        """Once it is given up, the run goes on as after a fault, or anew if it has strayed."""
        try:
            return eliminated(self._team, self._settings, self._costs, hosting, self._pass, resume)
        except GivenUp as reason:
            self._hosting, self._has_strayed = None, isinstance(reason, Strayed)
            how = "beginning again" if self._has_strayed else "going on"
            logger.warning("%s with the couplings as variables, since %s", how, reason)
            raise

    def _gather(self) -> None:
        supervisor = self._supervisor
        supervisor.gather(self._settings.links)
        if self._run:
            return
        identity = identity_of(d for member in self._team.members for d in member)
        case = self._settings.case
        posing = posing_of(case, supervisor.names)
        self._settings = dataclasses.replace(self._settings, links=supervisor.links, posing=posing)
        links = " ".join(sorted(map(digest_of, supervisor.links)))
        terms = {"method": self._settings.method, "limits of links": links}
        if self._folder and posing.changes:
            terms["values from outside (changes)"] = digest(sorted(map(digest, posing.changes)))
        if case.task != "solve":
            terms["task"] = " ".join([case.task, *sorted(map(str, case.free))])
        self._run = self._folder.run_of(identity, terms) if self._folder else secrets.token_hex(8)
        if supervisor.has_choices and case.task == "solve" and not case.relaxed:
            raise ChoicesFound
        if self._folder:
            self._costs.resume(self._folder.counts(self._run))
            self._best = StoredBest(self._folder.path)

    def _open_budget(self) -> None:
        budget, folder = self._settings.budget, self._folder
        if budget and folder:
            budget.keep_in(folder.path, self._run)
        budget.open(self._team, folder.workers_counts(self._run) if budget and folder else {})

    def _no_less_than_stored(self, result: Result) -> Result:
        """A spent budget may not even pay for the stored design, but its result is still there."""
        if (
            self._folder
            and result.history
            and not self._has_advanced
            and result.status in FIRST_STATUSES
        ):
            with contextlib.suppress(ProblemError):
                stored = Result.load(self._folder.path)
                return dataclasses.replace(stored, status=result.status, message=result.message)
        return result

    def _is_checkpointed(self) -> bool:
        return bool(self._folder) or any(hello.has_folder for hello in self._team.hellos)

    def _keep(self, result: Result, lasting: bool) -> None:
        """Name the design, and have the workers that may need it again keep their parts."""
        if not result.history or result.id:
            return
        result.id, best, team = secrets.token_hex(8), result.best, self._team
        other = best is not None and best.status == "feasible"
        if best:
            best.id = (best.id or secrets.token_hex(8)) if other else result.id
        requests = [Keep(result.id, best.id if best and other else None)] * len(team)
        if not (lasting or team.has_outsiders):
            return
        if lasting and (standing := self._supervisor.standing) and self._settings.method == "schur":
            frame = frame_of(self._settings, result)
            self._supervisor.standing = dataclasses.replace(standing, frame=frame)
        if result.status != "interrupted":
            team.ask_knowing(requests, Posed)
        elif not team.not_knowing(Keep):
            team.salvage(requests, Posed)

    def _agree(self) -> RunCheckpoint | None:
        """Have every worker recall the latest of the checkpoints that most of them hold."""
        team, ours = self._team, self._saved()
        name = None
        if ours and not self._has_strayed:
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
        self._has_advanced, self._has_strayed = True, False
        if self._is_checkpointed():
            self._checkpoint(snapshot)
            self._settings.budget.save()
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
