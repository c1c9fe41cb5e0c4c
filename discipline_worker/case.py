"""The case that a worker has in hand: its disciplines as changed, and where they start."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from coopt.discipline_worker.checkpoint import WorkerCheckpoint
from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.kept_designs import KeptDesigns
from coopt.discipline_worker.offering import Offers
from coopt.discipline_worker.own_choices import OwnChoices
from coopt.discipline_worker.posing import posed, started, widened
from coopt.protocol.cases import Pose
from coopt.protocol.conversation import Earlier, LocalResult, Prepare
from coopt.protocol.text import listed

log = logging.getLogger("coopt")

# The designs that stay in memory. A launched worker's local variables are in each result too.
KEPT_APART, KEPT_LAUNCHED = 10_000, 8


class CaseInHand:
    """`start` is the local results of an earlier run, and `folder` is for the kept designs."""

    def __init__(
        self,
        declared: list[Discipline],
        offers: Offers,
        start: Mapping[str, LocalResult],
        folder: Path | None,
    ) -> None:
        self._declared, self._offers, self._start = declared, offers, dict(start)
        self.designs = KeptDesigns(folder, KEPT_APART if offers.apart else KEPT_LAUNCHED)
        self.choices = OwnChoices(declared, offers, self.designs)
        self.disciplines = declared
        self._pose: Pose | None = None

    @property
    def starts(self) -> Sequence[str]:
        """The ids of the designs that a warm start begins at, nearest first."""
        return [*self._pose.starts] if self._pose and not self._pose.cold else []

    def pose(self, request: Pose) -> None:
        bounds = self.choices.resolved(request)
        self._pose, self.disciplines = request, posed(self._declared, request, self._offers, bounds)

    def unpose(self) -> None:
        """Go back to the disciplines as they were declared."""
        self._pose, self.disciplines, self.choices.settled = None, self._declared, None

    def to_solve(
        self, request: Prepare, recalled: WorkerCheckpoint | None
    ) -> tuple[Prepare, dict[str, Earlier]]:
        """Fit `disciplines` to the request. Returns that, as it is meant, and the warm start."""
        if self._offers.apart or self._pose:
            self.disciplines = widened(self.disciplines, request, self._offers)
        earlier = self._earlier(request, recalled)
        if self._pose and self._pose.cold and recalled is None:
            self.disciplines = started(self.disciplines, earlier)
            return replace(request, earlier=None), {}
        return request, earlier

    def to_analyse(self, request: Prepare) -> tuple[list[Discipline], dict[str, Earlier]]:
        """A solve that trims the analysis then begins at no kept design."""
        found = widened(self.disciplines, request, self._offers), self._earlier(request, None)
        self._pose = None
        return found

    def to_eliminate(
        self, request: Prepare, recalled: WorkerCheckpoint | None
    ) -> tuple[list[Discipline], dict[str, Earlier]]:
        """The case stays as it is, since the coordinator may yet choose the other form."""
        return widened(self.disciplines, request, self._offers), self._earlier(request, recalled)

    def _earlier(self, request: Prepare, recalled: WorkerCheckpoint | None) -> dict[str, Earlier]:
        """Where each discipline's local variables start, if not as declared."""
        earlier = {known.discipline: known for known in request.earlier or ()}
        if request.earlier is None and recalled is None:
            return earlier
        own = dict(self._start)
        if not self._offers.apart:
            own |= {name: known.local for name, known in earlier.items() if known.local}
        elif self._pose and self._pose.starts:
            own |= (kept := self.designs.blend(self._pose.starts))
            if lacking := [d.name for d in self._declared if d.local and d.name not in kept]:
                log.warning("%s: the design to start from was not kept here", listed(lacking))
        if recalled:
            own |= {name: LocalResult(name, at, {}, {}) for name, at in recalled.local.items()}
        for name, local in own.items():
            earlier[name] = replace(earlier.get(name, Earlier(name, {}, None)), local=local)
        return earlier
