"""Puts a run together: its folder, its workers and its team."""

import dataclasses
import functools
import logging
import math
import os
import pickle
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from coopt.coordinator.cases.case import Case, digest
from coopt.coordinator.elimination.hosting import Host, Statement
from coopt.coordinator.elimination.reduced import Reduced
from coopt.coordinator.methods.catalogue import METHODS
from coopt.coordinator.network.network_team import NetworkTeam
from coopt.coordinator.network.reception import Reception
from coopt.coordinator.network.registry import Registry
from coopt.coordinator.recovery import ManagedTeam, Supervisor
from coopt.coordinator.result import Result
from coopt.coordinator.run_folder import RunFolder
from coopt.coordinator.settings import Settings
from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.worker_folder import stored_results
from coopt.launch import channels
from coopt.launch.assignments import Assignment, models_of
from coopt.launch.dealing import paying_workers, share_out
from coopt.launch.pool import Children, LocalChild
from coopt.problem import Problem
from coopt.protocol.conversation import LocalResult
from coopt.protocol.errors import ProblemError
from coopt.protocol.hub import Hub
from coopt.protocol.platform import cores, keep_freed_memory
from coopt.protocol.storage import lock_folder
from coopt.starting import Start
from coopt.vocabulary import CODEC

if TYPE_CHECKING:
    from coopt.launch.prefork import Spare


@dataclasses.dataclass(frozen=True)
class WorkerPlan:
    """Who runs the disciplines. `remake` builds them in a worker, if they cannot be pickled."""

    disciplines: tuple[Discipline, ...]
    workers: int | None = None
    cluster: Any = None
    door: channels.Door | None = None
    remake: Callable[[], Problem] | None = None
    spares: list["Spare"] = dataclasses.field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [discipline.name for discipline in self.disciplines]


class Runner:
    """Starts the team when it is first needed, and keeps it and the run folder until `close`."""

    def __init__(self, plan: WorkerPlan, run_dir: str | os.PathLike[str] | None) -> None:
        self.plan, self.path = plan, None if run_dir is None else Path(run_dir).resolve()
        self.last: tuple[Settings, Case, Result] | None = None  # of the last `Solver.solve`
        self._cleanup, self._workers = ExitStack(), ExitStack()
        self._supervisor: Supervisor | None = None
        self._in_one_process = self._is_locked = False

    def root(self, start: Start | Mapping[Any, Any] | None) -> RunFolder | None:
        """The run folder, as that of one case."""
        if self.path is None:
            return None
        self._lock()
        if isinstance(start, Mapping):
            values = {repr(name): np.ravel(value) for name, value in start.items()}
            return RunFolder(self.path, digest(values))
        return RunFolder(self.path, start.name if start else None)

    def supervisor(
        self, settings: Settings, origin: Start | None, root: RunFolder | None
    ) -> Supervisor:
        whole = not METHODS[settings.method].decomposed
        plan = _undecomposed(self.plan, settings.method) if whole else self.plan
        if plan.workers is None and plan.cluster is None and plan.door is None:
            workers = paying_workers(plan.disciplines, cores())
            plan = self.plan = dataclasses.replace(plan, workers=workers)
        if self._supervisor and self._in_one_process != (plan.workers == 0):
            self._workers.close()
            self._supervisor = None
        if self._supervisor is None:
            self._lock()
            if origin and self.path:
                origin.copy_journals(plan.names, self.path)
            with ExitStack() as cleanup:
                supervisor = Supervisor(self._team(plan, origin, root, cleanup), _hosted)
                cleanup.callback(supervisor.close)
                self._supervisor, self._workers = supervisor, cleanup.pop_all()
            self._in_one_process = plan.workers == 0
        return self._supervisor

    def awaited(self) -> tuple[str, float] | None:
        team = self._supervisor and self._supervisor.team
        return team.awaited() if isinstance(team, NetworkTeam) else None

    def close(self) -> None:
        with self._cleanup:
            self._workers.close()

    def _lock(self) -> None:
        if self.path and not self._is_locked:
            self._cleanup.enter_context(lock_folder(self.path))
            self._is_locked = True

    def _team(
        self,
        plan: WorkerPlan,
        origin: Start | None,
        root: RunFolder | None,
        cleanup: ExitStack,
    ) -> ManagedTeam:
        path, expected = self.path, plan.door.expected if plan.door else ()
        # The folder of a case is named by its models, so no two can be mixed there.
        new_start = bool(origin) or (root.has_start if root else path is not None)
        registry = Registry(plan.names, expected, new_start=new_start, folder=path)
        if root and (required := root.required()):
            if change := registry.change_from(required):
                raise root.refusal(change)
            registry.pin(required)
        # Those of this folder serve a run that goes on with another number of workers.
        local = stored_results(path) if path and not origin else {}
        if plan.workers == 0:
            return _in_this_process(plan, path, local, cleanup)
        return _over_sockets(plan, registry, path, local, cleanup)


