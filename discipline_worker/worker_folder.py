"""A worker's part of a run folder: its checkpoints, its local results, its disciplines' files."""

import json
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

from coopt.protocol.conversation import LocalResult
from coopt.protocol.errors import ProblemError
from coopt.protocol.identity import Identity, changes
from coopt.protocol.platform import GRACE_SECONDS
from coopt.protocol.storage import file_name, lock_folder, read_document, write_document

logger = logging.getLogger("coopt")

_RESULTS = "local.json"


class WorkerFolder:
    """Several workers may share `root`, as the ranks of one `mpirun` do."""

    def __init__(self, root: Path, names: Sequence[str], *, apart: bool) -> None:
        self._root = root
        self._own = root / "workers" / worker_name(names)
        # The launched worker of a run that was killed may still be ending its programs.
        self._lock = lock_folder(self._own, 0 if apart else GRACE_SECONDS)
        self.checkpoints = self._own / "checkpoints"
        self.results = self._own / _RESULTS

    def of_discipline(self, name: str) -> Path:
        path = discipline_folder(self._root, name)
        path.mkdir(parents=True, exist_ok=True)
        return path

    def outdated(self, identity: Identity) -> str | None:
        """How the model differs from the one that last ran here."""
        manifest = read_document(self._own / "worker.json", "worker", disciplines=dict)
        return changes(manifest["disciplines"], identity) if manifest else None

    def adopt(self, identity: Identity) -> None:
        try:
            write_document(self._own / "worker.json", "worker", {"disciplines": identity})
        except OSError as error:
            logger.warning("cannot write in %s: %s", self._own, error.strerror)

    def close(self) -> None:
        self._lock.close()


def worker_name(names: Sequence[str]) -> str:
    return file_name(" ".join(names))


def discipline_folder(root: Path, name: str) -> Path:
    return root / "disciplines" / file_name(name)


def write_results(path: Path, results: Iterable[LocalResult]) -> None:
    disciplines = {result.discipline: json.loads(result.to_json()) for result in results}
    write_document(path, "local-results", {"disciplines": disciplines})


def stored_results(root: Path) -> dict[str, LocalResult]:
    """The latest for each discipline, however they were shared among workers."""
    results = {}
    for path in sorted(root.glob(f"workers/*/{_RESULTS}"), key=lambda path: path.stat().st_mtime):
        document = read_document(path, "local-results", disciplines=dict)
        try:
            for name, fields in document["disciplines"].items() if document else ():
                results[name] = LocalResult.from_json(json.dumps(fields))
        except (KeyError, TypeError, ValueError) as error:
            raise ProblemError(f"{path} is damaged: {error!r}") from None
    return results
