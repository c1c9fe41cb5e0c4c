"""Puts a run together: its folder, its workers and its team."""

import dataclasses
import functools
import logging
import math
import os
import pickle
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from coopt.coordinator.methods.catalogue import METHODS
from coopt.coordinator.network.network_team import NetworkTeam
from coopt.coordinator.network.reception import Reception
from coopt.coordinator.network.registry import Registry
from coopt.coordinator.recovery import ManagedTeam, Observer, Supervisor
from coopt.coordinator.result import Result
from coopt.coordinator.run_folder import RunFolder
from coopt.coordinator.settings import Settings
from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.worker_folder import stored_results
from coopt.launch import channels
from coopt.launch.assignments import Assignment, models_of, share_out
from coopt.launch.pool import Children, LocalChild
from coopt.launch.threads import one_blas_thread
from coopt.problem import Problem
from coopt.progress import Progress
from coopt.protocol.conversation import LocalResult
from coopt.protocol.errors import ProblemError
from coopt.protocol.hub import Hub
from coopt.protocol.platform import cores
from coopt.signals import terminate_as_interrupt
from coopt.starting import start_from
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


def run(
    plan: WorkerPlan,
    settings: Settings,
    start: object,
    run_dir: str | os.PathLike[str] | None,
    observe: Observer,
    progress: Progress | None,
) -> Result:
    began = time.perf_counter()
    if not METHODS[settings.method].decomposed:
        plan = _undecomposed(plan, settings.method)
    path = None if run_dir is None else Path(run_dir).resolve()
    origin = None if start is None else start_from(start, path)
    with ExitStack() as cleanup:
        cleanup.enter_context(terminate_as_interrupt())
        folder = RunFolder(path, origin.name if origin else None) if path else None
        if folder:
            cleanup.callback(folder.close)
        if origin:
            settings = dataclasses.replace(settings, start=origin.result)
            if path:
                origin.copy_journals(plan.names, path)
        expected = plan.door.expected if plan.door else ()
        registry = Registry(plan.names, expected, new_start=bool(origin), folder=path)
        if folder and (required := folder.required()):
            if change := registry.change_from(required):
                raise folder.refusal(change)
            registry.pin(required)
        # Those of this folder serve a run that goes on with another number of workers.
        local = origin.local() if origin else stored_results(path) if path else {}
        if plan.workers == 0:
            team = _in_this_process(plan, path, local, cleanup)
        else:
            team = _over_sockets(plan, registry, path, local, cleanup)
        cleanup.enter_context(one_blas_thread())
        if progress:
            awaited = team.awaited if isinstance(team, NetworkTeam) else lambda: None
            cleanup.enter_context(progress.watching(awaited))
        with closing(Supervisor(team)) as supervisor:
            return supervisor.solve(settings, folder, observe, began)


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
