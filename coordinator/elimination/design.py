"""A design of the reduced problem, restated for the workers and as a result's fields."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coopt.coordinator.elimination.hosting import Statement
from coopt.coordinator.elimination.reduced import Reduced
from coopt.coordinator.results.fields import described
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.scaling import bound_prices
from coopt.protocol import elimination as e
from coopt.protocol.binding import Binding, Kind, binding
from coopt.protocol.breaches import breaches
from coopt.protocol.conversation import Report
from coopt.protocol.declarations import Numbering, Quantity, joined, limited
from coopt.protocol.values import Named, flat_values
from coopt.protocol.verdicts import Violation


class Design:
    """From the `local` values and the `multipliers` of the reduced problem's one discipline."""

    def __init__(
        self,
        reduced: Reduced,
        statement: Statement,
        local: Mapping[str, Any],
        multipliers: Mapping[str, Any],
    ) -> None:
        self._reduced, self._space = reduced, reduced.space
        self.analysed, self._slopes = reduced.known(statement.point(local))
        space, values = self._space, self.analysed.values
        self._by_seat = self._slopes.by_seat
        self._rows = np.nan_to_num(flat_values(dict(multipliers), statement.rows))
        self._bounds = np.full(len(space.free), np.nan)
        self._bounds[space.free] = statement.point(multipliers)
        self._couplings = np.clip(self.analysed.couplings, *space.domain)
        spans = np.abs(self._slopes.total * _sizes(self.analysed.design))[:, space.free].max(axis=1)
        sizes = _sizes(np.maximum(np.abs(values), spans))
        self._held = bound_prices(self._rows, values[:-1], *space.limits, sizes[:-1], 1 / sizes[-1])

    def price_fixed(self) -> None:
        """It costs a few runs for each fixed variable that was declared with room to move."""
        self._by_seat = self._reduced.with_fixed_columns(self.analysed, self._slopes)
        self._bounds = np.where(self._space.free, self._bounds, sum(self._pulls()))

    def requests(self, level: float | None, best: bool) -> list[e.StandAt]:
        stances: list[dict[str, e.Stance]] = [{} for _ in self._space.members]
        for seat, run in self.analysed.runs.items():
            prices, held = (
                np.concatenate([self._bounds[seat.local], rows[seat.rows]])
                for rows in (self._rows, self._held)
            )
            stances[seat.worker][seat.name] = e.Stance(run.asked, prices, held)
        return [e.StandAt(own, level, best) for own in stances]

    def shared(self) -> Named:
        return self._shaped(self.analysed.design, self._couplings)

    def fields(self, reports: Sequence[Report], problem: dict[str, Any]) -> dict[str, Any]:
        space, values = self._space, self.analysed.values
        held = np.append(self._held, 0.0)[space.bound_rows]
        prices = space.by_name(self._bounds, held)
        sizes = space.by_name(_sizes(self.analysed.design), _sizes(self._couplings))
        shared = list(space.merged.shared.values())
        ours = _binding(
            "bound", shared, *(np.concatenate([*own.values()]) for own in (prices, sizes))
        )
        totals, multipliers = self._by_link(values, np.nan), self._by_link(self._rows, 0.0)
        ours += _binding("link", space.links, self._by_link(self._held, 0.0), _sizes(totals))
        entries = Numbering(space.links, None)
        return {
            "shared": self.shared(),
            "bound_multipliers": self._shaped(self._bounds, held),
            "links": {
                q.name: {
                    "total": q.shaped(totals[entries.of([q])]),
                    "multiplier": q.shaped(multipliers[entries.of([q])]),
                }
                for q in space.links
            },
            "sensitivities": {
                seat.name: {q.name: q.shaped(pull[space.in_design.of([q])]) for q in space.shared}
                for seat, pull in zip(space.seats, self._pulls(), strict=True)
            },
            **described([d for own in space.members for d in own], reports, problem, ours),
        }

    def violations(self, level: float) -> Iterator[Violation]:
        """Of the links, of the couplings' bounds, and of their agreement."""
        space, analysed = self._space, self.analysed
        totals = self._by_link(analysed.values, 0.0)
        noise, entries = self._by_link(self._slopes.noise, 0.0), Numbering(space.links, None)
        for q in space.links:
            yield from breaches(None, q, totals[entries.of([q])], noise[entries.of([q])], level)
        produced = np.empty_like(self._couplings)
        for seat, run in analysed.runs.items():
            produced[seat.gives] = run.values[seat.produced]
        for q in space.couplings:
            at, who = space.in_couplings.of([q]), space.merged.producers[q.name].name
            yield from breaches(who, q, analysed.couplings[at], 0.0, level)
            if not self._reduced.agrees(analysed):
                wanted = analysed.couplings[at]
                size = _sizes(np.full(q.size, np.abs(wanted).max()))
                agreed = replace(q, lower=wanted, upper=wanted, scale=size)
                yield from breaches(who, agreed, produced[at], 0.0, level)

    def _pulls(self) -> list[Floats]:
        """Each discipline's share of the Lagrangian's slopes."""
        weights = np.append(-self._rows, 1.0)
        return [weights[rows] @ slopes for rows, slopes in self._by_seat]

    def _by_link(self, by_row: Floats, unlimited: float) -> Floats:
        kept = limited(self._space.links)
        entries = np.full(len(kept), unlimited)
        entries[kept] = by_row[self._space.link_rows]
        return entries

    def _shaped(self, design: Floats, couplings: Floats) -> Named:
        named = self._space.by_name(design, couplings)
        return {name: self._space.merged.shared[name].shaped(own) for name, own in named.items()}


def _sizes(values: Floats) -> Floats:
    return np.where(np.abs(values) > 0, np.abs(values), 1.0)


def _binding(kind: Kind, named: list[Quantity], prices: Floats, sizes: Floats) -> list[Binding]:
    arrays = prices, joined(named, "lower"), joined(named, "upper"), sizes
    return binding(kind, [named], *(array[:, None] for array in arrays))[0]
