"""The best feasible design of a run, kept beside its checkpoints so that it outlives a resume."""

import logging
from pathlib import Path

from coopt.coordinator.result import Result
from coopt.protocol.errors import ProblemError
from coopt.protocol.storage import write_atomically

logger = logging.getLogger("coopt")

BEST = "best.json"


class StoredBest:
    """With no `folder` it is kept in memory, for a run that goes on after a worker was replaced."""

    def __init__(self, folder: Path | None) -> None:
        self._file = folder and folder / BEST
        self.result: Result | None = None
        if self._file and self._file.exists():
            try:
                self.result = Result.load(self._file)
            except ProblemError:
                logger.warning("%s is damaged, and is passed over", self._file)

    def keep(self, best: Result) -> None:
        self.result = best
        if self._file:
            try:
                write_atomically(self._file, best.to_json().encode())
            except OSError as error:
                logger.warning("cannot write %s: %s", self._file, error.strerror)
