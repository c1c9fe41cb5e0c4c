"""The best feasible design of a run, kept beside its checkpoints so that it outlives a resume."""

import logging
from dataclasses import replace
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

    def offer(self, result: Result, margin: float) -> None:
        """Make the stored design the `result`'s best, if it is better by this relative `margin`."""
        earlier, best = self.result, result.best
        if earlier and not (
            best and best.objective - margin * abs(best.objective) <= earlier.objective
        ):
            result.best = earlier

    def keep_best_of(self, result: Result) -> None:
        """For a run that stores none as it goes. Its designs have their ids."""
        if (best := result.best) and not (self.result and self.result.objective <= best.objective):
            message = f"the best feasible design that the run met, by iteration {best.iterations}"
            self.keep(replace(best, status="feasible", message=message))

    def keep(self, best: Result) -> None:
        self.result = best
        if self._file:
            try:
                write_atomically(self._file, best.to_json().encode())
            except OSError as error:
                logger.warning("cannot write %s: %s", self._file, error.strerror)
