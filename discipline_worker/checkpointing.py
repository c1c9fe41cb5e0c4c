"""Keeps a worker's checkpoints, counts and results, and passes a method's requests on to it."""

import logging
import secrets
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from coopt.discipline_worker.budgeting import BudgetedWorker
from coopt.discipline_worker.checkpoint import WorkerCheckpoint
from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.offering import undeclared
from coopt.discipline_worker.upgrade import from_version_1
from coopt.discipline_worker.worker import Worker
from coopt.discipline_worker.worker_folder import WorkerFolder, write_results
from coopt.protocol.checkpoints import Checkpoints
from coopt.protocol.control import Checkpoint, Goodbye, Held, Hello, Inventory, Recall
from coopt.protocol.conversation import LocalResult
from coopt.protocol.counts import Counts, added
from coopt.protocol.declarations import Quantity
from coopt.protocol.identity import identity_of

logger = logging.getLogger("coopt")

# Results are JSON, which is slow for a large model. While the run lasts they get this much time.
_SHARE_FOR_RESULTS = 0.05
# Counts are saved with each checkpoint, and after any request when they are this old.
_COUNTS_SECONDS = 1.0


class CheckpointedWorker:
    """Builds the disciplines. `start` gives the local variables of a warm start.

    A worker started `apart` lets the coordinator change and read the `offered` names. It takes
    part in a solve with the couplings eliminated only if it `eliminates`.
    """

    def __init__(
        self,
        disciplines: Sequence[Discipline],
        run_dir: Path | None,
        *,
        apart: bool,
        start: Mapping[str, LocalResult] | None = None,
        offered: Collection[str] = (),
        eliminates: bool = False,
    ) -> None:
        names = [discipline.name for discipline in disciplines]
        folder = self._folder = WorkerFolder(run_dir, names, apart=apart) if run_dir else None
        self.results_file = folder.results if folder else None
        self.has_saved = self._has_warned = False
        self._apart = apart
        self._run: str | None = None
        self._next_results = self._next_counts = 0.0
        try:
            self._checkpoints = Checkpoints(
                folder.checkpoints if folder else None, WorkerCheckpoint, from_version_1
            )
            self._worker = Worker(
                disciplines,
                apart=apart,
                folder=folder.of_discipline if folder else lambda name: None,
                start=start,
                offered=offered,
                eliminates=eliminates,
                designs=folder.designs if folder and apart else None,
            )
        except BaseException:
            if folder:
                folder.close()
            raise
        self.declarations = self._worker.declarations
        self.dear = self._worker.approximations.declaring
        self._budgeted = BudgetedWorker(self._worker, folder.own if folder else None)

    @property
    def results(self) -> tuple[LocalResult, ...]:
        """Of the last accepted iterate."""
        return self._worker.results

    def undeclared(self, offered: Collection[str]) -> list[str]:
        """For each offer that no discipline declares, the start of a warning."""
        return list(undeclared(self._worker.case.disciplines, offered))

    def hello(self, instance: str | None = None, links: Sequence[Quantity] = ()) -> Hello:
        """`links` are limits that the whole problem sets, which the coordinator may not know."""
        ours = {link.name for declaration in self.declarations for link in declaration.links}
        folder, identity = self._folder, identity_of(self.declarations)
        outdated = folder.outdated(identity) if folder else None
        declared = folder.declared(identity) if folder and self._apart else identity
        # The coordinator's record decides for a launched worker, and no state means none to mix.
        return Hello(
            instance or secrets.token_hex(16),
            tuple(replace(d, fingerprint=declared[d.name]) for d in self.declarations),
            tuple(link for link in links if link.name in ours),
            has_folder=folder is not None,
            outdated=outdated if self._apart and self._checkpoints.names() else None,
        )

    def answer(self, request: object) -> object:
        match request:
            case Inventory():
                pass
            case Recall():
                self._recall(request)
            case Checkpoint(name, keep):
                self._checkpoints.add(self._run or "", name, self._worker.snapshot(), keep)
                self._save_counts()
                if self._folder and time.monotonic() >= self._next_results:
                    self.save_results()
            case Goodbye():
                self.save_results()
                self._save_counts()
                return request
            case _:
                reply = self._budgeted.handle(request)
                if time.monotonic() >= self._next_counts:
                    self._save_counts()
                return reply
        return Held(tuple(self._checkpoints.names()))

    def close(self) -> None:
        try:
            self._worker.close()
            self._budgeted.close()
            self._save_counts()
        finally:
            if self._folder:
                self._folder.close()

    def _recall(self, request: Recall) -> None:
        held = self._checkpoints.names(request.run)
        if request.name is None:
            state = None
        elif held:
            state = self._checkpoints.state(request.name if request.name in held else held[-1])
        else:
            state = self._worker.snapshot() if self._run == request.run else None
        self._worker.recall(state)
        self._budgeted.begin_run()
        self._worker.unpose(new_run=request.run != self._run)
        if request.run != self._run:
            self._count_for(request.run)
        self._run = request.run
        if self._folder:
            self._folder.adopt(identity_of(self.declarations))

    def _count_for(self, run: str) -> None:
        """Go on from that run's stored counts. A worker's first run also pays for its start."""
        stored, ledger = self._folder.counts(run) if self._folder else Counts(), self._worker.ledger
        starting = ledger.counts().seconds if self._run is None else {}
        ledger.resume(Counts(added(stored.seconds, starting), stored.disciplines))

    def _save_counts(self) -> None:
        self._next_counts = time.monotonic() + _COUNTS_SECONDS
        if self._folder and self._run:
            self._folder.save_counts(self._run, self._worker.ledger.counts())

    def save_results(self) -> None:
        began = time.monotonic()
        with self._budgeted.metered():  # a design that has left the cache is run again
            results = self._worker.results if self.results_file else ()
        if self.results_file and results:
            try:
                write_results(self.results_file, results)
                _write_best(self.results_file, self._worker.best)
                self.has_saved, self._has_warned = True, False
            except OSError as error:
                if not self._has_warned:
                    logger.warning("cannot write %s: %s", self.results_file, error.strerror)
                self._has_warned = True
        self._next_results = began + (time.monotonic() - began) / _SHARE_FOR_RESULTS


def _write_best(beside: Path, best: Sequence[LocalResult]) -> None:
    """The local part of the best feasible design, where the run ended at another."""
    path = beside.with_stem(f"{beside.stem}-best")
    if best:
        write_results(path, best)
    else:
        path.unlink(missing_ok=True)
