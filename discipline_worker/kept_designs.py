"""A worker's parts of the designs that the coordinator may come back to, by their ids."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from coopt.discipline_worker.worker_folder import read_results, write_results
from coopt.protocol.conversation import LocalResult
from coopt.protocol.storage import file_name
from coopt.protocol.values import blended

if TYPE_CHECKING:  # declaring a problem must not load the solver
    from coopt.discipline_worker.learnt import Learnt

logger = logging.getLogger("coopt")

Parts = dict[str, LocalResult]  # by discipline

# The designs whose learnt curvature is kept too. It is far larger than they are.
KEPT_CURVATURES = 8


class KeptDesigns:
    """The last `count` are in memory, and all of them in `folder` if there is one."""

    def __init__(self, folder: Path | None, count: int) -> None:
        self._folder, self._count = folder, count
        self._recent: dict[str, Parts] = {}
        self.learnt: dict[str, dict[str, Learnt]] = {}  # by id and discipline

    def keep(self, id: str, results: Sequence[LocalResult]) -> None:
        self._recent[id] = {result.discipline: result for result in results}
        if len(self._recent) > self._count:
            del self._recent[next(iter(self._recent))]
        if self._folder:
            try:
                self._folder.mkdir(exist_ok=True)
                write_results(self._folder / f"{file_name(id)}.json", results)
            except OSError as error:
                logger.warning("cannot write in %s: %s", self._folder, error.strerror)

    def keep_learnt(self, id: str, learnt: dict[str, "Learnt"]) -> None:
        self.learnt = dict([*self.learnt.items()][1 - KEPT_CURVATURES :]) | {id: learnt}

    def get(self, id: str) -> Parts:
        """Empty if it is not known here."""
        if id in self._recent or not self._folder:
            return self._recent.get(id, {})
        return read_results(self._folder / f"{file_name(id)}.json")

    def blend(self, weights: Mapping[str, float]) -> Parts:
        """The weighted sum of the local variables, with the first design's multipliers."""
        designs, found = [self.get(id) for id in weights], {}
        for name, first in designs[0].items() if designs else ():
            parts = [design.get(name, first).local for design in designs]
            found[name] = replace(first, local=blended(parts, weights.values()))
        return found
