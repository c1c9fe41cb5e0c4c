"""A worker's part of a run folder: its checkpoints, its local results, its disciplines' files."""

import json
import logging
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from coopt.protocol.conversation import LocalResult
from coopt.protocol.counts import Counts, read_counts, workers_counts, write_counts
from coopt.protocol.errors import ProblemError
from coopt.protocol.formats import LOCAL_RESULTS, WORKER
from coopt.protocol.identity import Identity, changes, doubtful
from coopt.protocol.platform import GRACE_SECONDS
from coopt.protocol.storage import file_name, lock_folder, read_document, write_document

logger = logging.getLogger("coopt")

_MANIFEST, _RESULTS = "worker.json", "local.json"


class WorkerFolder:
    """Several workers may share `root`, as the ranks of one `mpirun` do."""

    def __init__(self, root: Path, names: Sequence[str], *, apart: bool) -> None:
        self._root, self._names = root, names
        self.own = root / "workers" / worker_name(names)
        # The launched worker of a run that was killed may still be ending its programs.
        self._lock = lock_folder(self.own, 0 if apart else GRACE_SECONDS)
        self.checkpoints = self.own / "checkpoints"
        self.results = self.own / _RESULTS
        self.designs = self.own / "designs"

    @cached_property
    def _manifest(self) -> dict[str, Any] | None:
        return read_document(self.own / _MANIFEST, WORKER)

    def of_discipline(self, name: str) -> Path:
        path = discipline_folder(self._root, name)
        path.mkdir(parents=True, exist_ok=True)
        return path

    def outdated(self, identity: Identity) -> str | None:
        """How the model differs from the one that last ran here."""
        return changes(self._manifest["disciplines"], identity) if self._manifest else None

    def declared(self, identity: Identity) -> Identity:
        """The digests by which the model is known here, whatever coopt and Python now make of it.

        A coordinator of the first release recognises no others.
        """
        known = self._manifest
        if not known or self.outdated(identity) or doubtful(known["disciplines"], identity):
            return identity
        return identity | dict(known["declared"])

    def adopt(self, identity: Identity) -> None:
        self._manifest = {"disciplines": identity, "declared": self.declared(identity)}
        try:
            write_document(self.own / _MANIFEST, WORKER, self._manifest)
        except OSError as error:
            logger.warning("cannot write in %s: %s", self.own, error.strerror)

    def counts(self, run: str) -> Counts:
        """This worker's seconds so far, and its disciplines' counts wherever they ran."""
        own, stored = read_counts(self.own, run) or Counts(), workers_counts(self._root, run)
        return Counts(own.seconds, {name: stored[name] for name in self._names if name in stored})

    def save_counts(self, run: str, counts: Counts) -> None:
        write_counts(self.own, run, counts)

    def close(self) -> None:
        self._lock.close()


def worker_name(names: Sequence[str]) -> str:
    return file_name(" ".join(names))


def discipline_folder(root: Path, name: str) -> Path:
    return root / "disciplines" / file_name(name)


def write_results(path: Path, results: Iterable[LocalResult]) -> None:
    disciplines = {result.discipline: json.loads(result.to_json()) for result in results}
    write_document(path, LOCAL_RESULTS, {"disciplines": disciplines})


def stored_results(root: Path) -> dict[str, LocalResult]:
    """The latest for each discipline, however they were shared among workers."""
    results: dict[str, LocalResult] = {}
    for path in sorted(root.glob(f"workers/*/{_RESULTS}"), key=lambda path: path.stat().st_mtime):
        results |= read_results(path)
    return results


def read_results(path: Path) -> dict[str, LocalResult]:
    document = read_document(path, LOCAL_RESULTS)
    try:
        stored = document["disciplines"] if document else {}
        return {name: LocalResult.from_json(json.dumps(fields)) for name, fields in stored.items()}
    except (KeyError, TypeError, ValueError) as error:
        raise ProblemError(f"{path} is damaged: {error}") from None
