"""The shared variables' start, found by a run's own code, with stand-ins where a run would stop."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from coopt.coordinator.settings import Settings
from coopt.coordinator.setup.merging import Merged
from coopt.coordinator.setup.preparation import Preparation
from coopt.coordinator.setup.starting_values import StartingValues, starting_values
from coopt.discipline_worker.checks.subject import Subject
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.scaling import default_start
from coopt.numerics.nlp.team import Reply
from coopt.protocol.conversation import Sweep, Swept
from coopt.protocol.declarations import Declaration, Quantity
from coopt.protocol.errors import ProblemError


def _stand_in(variable: Quantity) -> Floats:
    """Fewer functions fail at one than at zero."""
    start = default_start(np.full(variable.size, np.nan), variable.lower, variable.upper)
    return np.asarray(np.clip(np.where(start == 0, 1.0, start), variable.lower, variable.upper))


class _Sweepers:
    """A team of one worker, which answers sweeps alone."""

    def __init__(self, subjects: Sequence[Subject], merged: Merged) -> None:
        self.unswept: set[str] = set()
        self._subjects = {subject.discipline.name: subject for subject in subjects}
        self._merged = merged

    def __len__(self) -> int:
        return 1

    def ask(self, requests: Sequence[object], reply: type[Reply]) -> list[Reply]:
        request, couplings = cast(Sweep, requests[0]), {}
        for subject in (self._subjects[name] for name in request.disciplines):
            found = subject.sweep(request.known)
            for name in (q.name for q in subject.layout.couplings if q.name not in request.known):
                if name not in found:
                    self.unswept.add(name)
                couplings[name] = found.get(name, _stand_in(self._merged.shared[name]))
        return [cast(Reply, Swept(couplings))]


class StartingPoint:
    """`request` prepares the subjects. After `find`, `unswept` is the couplings with stand-ins."""

    def __init__(
        self, subjects: Sequence[Subject], declarations: Sequence[Declaration], merged: Merged
    ) -> None:
        sweepers = _Sweepers(subjects, merged)
        self._prepared = Preparation(sweepers, [tuple(declarations)], merged, Settings())
        self.merged, self.unswept = merged, sweepers.unswept
        self.request = self._prepared.request(0, None, 0)

    def find(self) -> str | None:
        """Return why a run would find no start, if it would not."""
        try:
            self._found = self._start_of(self.merged)
        except ProblemError as cycle:
            stand_ins = {
                name: replace(variable, start=_stand_in(variable))
                for name, variable in self.merged.shared.items()
                if variable.start is None and name in self.merged.producers
            }
            self.unswept.update(stand_ins)
            self._found = self._start_of(
                replace(self.merged, shared=self.merged.shared | stand_ins)
            )
            return str(cycle)
        return None

    def is_zero(self, name: str) -> bool:
        return not self._found.values[self._prepared.entries.of([self.merged.shared[name]])].any()

    def of(self, subject: Subject, guessed: Sequence[str] = ()) -> tuple[Floats, Floats]:
        """The start and the scale of its shared entries, with stand-ins for those `guessed`."""
        values, entries = self._found.values.copy(), self._prepared.entries
        for variable in (self.merged.shared[name] for name in guessed):
            values[entries.of([variable])] = _stand_in(variable)
        at = entries.of(subject.layout.shared)
        return values[at], self._found.scale[at]

    def _start_of(self, merged: Merged) -> StartingValues:
        return starting_values(merged, None, self._prepared.sweep, newton=self._prepared.newton)
