"""Numbers the entries of the reduced problem, and places each discipline among them.

The *design* is the shared entries that no discipline produces, then each one's local entries. The
*rows* are each discipline's constraints, the couplings that have bounds, and the links.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from coopt.coordinator.setup.merging import Merged
from coopt.numerics.linalg.sparse import Floats, Indices, Mask
from coopt.protocol.declarations import Declaration, Numbering, Quantity, joined, limited
from coopt.protocol.elimination import Derivatives, Disclosure
from coopt.records import record


@record
class Seat:
    """One discipline. protocol/elimination.py defines its point and its values."""

    name: str
    worker: int
    derivatives: Derivatives
    step: float | None  # relative, if the user gave one
    is_design: Mask  # by its point's entries; the others are couplings
    design: Indices  # the former's places in the design
    reads: Indices  # the latter's among the couplings
    local: Indices  # its local entries' places in the design
    rows: Indices  # and its constraints' among the rows
    produced: slice  # its couplings' places in its values
    gives: Indices  # and among the couplings
    target: Indices  # each value's place among the rows and the objective, or -1
    arrays: Indices  # numbers the output to which each value belongs
    own: Indices  # the values that are no couplings, less an objective that it lacks

    @property
    def is_differenced(self) -> bool:
        return self.derivatives in ("differences", "complex-step")

    @property
    def targeted(self) -> Indices:
        """The values that are terms of a row or of the objective."""
        return np.flatnonzero(self.target >= 0)

    def point(self, design: Floats, couplings: Floats) -> Floats:
        """From its own entries of each."""
        point = np.empty(len(self.is_design))
        point[self.is_design], point[~self.is_design] = design, couplings
        return point

    def by_output(self, terms: Floats) -> Floats:
        """For each of its values, the sum of the `terms` of that whole output."""
        _, starts, outputs = np.unique(self.arrays, return_index=True, return_inverse=True)
        return np.asarray(np.add.reduceat(terms, starts)[outputs])


class Space:
    """`variables` and `rows` are named for messages. `room` is the design's declared bounds."""

    def __init__(
        self,
        merged: Merged,
        members: Sequence[tuple[Declaration, ...]],
        disclosed: Mapping[str, Disclosure],
    ) -> None:
        self.merged, self.members = merged, members
        self.by_products = False  # whether its slopes are to come from adjoints, or from tangents
        self.shared = [q for name, q in merged.shared.items() if name not in merged.producers]
        self.couplings = [q for name, q in merged.shared.items() if name in merged.producers]
        self.links = list(merged.links.values())
        self.in_design, self.in_couplings = (
            Numbering(self.shared, None),
            Numbering(self.couplings, None),
        )
        self.in_links = Numbering(self.links, limited(self.links))
        own = [disclosed[name] for name in sorted(disclosed)]
        self.local_start = np.concatenate([each.values for each in own])
        self.variables = self.shared + [
            _owned(q, each.discipline, "local variable") for each in own for q in each.variables
        ]
        constraints = [
            _owned(q, each.discipline, "constraint") for each in own for q in each.constraints
        ]
        bounds = [replace(q, name=f"the bounds of {q.name}") for q in self.couplings]
        links = [replace(q, name=f'the link "{q.name}"') for q in self.links]
        self.rows = [part(q, limited([q])) for q in constraints + bounds + links]
        self.lower, self.upper = (joined(self.variables, side) for side in ("lower", "upper"))
        self.free = self.lower < self.upper
        declared = [merged.declared.get(q.name, q) for q in self.shared]
        lower = np.concatenate([joined(declared, "lower"), *(each.lower for each in own)])
        upper = np.concatenate([joined(declared, "upper"), *(each.upper for each in own)])
        self.room = np.fmin(lower, self.lower), np.fmax(upper, self.upper)
        self.domain = joined(self.couplings, "lower"), joined(self.couplings, "upper")
        self.limits = joined(self.rows, "lower"), joined(self.rows, "upper")
        self.size = len(self.limits[0]) + 1  # of the rows and the objective
        first, bounded = int(limited(constraints).sum()), limited(self.couplings)
        self.bound_rows = np.where(bounded, first + np.cumsum(bounded) - 1, -1)  # by couplings
        self.link_rows = first + int(bounded.sum()) + np.arange(self.in_links.size)
        homes = {d.name: (k, d) for k, member in enumerate(members) for d in member}
        self.seats: list[Seat] = []
        entries, rows = self.in_design.size, 0
        for each in own:
            self.seats.append(seat := self._seat(*homes[each.discipline], each, entries, rows))
            entries, rows = entries + len(seat.local), rows + len(seat.rows)

    def gathered(self, by_seat: Sequence[Floats]) -> Floats:
        """The rows and the objective from each discipline's values, or their slopes or noise."""
        total = np.zeros((self.size + 1, *by_seat[0].shape[1:]))
        for seat, values in zip(self.seats, by_seat, strict=True):
            total[seat.target] += values
        return total[:-1]

    def bounds(self, seat: Seat) -> list[Floats]:
        """Of its point. Only a fixed variable may go as far as it was declared to."""
        sides = zip((self.lower, self.upper), self.room, self.domain, strict=True)
        return [
            seat.point(np.where(self.free, own, room)[seat.design], domain[seat.reads])
            for own, room, domain in sides
        ]

    def by_name(self, design: Floats, couplings: Floats) -> dict[str, Floats]:
        """Every shared variable's entries, in the problem's order."""
        return {
            name: couplings[self.in_couplings.of([q])]
            if name in self.merged.producers
            else design[self.in_design.of([q])]
            for name, q in self.merged.shared.items()
        }

    def _seat(self, worker: int, d: Declaration, own: Disclosure, entry: int, row: int) -> Seat:
        shared, producers = self.merged.shared, self.merged.producers
        reads, produces = ([shared[name] for name in names] for names in (d.reads, d.produces))
        links = [self.merged.links[link.name] for link in d.links]
        local = entry + np.arange(len(own.values))
        rows = row + np.arange(limited(own.constraints).sum())
        gives = self.in_couplings.of(produces)
        kinds = [True] + [q.name not in producers for q in reads]
        sizes = [int(limited([q]).sum()) for q in own.constraints] + [q.size for q in produces]
        sizes += [int(limited([q]).sum()) for q in links] + [1]
        targets = rows, self.bound_rows[gives], self.link_rows[self.in_links.of(links)]
        return Seat(
            d.name,
            worker,
            own.derivatives,
            own.step,
            is_design=np.repeat(kinds, [len(local), *(q.size for q in reads)]),
            design=np.concatenate(
                [local, self.in_design.of(q for q in reads if q.name not in producers)]
            ),
            reads=self.in_couplings.of(q for q in reads if q.name in producers),
            local=local,
            rows=rows,
            produced=slice(len(rows), len(rows) + len(gives)),
            gives=gives,
            target=np.concatenate([*targets, [self.size - 1]]),
            arrays=np.repeat(np.arange(len(sizes)), sizes),
            own=np.r_[: len(rows), len(rows) + len(gives) : sum(sizes) - (not d.priorities)],
        )


def part(quantity: Quantity, kept: Mask) -> Quantity:
    """Its `kept` entries, as a flat array."""
    start, scale = (None if own is None else own[kept] for own in (quantity.start, quantity.scale))
    lower, upper = quantity.lower[kept], quantity.upper[kept]
    return Quantity(quantity.name, (len(lower),), lower, upper, start, scale, None)


def _owned(quantity: Quantity, discipline: str, hidden: str) -> Quantity:
    return replace(quantity, name=f"{discipline}'s {quantity.name or hidden}")
