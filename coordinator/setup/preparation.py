"""The master's half of setting a run up: who holds what, and how it is scaled."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from coopt.coordinator.methods.catalogue import METHODS
from coopt.coordinator.result import Result
from coopt.coordinator.settings import Settings
from coopt.coordinator.setup.merging import Merged
from coopt.coordinator.setup.starting_values import starting_values
from coopt.coordinator.setup.warm_start_units import restated
from coopt.coordinator.solver_state import MasterState, ScalingState
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.steps import Iteration
from coopt.numerics.nlp import scaling
from coopt.numerics.nlp.assembler import Assembler, BadReply, IndexMap, check
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.start import Start, start_push
from coopt.numerics.nlp.team import Team
from coopt.numerics.nlp.termination import Termination
from coopt.protocol import conversation as c
from coopt.protocol import limits
from coopt.protocol.declarations import Declaration, Numbering, Quantity, free, joined, limited
from coopt.protocol.errors import ProblemError
from coopt.protocol.text import listed
from coopt.protocol.values import Named, flat_values

# With Hessians the last digits cost an iteration or two. Without, they cost many evaluations.
NEWTON_TOLERANCE, SQP_TOLERANCE = 1e-8, 1e-6


class Preparation:
    """After `run`: the master's scaled `region` and `start`, and the way back to users' units."""

    region: Region
    start: Start
    resumed: MasterState | None  # if there is one, the method goes on from it and not `start`

    def __init__(
        self,
        team: Team,
        members: Sequence[tuple[Declaration, ...]],
        merged: Merged,
        settings: Settings,
    ) -> None:
        self._members, self.merged, self._settings = members, merged, settings
        self.declarations = [declaration for member in members for declaration in member]
        self._entry = METHODS[settings.method]
        self.without_hessian = [d.name for d in self.declarations if not d.has_hessian]
        exact = not self.without_hessian
        self.newton = exact if self._entry.newton is None else self._entry.newton
        default = NEWTON_TOLERANCE if self.newton and exact else SQP_TOLERANCE
        self.tolerance = float(settings.tolerance or default)
        self.shared, self.links = list(merged.shared.values()), list(merged.links.values())
        self.lower, self.upper = joined(self.shared, "lower"), joined(self.shared, "upper")
        self.free, self.limited = free(self.shared), limited(self.links)
        if self._entry.newton is not False and self._entry.decomposed:
            _check_borders(self.declarations, merged)
        self._floor = np.zeros_like(self.lower)  # of the scales
        self.entries = Numbering(self.shared, None)
        namers = [len(merged.namers[q.name]) for q in self.shared]
        self.shares = 1.0 / np.repeat(namers, [q.size for q in self.shared])[self.free]
        shared, links = Numbering(self.shared, self.free), Numbering(self.links, self.limited)
        self._own_shared = [_used(merged.shared, member, "shared") for member in members]
        self._own_links = [_used(merged.links, member, "links") for member in members]
        index_maps = [
            IndexMap(listed([d.name for d in member]), shared.of(variables), links.of(rows))
            for member, variables, rows in zip(
                members, self._own_shared, self._own_links, strict=True
            )
        ]
        self.assembler = Assembler(team, index_maps, shared.size, links.size)

    def run(
        self, earlier: Result | None, state: MasterState | None, stamp: int, first_round: int
    ) -> None:
        """Go on from `state` if every worker recalls its own of the round `stamp`, and else begin
        at the `earlier` design, if any."""
        team, earlier = self.assembler.team, earlier and restated(earlier, self.merged)
        prepared = team.ask(
            [self.request(k, earlier, first_round) for k in range(len(team))], c.Prepared
        )
        self.resumed = state if all(reply.recalled == stamp for reply in prepared) else None
        if self.resumed:
            stored = self.resumed.scaling
            self.values, self._first_scale = stored.start, stored.first_scale
            self.scale, self._floor = stored.scale, stored.floor.copy()
            self._place()
            self.objective_scale, self.link_scale = stored.objective_scale, stored.link_scale
        else:
            self.values, self._first_scale, self._ceiling = starting_values(
                self.merged, earlier, self.sweep, newton=self.newton
            )
            self._find_scales(self._place(), earlier)
        self._agree()
        if earlier is not None and not self.resumed:
            self.start = Start(self.start.point, *self._multipliers(earlier))

    def review(self, variables: Floats) -> c.Reviewed:
        """How far the scaling has drifted at the last accepted iterate."""
        replies = self.assembler.tell(c.Review(restart=False), c.Reviewed)
        own = scaling.drift(self.scale, self._followed(self.unscaled(variables)))
        worst = np.max([(own, 1.0, 1.0), *(astuple(reply) for reply in replies)], axis=0)
        return c.Reviewed(*worst.tolist())

    def restart(self, last: Iteration, factors: Floats | None = None, size: float = 0.0) -> None:
        """Scale anew at that iterate. `factors` and `size` are those of a `Rescaling` there."""
        magnitude = self.new_termination().magnitude(
            last.merit.objective, last.errors.objective_terms
        )
        self.assembler.tell(c.Review(restart=True, size=size), c.Reviewed)
        values, most = self.unscaled(last.variables), self.objective_scale / (size or magnitude)
        scale = self._first_scale = self._followed(values)
        if factors is not None:
            free, floor = self.free, self._floor
            scale[free], floor[free] = scaling.refitted(
                scale[free], self.scale[free], floor[free], factors[:, 0]
            )
        push = start_push(self.newton, warm=False)
        self.values = scaling.starting_point(values, self.lower, self.upper, scale, push)
        self._ceiling, self.resumed = scale, None
        self._find_scales(self._place(), None)
        self.objective_scale = min(self.objective_scale, most)  # slopes vanish near an optimum
        self._agree()

    def snapshot(self) -> ScalingState:
        scales = self._first_scale, self.scale, self._floor.copy()
        return ScalingState(self.values, *scales, self.objective_scale, self.link_scale)

    def new_termination(self) -> Termination:
        """The test for optimality, under the present scaling."""
        return Termination(self.tolerance, self.objective_scale)

    def unscaled(self, variables: Floats) -> Floats:
        """Every shared entry in the user's units, from the free scaled ones."""
        values: Floats = self.values.copy()
        values[self.free] = variables[:, 0] * self.scale[self.free]
        return np.clip(values, self.lower, self.upper, out=values)

    def by_name(self, values: Floats) -> Named:
        return {q.name: q.shaped(values[self.entries.of([q])]) for q in self.shared}

    def request(self, worker: int, earlier: Result | None, first_round: int) -> c.Prepare:
        settings, member = self._settings, self._members[worker]
        return c.Prepare(
            method=settings.method,
            options=dict(settings.options),
            newton=self.newton,
            alone=self._entry.alone,
            tolerance=self.tolerance,
            round=first_round,
            shared=tuple(self._own_shared[worker]),
            links=tuple(self._own_links[worker]),
            shared_names=tuple(self.merged.shared),
            earlier=tuple(_earlier(earlier, d.name) for d in member) if earlier else None,
            conversions=self.merged.conversions(member),
        )

    def sweep(self, ready: set[str], known: dict[str, Floats]) -> dict[str, Floats]:
        """Run the `ready` producers at the `known` values, for their other couplings."""
        requests = []
        for member, own in zip(self._members, self._own_shared, strict=True):
            names = tuple(d.name for d in member if d.name in ready)
            read = {q.name: known[q.name] for q in own if q.name in known} if names else {}
            requests.append(c.Sweep(names, read))
        found = {}
        replies = self.assembler.team.ask(requests, c.Swept)
        for index_map, member, reply in zip(
            self.assembler.index_maps, self._members, replies, strict=True
        ):
            produced = (name for d in member if d.name in ready for name in d.produces)
            for name in (name for name in produced if name not in known):
                if name not in reply.couplings:
                    raise BadReply(index_map.name, f'no start for the coupling "{name}"')
                found[name] = check(
                    index_map, reply.couplings[name], (self.merged.shared[name].size,)
                )
        return found

    def _followed(self, values: Floats) -> Floats:
        given = joined(self.shared, "scale")
        return np.maximum(
            scaling.followed(values, self.lower, self.upper, self.scale, given), self._floor
        )

    def _agree(self) -> None:
        """Give the workers the scaling."""
        scale, shares = self.scale[self.free], self.shares
        self.assembler.ask(
            lambda s: c.Scale(
                self.objective_scale, scale[s.shared], self.link_scale[s.links], shares[s.shared]
            ),
            c.Scaled,
        )
        self.region = self._region()
        self.start = Start((self.values / self.scale)[self.free, None])

    def _place(self) -> list[c.Placed]:
        places = [self.entries.of(own) for own in self._own_shared]
        requests = [
            c.Place(self.values[at], self._first_scale[at], self._floor[at], bool(self.resumed))
            for at in places
        ]
        return self.assembler.team.ask(requests, c.Placed)

    def _find_scales(self, placed: Sequence[c.Placed], earlier: Result | None) -> None:
        assembler = self.assembler
        for index_map, reply in zip(assembler.index_maps, placed, strict=True):
            check(index_map, np.array([reply.objective, reply.local_slope]), (2,))
        self._raise_scales(placed)
        slope = largest(assembler.sum_shared([reply.gradient for reply in placed]))
        slope = max(slope, *(reply.local_slope for reply in placed))
        if earlier is not None and earlier.history:  # near an optimum, slopes say little
            slope = max(slope, min(1.0, abs(earlier.history[0]["objective"] - earlier.objective)))
        self.objective_scale = scaling.objective_scale(slope, sum(r.objective for r in placed))
        self.link_scale = scaling.row_scale(
            np.sqrt(np.abs(assembler.sum_links([reply.link_slopes for reply in placed])[:, 0])),
            assembler.sum_links([reply.links for reply in placed])[:, 0],
            scaling.extent(*self._link_limits()),
            joined(self.links, "scale")[self.limited],
        )

    def _raise_scales(self, placed: Sequence[c.Placed]) -> None:
        """Where the start has proved too small a guide, as a coupling's first guess may."""
        free, self.scale = self.free, self._first_scale.copy()
        influence = self.assembler.sum_shared([reply.influence for reply in placed])[:, 0]
        scale = scaling.raised(self.scale[free], influence, self._ceiling[free])
        produced = self.assembler.sum_shared([reply.produced for reply in placed])[:, 0]
        produced = np.minimum(produced, (self.upper - self.lower)[free])
        larger = np.isnan(joined(self.shared, "scale"))[free] & (
            produced > scaling.ORDINARY * scale
        )
        self.scale[free] = scaling.power_of_two(np.where(larger, produced, scale))

    def _link_limits(self) -> list[Floats]:
        return [joined(self.links, side)[self.limited] for side in ("lower", "upper")]

    def _region(self) -> Region:
        scale, link_scale = self.scale[self.free, None], self.link_scale[:, None]
        lower, upper = (limit[:, None] for limit in self._link_limits())
        return Region(
            self.lower[self.free, None] / scale,
            self.upper[self.free, None] / scale,
            *scaling.relaxed(lower, upper, link_scale, scaling.relaxation(self.tolerance)),
            1 / scale,
            scaling.row_unit(lower, upper, link_scale),
        )

    def _multipliers(self, earlier: Result) -> tuple[Floats, Floats]:
        known = {name: link["multiplier"] for name, link in earlier.links.items()}
        links = -flat_values(known, self.links)[self.limited] / self.link_scale
        prices = (flat_values(earlier.bound_multipliers, self.shared) * self.scale)[self.free]
        scale = self.objective_scale
        return np.nan_to_num(scale * links)[:, None], np.nan_to_num(scale * prices)[:, None]


