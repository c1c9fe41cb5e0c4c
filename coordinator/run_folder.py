"""The coordinator's part of a run folder: which problem it is of, its checkpoints, its result."""

import contextlib
import logging
import secrets
import time
from pathlib import Path
from typing import Any

from coopt.coordinator.checkpoint import RunCheckpoint
from coopt.coordinator.costs import Costs, counts_in
from coopt.coordinator.history_file import HistoryFile
from coopt.coordinator.result import RESULT, Result
from coopt.coordinator.results.stored_best import BEST, StoredBest
from coopt.coordinator.upgrade import from_version_1
from coopt.protocol.checkpoints import Checkpoints
from coopt.protocol.counts import Amounts, Counts, added, read_counts, workers_counts, write_counts
from coopt.protocol.errors import ProblemError
from coopt.protocol.formats import RUN
from coopt.protocol.identity import Identity, changes, completed, differing, doubtful
from coopt.protocol.storage import read_document, write_atomically, write_document
from coopt.protocol.text import listed

logger = logging.getLogger("coopt")

NOT_ENDED = "the run has not ended"
_MANIFEST = "run.json"
_HISTORY = "history.jsonl"


class RunFolder:
    """The caller holds its lock. `start` names the design that the run begins from, if any.

    With it, a folder of another problem or another start holds a new run. Without it, a folder of
    another problem is refused, unless its run accepted no design, as when a model has a slip.
    """

    def __init__(self, path: Path, start: str | None) -> None:
        self.path, self.has_start = path, start is not None
        self._start, self.history = start, HistoryFile(path / _HISTORY)
        self.may_have_changed = False  # if so, the solver's stored state is not to be trusted
        self._manifest = read_document(path / _MANIFEST, RUN, needed=not start)
        self.checkpoints = checkpoints_in(path)

    def required(self) -> Identity | None:
        """The disciplines that the run must have, if it can only go on."""
        return self._manifest["disciplines"] if self._manifest and self._must_go_on() else None

    def unfinished(self) -> str | None:
        """The name of the run that must go on, if any."""
        return self._manifest["run"] if self._manifest and self._start is None else None

    def refusal(self, change: str) -> ProblemError:
        return ProblemError(
            f"the run folder {self.path} is of a different problem: {change}. Use another folder, "
            f"or begin a new run from its last design with --start {self.path} (start= in Python)"
        )

    def run_of(self, identity: Identity, terms: dict[str, str]) -> str:
        """The name of the run that goes on here, or of a new one. `terms` too must not change."""
        if manifest := self._manifest:
            other = listed(differing(manifest["terms"], terms))
            change = changes(manifest["disciplines"], identity) or (other and f"changed {other}")
            if not change and self._start in (None, manifest["start"]):
                self._complete(manifest, identity)
                return str(manifest["run"])
            if self._must_go_on():
                raise self.refusal(change)
        run = secrets.token_hex(8)
        fields = {"run": run, "start": self._start, "terms": terms, "disciplines": identity}
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._keep_earlier_result()
            (self.path / BEST).unlink(missing_ok=True)
            write_document(self.path / _MANIFEST, RUN, fields)
        except OSError as error:
            raise ProblemError(f"cannot write in {self.path}: {error.strerror}") from None
        return run

    def counts(self, run: str) -> Counts:
        """The coordinator's, from the run's earlier calls."""
        return _counts(self.path, self.checkpoints, run)

    def workers_counts(self, run: str) -> dict[str, Amounts]:
        return workers_counts(self.path, run)

    def save_counts(self, run: str, counts: Counts) -> None:
        write_counts(self.path, run, counts)

    def outdate_result(self) -> None:
        """The run has gone on since, and its last checkpoint must be what `--start` finds."""
        (self.path / RESULT).unlink(missing_ok=True)

    def write_result(self, result: Result) -> None:
        try:
            write_atomically(self.path / RESULT, result.to_json().encode())
        except OSError as error:
            logger.warning("cannot write %s: %s", self.path / RESULT, error.strerror)
            with contextlib.suppress(OSError):
                self.outdate_result()

    def _complete(self, manifest: dict[str, Any], identity: Identity) -> None:
        """Store the digests of source where the first release left only those of bytecode."""
        if names := doubtful(manifest["disciplines"], identity):
            self.may_have_changed = True
            logger.warning(
                "%s: the code has changed since this run began, or Python or a library has: the "
                "run folder does not tell which. This is a warm start, with a new journal.",
                listed(names),
            )
        if (known := completed(manifest["disciplines"], identity)) != manifest["disciplines"]:
            with contextlib.suppress(OSError):
                write_document(self.path / _MANIFEST, RUN, manifest | {"disciplines": known})

    def _must_go_on(self) -> bool:
        return self._start is None and bool(self.checkpoints.names())

    def _keep_earlier_result(self) -> None:
        if (self.path / RESULT).exists():
            count = 1
            while (self.path / f"result.{count}.json").exists():
                count += 1
            write_atomically(self.path / f"result.{count}.json", (self.path / RESULT).read_bytes())


def checkpoints_in(path: Path | None) -> Checkpoints[RunCheckpoint]:
    """With no folder they are kept in memory."""
    return Checkpoints(path and path / "checkpoints", RunCheckpoint, from_version_1)


def is_run_folder(path: Path) -> bool:
    return (path / _MANIFEST).is_file()


def last_result(path: Path) -> Result:
    """The result in a file or a run folder. A run that was killed has its last checkpoint's."""
    if is_run_folder(path) and not (path / RESULT).exists():
        read_document(path / _MANIFEST, RUN)
        checkpoints = checkpoints_in(path)
        if not checkpoints.names():
            raise ProblemError(
                f"the run in {path} has not accepted any design yet: leave out --start"
            )
        name = checkpoints.names()[-1]
        run = checkpoints.run_of(name)
        state = HistoryFile(path / _HISTORY).completed(run, checkpoints.state(name))
        result = state.result("interrupted", NOT_ENDED)
        result.best = StoredBest(path).result
        costs = Costs(time.perf_counter())
        costs.resume(_counts(path, checkpoints, run))
        costs.add_to(result, workers_counts(path, run))
        return result
    return Result.load(path)


def _counts(path: Path, checkpoints: Checkpoints[RunCheckpoint], run: str) -> Counts:
    counts, names = read_counts(path, run), checkpoints.names(run)
    if counts is None and names and not (path / _HISTORY).exists():
        with contextlib.suppress(ProblemError):
            counts = counts_in(Result.load(path))
    counts = counts or Counts()
    # A run that was killed has spent at least the seconds of its last row.
    spent = checkpoints.state(names[-1]).rows[-1].get("seconds", 0.0) if names else 0.0
    unrecorded = max(spent - sum(counts.seconds.values()), 0.0)
    return Counts(added(counts.seconds, {"solve": unrecorded}), counts.disciplines)