def _hosted(statement: Statement, reduced: Reduced) -> AbstractContextManager[Host]:
    from coopt.launch.reduced_team import hosted

    return hosted(statement, reduced)


def _undecomposed(plan: WorkerPlan, method: str) -> WorkerPlan:
    if plan.door and plan.door.expected:
        raise ProblemError(
            f'the method "{method}" needs every discipline in one process, and workers that are '
            'started apart keep theirs: give all the targets to `coopt solve`, or use "schur"'
        )
    return WorkerPlan(plan.disciplines, workers=0)


def _in_this_process(
    plan: WorkerPlan, run_dir: Path | None, local: dict[str, LocalResult], cleanup: ExitStack
) -> ManagedTeam:
    from coopt.discipline_worker.checkpointing import CheckpointedWorker
    from coopt.launch.local_team import LocalTeam, full_messages

    while plan.spares:
        plan.spares.pop().dismiss()
    keep_freed_memory()
    with full_messages():
        worker = CheckpointedWorker(plan.disciplines, run_dir, apart=False, start=local)
    cleanup.callback(worker.close)
    return LocalTeam(worker)


def _over_sockets(
    plan: WorkerPlan,
    registry: Registry,
    run_dir: Path | None,
    local: dict[str, LocalResult],
    cleanup: ExitStack,
) -> ManagedTeam:
    children, count, host = _launcher(plan)
    shares = [models_of(s, plan.remake) for s in share_out(plan.disciplines, count)]
    hub = Hub()
    cleanup.callback(hub.close)
    endpoint, keys = channels.open_private(hub, cleanup, host) if shares else ("", None)
    if plan.door:
        channels.open_door(hub, plan.door)
    cleanup.callback(children.close)
    level = logging.getLogger("coopt").getEffectiveLevel()
    for models in shares:
        start = pickle.dumps({name: local[name] for name in models.names if name in local})
        children.launch(Assignment(models, start, run_dir, endpoint, keys, level))
    while plan.spares:
        plan.spares.pop().dismiss()
    wait = plan.door.wait if plan.door else math.inf
    return NetworkTeam(Reception(hub, CODEC, registry, children, wait))


def _launcher(plan: WorkerPlan) -> tuple[Children, int, str | None]:
    """What starts the workers, how many there may be, and our address if they are elsewhere."""
    if plan.cluster is None:

        def start(instance: str, assignment: Assignment) -> LocalChild:
            spare = plan.spares.pop() if plan.spares else None
            return LocalChild(instance, assignment, spare=spare)

        return Children(start), plan.workers or cores(), None
    from coopt.launch.dask_pool import DaskChild, host_facing, slots

    count = slots(plan.cluster)
    children = Children(functools.partial(DaskChild, plan.cluster))
    return children, min(plan.workers or count, count), host_facing(plan.cluster)