def _used(merged: dict[str, Quantity], member: Sequence[Declaration], kind: str) -> list[Quantity]:
    names = {q.name for declaration in member for q in getattr(declaration, kind)}
    return [quantity for name, quantity in merged.items() if name in names]


def _earlier(result: Result, name: str) -> c.Earlier:
    local = None
    if name in result.local:
        local = c.LocalResult(
            name, _floats(result.local[name]), {}, _floats(result.multipliers.get(name, {}))
        )
    return c.Earlier(name, _floats(result.sensitivities.get(name, {})), local)


def _floats(named: dict[str, Any]) -> Named:
    """A user may have edited a result, with ints or lists."""
    return {name: np.asarray(value, dtype=np.float64).ravel() for name, value in named.items()}


def _check_borders(declarations: Sequence[Declaration], merged: Merged) -> None:
    """A discipline's Schur complement is dense, however sparse its Hessian."""
    shared = {name: int(free([q]).sum()) for name, q in merged.shared.items()}
    links = {name: int(limited([q]).sum()) for name, q in merged.links.items()}
    for own in declarations:
        count = sum(shared[q.name] for q in own.shared) + sum(links[q.name] for q in own.links)
        if count > limits.DENSE_ENTRIES:
            raise ProblemError(
                f"{own.name} has {count:,} free shared entries and link rows, and its Schur "
                f"complement is dense: the limit is {limits.DENSE_ENTRIES:,}. Make local what no "
                "other discipline reads"
            )
