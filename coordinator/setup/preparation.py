"""The master's half of setting a run up: who holds what, and how it is scaled."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from coopt.coordinator.methods.catalogue import METHODS
from coopt.coordinator.result import Result, is_analysis
from coopt.coordinator.settings import Settings
from coopt.coordinator.setup.merging import Merged
from coopt.coordinator.setup.starting_values import started_at, starting_values
from coopt.coordinator.setup.warm_start_units import restated
from coopt.coordinator.solver_state import MasterState, ScalingState
from coopt.numerics import tuning
from coopt.numerics.linalg.sparse import Floats, Mask
from coopt.numerics.master.interior import NoAnswer
from coopt.numerics.master.steps import Iteration
from coopt.numerics.nlp import presolve, scaling
from coopt.numerics.nlp.assembler import Assembler, BadReply, IndexMap, check
from coopt.numerics.nlp.bounds import pushed_inside
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.saddles import nudged
from coopt.numerics.nlp.start import WARM_PUSH, Start, start_push
from coopt.numerics.nlp.team import Team
from coopt.numerics.nlp.termination import Termination
from coopt.protocol import conversation as c
from coopt.protocol import verdicts as v
from coopt.protocol.borders import check_borders
from coopt.protocol.cases import Rebegin, Rebegun
from coopt.protocol.declarations import Declaration, Numbering, Quantity, free, joined, limited
from coopt.protocol.text import listed
from coopt.protocol.values import Named, flat_values
from coopt.records import record

# With Hessians the last digits cost an iteration or two. Without, they cost many evaluations.
NEWTON_TOLERANCE, SQP_TOLERANCE = 1e-8, 1e-6


@record
class Rescaling:
    """How the scales have to change before the design can be judged."""

    factors: Floats  # on the free shared entries' scales
    move: Floats  # of those entries, in the old scales
    size: float  # of the scaled objective, if the variables' scales are to fall to it; else 0


@record
class Suspicion:
    """What to nudge off a saddle, beside the local variables that the workers suspect."""

    shared: Mask  # by the free shared entries
    disciplines: tuple[str, ...]  # those of which every local variable moves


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
        self.members, self.merged, self._settings = members, merged, settings
        self.declarations = [declaration for member in members for declaration in member]
        self._entry = METHODS[settings.method]
        self.without_hessian = [d.name for d in self.declarations if not d.has_hessian]
        exact = not self.without_hessian
        self.newton = exact if self._entry.newton is None else self._entry.newton
        default = NEWTON_TOLERANCE if self.newton and exact else SQP_TOLERANCE
        self.tolerance = float(settings.tolerance or default)
        self.dear = settings.dear
        self.newton &= not self.dear  # stand-ins are managed among SQP steps
        self.shared, self.links = list(merged.shared.values()), list(merged.links.values())
        self.lower, self.upper = joined(self.shared, "lower"), joined(self.shared, "upper")
        self.free, self.limited = free(self.shared), limited(self.links)
        self._floor = np.zeros_like(self.lower)  # of the scales
        self.origin = np.zeros_like(self.lower)  # a scaled entry is (value - origin) / scale
        self._pinned = np.zeros(np.count_nonzero(self.free), bool)
        self.further = False  # whether every worker knows the messages of protocol/verdicts.py
        self.inexact = False  # whether values, too, change when the differences are refined
        self.linear = False  # whether this is known to be a linear programme
        self.warm = False  # whether the method is about to begin at another run's design
        self.has_copies = self._entry.alone and self._entry.decomposed
        self.entries = Numbering(self.shared, None)
        namers = [len(merged.namers[q.name]) for q in self.shared]
        self.shares = 1.0 / np.repeat(namers, [q.size for q in self.shared])[self.free]
        shared, links = Numbering(self.shared, self.free), Numbering(self.links, self.limited)
        self.own_shared = [used_by(merged.shared, member, "shared") for member in members]
        self._own_links = [used_by(merged.links, member, "links") for member in members]
        index_maps = [
            IndexMap(listed([d.name for d in member]), shared.of(variables), links.of(rows))
            for member, variables, rows in zip(
                members, self.own_shared, self._own_links, strict=True
            )
        ]
        self.assembler = Assembler(team, index_maps, shared.size, links.size)

    def run(
        self, earlier: Result | None, state: MasterState | None, stamp: int, first_round: int
    ) -> None:
        """Go on from `state` if every worker recalls its own of the round `stamp`, and else begin
        at the `earlier` design, if any."""
        workers_check = self._settings.method == "schur" and self.assembler.condenses
        if self._entry.newton is not False and self._entry.decomposed and not workers_check:
            check_borders(self.declarations, self.shared, self.links)
        team, earlier = self.assembler.team, earlier and restated(earlier, self.merged)
        prepared = team.ask(
            [self.request(k, earlier, first_round) for k in range(len(team))], c.Prepared
        )
        self.resumed = state if all(reply.recalled == stamp for reply in prepared) else None
        if self.resumed:
            stored = self.resumed.scaling
            self.values, self._first_scale = stored.start, stored.first_scale
            self.scale, self._floor = stored.scale, stored.floor.copy()
            if stored.origin is not None and stored.pinned is not None:
                self.origin, self._pinned = stored.origin, stored.pinned > 0
            self._place()
            self.objective_scale, self.link_scale = stored.objective_scale, stored.link_scale
        else:
            merged = self.merged
            if earlier and is_analysis(earlier):
                merged, earlier = started_at(merged, earlier), None
            self.values, self._first_scale, self._ceiling = starting_values(
                merged, earlier, self.sweep, newton=self.newton
            )
            self._find_scales(self._examined(self._place(), spans=tuning.on.origins), earlier)
        self._agree()
        self.warm = earlier is not None and not self.resumed
        if earlier is not None and self.warm:
            self.start = Start(self.start.point, *self._multipliers(earlier))

    def run_again(self, team: Team, earlier: Result, first_round: int) -> bool:
        """Begin at the design where the last run ended, with its set-up, if every worker can."""
        self.assembler.team, region = team, self.region
        values = flat_values(earlier.shared, self.shared)
        point = pushed_inside(self._scaled(values), region.lower, region.upper, WARM_PUSH)
        replies = self.assembler.ask(lambda at: Rebegin(first_round, point[at.shared, 0]), Rebegun)
        self.values, self.resumed, self.warm = self.unscaled(point), None, True
        self.start = Start(point, *self._multipliers(earlier))
        return all(reply.ready for reply in replies)

    def review(self, variables: Floats) -> c.Reviewed:
        """How far the scaling has drifted at the last accepted iterate."""
        replies = self.assembler.tell(c.Review(restart=False), c.Reviewed)
        own = scaling.drift(self.scale, self._followed(self.unscaled(variables)))
        worst = np.max([(own, 1.0, 1.0), *(astuple(reply) for reply in replies)], axis=0)
        return c.Reviewed(*worst.tolist())

    def restart(
        self, last: Iteration, rescaling: Rescaling | None = None, nudge: Suspicion | None = None
    ) -> None:
        """Scale anew at that iterate, and begin there or beside it."""
        size = rescaling.size if rescaling else 0.0
        magnitude = self.new_termination().magnitude(
            last.merit.objective, last.errors.objective_terms
        )
        self.assembler.tell(c.Review(restart=True, size=size), c.Reviewed)
        values, most = self.unscaled(last.variables), self.objective_scale / (size or magnitude)
        scale = self._first_scale = self._followed(values)
        if rescaling:
            free, floor = self.free, self._floor
            values[free] += rescaling.move[:, 0] * self.scale[free]
            scale[free], floor[free] = scaling.refitted(
                scale[free], self.scale[free], floor[free], rescaling.factors[:, 0]
            )
        if nudge:
            self.assembler.tell(v.Nudge(nudge.disciplines), v.Noted)
            moved = np.flatnonzero(self.free)[nudge.shared]
            lengths = np.maximum(np.abs(values - self.origin), scale)
            values[moved] = nudged(values, self.lower, self.upper, lengths, "", self.values)[moved]
        push = start_push(self.newton, warm=False)
        self.values = scaling.starting_point(
            values, self.lower, self.upper, scale, push, self.origin
        )
        self._ceiling, self.resumed, self.warm = scale, None, False
        self._find_scales(self._examined(self._place(), spans=False), None)
        self.objective_scale = min(self.objective_scale, most)  # slopes vanish near an optimum
        self._agree()
        if nudge:  # a cold start's barrier would outweigh the nudge
            point = self.start.point
            self.start = Start(point, np.zeros((self.assembler.links, 1)), 0 * point)

    def snapshot(self) -> ScalingState:
        scales = self._first_scale, self.scale, self._floor.copy()
        factors = self.objective_scale, self.link_scale
        return ScalingState(self.values, *scales, *factors, self.origin, self._pinned * 1.0)

    def new_termination(self) -> Termination:
        """The test for optimality, under the present scaling."""
        return Termination(self.tolerance, self.objective_scale)

    def unscaled(self, variables: Floats) -> Floats:
        """Every shared entry in the user's units, from the free scaled ones."""
        values: Floats = self.values.copy()
        values[self.free] = variables[:, 0] * self.scale[self.free] + self.origin[self.free]
        return np.clip(values, self.lower, self.upper, out=values)

    def by_name(self, values: Floats) -> Named:
        return {q.name: q.shaped(values[self.entries.of([q])]) for q in self.shared}

    def request(self, worker: int, earlier: Result | None, first_round: int) -> c.Prepare:
        settings, member = self._settings, self.members[worker]
        return c.Prepare(
            method=settings.method,
            options=dict(settings.options),
            newton=self.newton,
            alone=self._entry.alone,
            tolerance=self.tolerance,
            round=first_round,
            shared=tuple(self.own_shared[worker]),
            links=tuple(self._own_links[worker]),
            shared_names=tuple(self.merged.shared),
            earlier=tuple(earlier_of(earlier, d.name) for d in member) if earlier else None,
            conversions=self.merged.conversions(member),
        )

    def sweep(self, ready: set[str], known: dict[str, Floats]) -> dict[str, Floats]:
        """Run the `ready` producers at the `known` values, for their other couplings."""
        requests = []
        for member, own in zip(self.members, self.own_shared, strict=True):
            names = tuple(d.name for d in member if d.name in ready)
            read = {q.name: known[q.name] for q in own if q.name in known} if names else {}
            requests.append(c.Sweep(names, read))
        found = {}
        replies = self.assembler.team.ask(requests, c.Swept)
        for index_map, member, reply in zip(
            self.assembler.index_maps, self.members, replies, strict=True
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
        values, lower, upper = (each - self.origin for each in (values, self.lower, self.upper))
        return np.maximum(scaling.followed(values, lower, upper, self.scale, given), self._floor)

    def _scaled(self, values: Floats) -> Floats:
        return np.asarray(((values - self.origin) / self.scale)[self.free, None])

    def _examined(self, placed: list[c.Placed], spans: bool) -> list[c.Placed]:
        """Ask what the start shows of the structure. If scales change, it is placed anew."""
        if not (self.further and self._entry.rescales):
            return placed
        assembler = self.assembler
        replies = assembler.tell(v.Examine(spans), v.Examined)
        if assembler.failed([reply.failure for reply in replies]):
            raise NoAnswer(assembler.last_failure)
        self.linear = all(reply.linear for reply in replies)
        self._pinned = assembler.sum_shared([reply.pinned for reply in replies])[:, 0] > 0
        if not spans:
            return placed
        span = np.full_like(self.lower, np.inf)
        with np.errstate(divide="ignore"):
            span[self.free] = 1 / np.abs(assembler.sum_shared([r.sharpness for r in replies])[:, 0])
        arrays = self.values, self.lower, self.upper, self._first_scale
        self.origin, self._first_scale = scaling.far_scale(
            *arrays, joined(self.shared, "scale"), span
        )
        small = np.zeros_like(span)
        small[self.free] = assembler.sum_shared([reply.small for reply in replies])[:, 0]
        lowered = (small > 0) & np.isnan(joined(self.shared, "scale"))
        self._first_scale[lowered] = scaling.power_of_two(small[lowered])
        self.values = np.where(lowered, np.clip(self.values, -small, small), self.values)
        self.values = np.clip(self.values, self.lower, self.upper)
        changed = lowered | (self.origin != 0)
        if not (changed.any() or any(reply.far for reply in replies)):
            return placed
        self._ceiling = np.where(changed, self._first_scale, self._ceiling)
        origins = [v.MoveOrigin(self.origin[self.entries.of(own)]) for own in self.own_shared]
        assembler.team.ask(origins, v.Noted)
        return self._place()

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
        self.start = Start(self._scaled(self.values))

    def _place(self) -> list[c.Placed]:
        places = [self.entries.of(own) for own in self.own_shared]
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
        least = scaling.MIN_MEASURED if self.further else scaling.MIN_MAGNITUDE
        objective = sum(reply.objective for reply in placed)
        self.objective_scale = scaling.objective_scale(slope, objective, least)
        self.link_scale = scaling.row_scale(
            np.sqrt(np.abs(assembler.sum_links([reply.link_slopes for reply in placed])[:, 0])),
            assembler.sum_links([reply.links for reply in placed])[:, 0],
            scaling.extent(*self._link_limits()),
            joined(self.links, "scale")[self.limited],
            least,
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
        larger &= self.origin[free] == 0
        self.scale[free] = scaling.power_of_two(np.where(larger, produced, scale))

    def _link_limits(self) -> list[Floats]:
        return [joined(self.links, side)[self.limited] for side in ("lower", "upper")]

    def _region(self) -> Region:
        scale, link_scale = self.scale[self.free, None], self.link_scale[:, None]
        lower, upper = (limit[:, None] for limit in self._link_limits())
        return Region(
            *presolve.widened(
                self._pinned[:, None], self._scaled(self.lower), self._scaled(self.upper)
            ),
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


def plain_request(
    member: Sequence[Declaration],
    merged: Merged,
    earlier: Result | None,
    method: str,
    tolerance: float,
    *,
    alone: bool,
) -> c.Prepare:
    """A worker's part of the problem, for a run in which it only evaluates its disciplines."""
    return c.Prepare(
        method=method,
        options={},
        newton=False,
        alone=alone,
        tolerance=tolerance,
        round=1,
        shared=tuple(used_by(merged.shared, member, "shared")),
        links=tuple(used_by(merged.links, member, "links")),
        shared_names=tuple(merged.shared),
        earlier=tuple(earlier_of(earlier, d.name) for d in member) if earlier else None,
        conversions=merged.conversions(member),
    )


def used_by(
    merged: dict[str, Quantity], member: Sequence[Declaration], kind: str
) -> list[Quantity]:
    names = {q.name for declaration in member for q in getattr(declaration, kind)}
    return [quantity for name, quantity in merged.items() if name in names]


def earlier_of(result: Result, name: str) -> c.Earlier:
    local = None
    if name in result.local:
        local = c.LocalResult(
            name, _floats(result.local[name]), {}, _floats(result.multipliers.get(name, {}))
        )
    return c.Earlier(name, _floats(result.sensitivities.get(name, {})), local)


def _floats(named: dict[str, Any]) -> Named:
    """A user may have edited a result, with ints or lists."""
    return {name: np.asarray(value, dtype=np.float64).ravel() for name, value in named.items()}
