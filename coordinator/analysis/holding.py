"""Sets an analysis up: where each variable is held, which are free, and who may read what."""

from collections.abc import Sequence

import numpy as np

from coopt.coordinator.analysis.ordering import reached
from coopt.coordinator.cases.names import Target
from coopt.coordinator.result import ANALYSIS, Result
from coopt.coordinator.settings import Settings
from coopt.coordinator.setup.merging import Merged
from coopt.coordinator.setup.preparation import plain_request
from coopt.coordinator.setup.warm_start_units import restated
from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.nlp.assembler import BadReply, IndexMap, check
from coopt.numerics.nlp.scaling import default_start
from coopt.numerics.nlp.team import Team
from coopt.protocol import analysis as a
from coopt.protocol.declarations import Declaration, Numbering, Quantity, joined, limited
from coopt.protocol.errors import ProblemError
from coopt.protocol.text import listed
from coopt.protocol.values import Named, flat_values

# The couplings' relative error. Limits get the looser tolerance of a solve without Hessians, so
# that its optimum is found feasible.
TOLERANCE, LIMIT_TOLERANCE = 1e-8, 1e-6


class Held:
    """The problem as an analysis sees it. Arrays are by the shared entries, in the merged units."""

    def __init__(
        self,
        team: Team,
        members: Sequence[tuple[Declaration, ...]],
        merged: Merged,
        settings: Settings,
    ) -> None:
        self.team, self.members, self.merged, self.settings = team, members, merged, settings
        self.declarations = {d.name: d for member in members for d in member}
        self.worker_of = {d.name: k for k, member in enumerate(members) for d in member}
        self.tolerance = float(settings.tolerance or TOLERANCE)
        self.level = float(settings.tolerance or LIMIT_TOLERANCE)
        self.shared, self.links = list(merged.shared.values()), list(merged.links.values())
        self.entries = Numbering(self.shared, None)
        self.lower, self.upper = joined(self.shared, "lower"), joined(self.shared, "upper")
        self.scale, self.ends = (
            joined(self.shared, "scale"),
            np.cumsum([q.size for q in self.shared]),
        )
        self.is_coupling = np.zeros(self.entries.size, bool)
        self.is_coupling[self.places(list(merged.producers))] = True
        self.link_rows = Numbering(self.links, limited(self.links))
        self.warnings: list[str] = []
        self.free_local: dict[str, Quantity] = {}  # by discipline, once the workers have answered
        self.equalities: list[a.Equality] = []
        self._earlier = settings.start and restated(settings.start, merged)
        self.start, self.unstarted = self._start(self._earlier)
        self._free = settings.posing.free
        self.free_shared = self._free_entries([t for t in self._free if t.discipline is None])
        self.reached = reached(
            [*self.declarations.values()],
            (t.name for t in self._free if t.discipline is None),
            (t.discipline for t in self._free if t.discipline is not None),
        )
        self.balanced_links = [
            link
            for link in self.links
            if (link.lower == link.upper).any()
            and not self.reached.isdisjoint(merged.contributors[link.name])
        ]

    @property
    def free_names(self) -> str:
        return listed(dict.fromkeys(target.name for target in self._free))

    @property
    def free_count(self) -> int:
        return len(self.free_shared) + sum(q.size for q in self.free_local.values())

    @property
    def surplus(self) -> int:
        """The free entries, less those of the equalities that they reach."""
        links = sum(int((link.lower == link.upper).sum()) for link in self.balanced_links)
        return self.free_count - links - sum(equality.count for equality in self.equalities)

    def places(self, names: Sequence[str]) -> Indices:
        return self.entries.of(self.merged.shared[name] for name in names)

    def by_name(self, values: Floats) -> Named:
        return {q.name: q.shaped(values[self.entries.of([q])]) for q in self.shared}

    def sender(self, worker: int) -> IndexMap:
        """With its places among the links' entries that have a limit."""
        own = {link.name for d in self.members[worker] for link in d.links}
        rows = self.link_rows.of(link for link in self.links if link.name in own)
        return IndexMap(listed(d.name for d in self.members[worker]), rows[:0], rows)

    def domain(self, declaration: Declaration) -> tuple[Floats, Floats]:
        """The bounds within which it may be called: its own, or wider ones that `changes` give."""
        conversions = {(c.source, c.target): c for c in self.merged.conversions([declaration])}
        own, sides = {q.name: q for q in declaration.shared}, [np.zeros((2, 0))]
        for name in declaration.reads:
            theirs = self.merged.shared[name]
            by = conversions.get((own[name].units or "", theirs.units or ""))
            factor, offset = (by.factor, by.offset) if by else (1.0, 0.0)
            lower, upper = (side * factor + offset for side in (own[name].lower, own[name].upper))
            sides.append(np.array([np.fmin(lower, theirs.lower), np.fmax(upper, theirs.upper)]))
        lower, upper = np.hstack(sides)
        return lower, upper

    def tell(self) -> None:
        """Have the workers hold their local variables."""
        merged, earlier, requests = self.merged, self._earlier, []
        for member in self.members:
            own = {d.name for d in member}
            free = (
                a.Free(t.discipline, t.name, t.entry) for t in self._free if t.discipline in own
            )
            problem = plain_request(member, merged, earlier, ANALYSIS, self.tolerance, alone=False)
            requests.append(a.Hold(problem, tuple(free), tuple(sorted(own & self.reached))))
        for k, reply in enumerate(self.team.ask(requests, a.Holding)):
            self._hear(k, reply, {each.discipline for each in requests[k].free})
        if self._free and self.surplus == self.free_count:
            raise ProblemError(
                f"no equality constraint or link depends on {self.free_names}, so nothing decides "
                "where it should go: give a limit with equals, or leave it out of free"
            )

    def _hear(self, worker: int, reply: a.Holding, asked: set[str]) -> None:
        sender = self.sender(worker)
        if reply.free.keys() != asked or any(q.start is None for q in reply.free.values()):
            raise BadReply(sender.name, "other free variables than were named")
        for quantity in reply.free.values():
            check(sender, joined([quantity], "start"), quantity.upper.shape)
        self.free_local |= reply.free
        self.equalities += reply.equalities
        for who, names in reply.clipped.items():
            self._warn_of_clipping(f"{listed(names) or 'a local variable'} of {who}")

    def _start(self, earlier: Result | None) -> tuple[Floats, set[str]]:
        """A coupling with no start gets a stand-in, which only a cycle may need."""
        given = flat_values(earlier.shared if earlier else {}, self.shared)
        given = np.where(np.isfinite(given), given, joined(self.shared, "start"))
        lacking = np.isnan(given)
        guess = np.where(lacking & self.is_coupling & ~(self.upper - self.lower < np.inf), 1, given)
        inside = default_start(guess, self.lower, self.upper)
        start = np.where(self.is_coupling & ~lacking, given, inside)
        moved = ~lacking & (start != given) & (self.lower < self.upper)
        if names := [q.name for q in self.shared if moved[self.entries.of([q])].any()]:
            self._warn_of_clipping(listed(names))
        return start, {name for name in self.merged.producers if lacking[self.places([name])].any()}

    def _warn_of_clipping(self, what: str) -> None:
        self.warnings.append(f"the start of {what} is outside its bounds, so it is moved onto them")

    def _free_entries(self, targets: Sequence[Target]) -> Indices:
        chosen = np.zeros(self.entries.size, bool)
        for target in targets:
            places = self.places([target.name])
            places = places if target.entry is None else places[[target.entry]]
            places = places[self.lower[places] < self.upper[places]]
            if not len(places):
                raise ProblemError(
                    f'"{target.name}" is fixed, by its bounds or by changes, so it cannot be free'
                )
            chosen[places] = True
        return np.flatnonzero(chosen)
