"""Puts a discipline into the standard form: free variables, rows with limits, one objective.

A coupling becomes the row `output - variable = 0` (DeMiguel and Murray's form (4)).
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.index_maps import IndexMaps
from coopt.discipline_worker.layout import Layout, Slots
from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.protocol.conversation import Conversion
from coopt.protocol.declarations import Quantity, joined, limited
from coopt.protocol.errors import ProblemError


def _ranges(slots: Slots, names: list[str]) -> Indices:
    spans = [np.arange(slots.slices[name].start, slots.slices[name].stop) for name in names]
    return np.concatenate(spans) if spans else np.zeros(0, dtype=np.int64)


def _converting(
    own: Iterable[Quantity], merged: Mapping[str, Quantity], conversions: Iterable[Conversion]
) -> dict[str, Conversion]:
    """The conversions by name, for the quantities whose units are not the merged ones."""
    known = {(c.source, c.target): c for c in conversions}
    found = {}
    for quantity in own:
        source, target = quantity.units, merged[quantity.name].units
        if source is not None and target is not None and source != target:
            found[quantity.name] = known[source, target]
    return found


def _refuse_two_units(layout: Layout) -> None:
    """Refuse a variable read and produced in different units. The coordinator sees only one."""
    produced = {coupling.name: coupling.units for coupling in layout.couplings}
    for read in layout.reads:
        if read.units is not None and produced.get(read.name, read.units) != read.units:
            raise ProblemError(
                f'{layout.name}: "{read.name}" is in "{read.units}" as a shared variable, but not '
                "as a coupling: use one Variable for both"
            )


class StandardForm:
    """The index maps from a discipline's inputs and outputs to variables and values.

    `variables` is the function's inputs, then the couplings that it only produces. The *values* are
    its constraints' entries that have a limit, its couplings, its links' entries that have a limit,
    and its objective. Each is Σ `weight`·outputs[`source`] over the terms with that `target`.

    Shared variables and links are in the merged units. `conversions` holds the shared variables
    that the function reads in other units.
    """

    def __init__(
        self,
        discipline: Discipline,
        shared: Mapping[str, Quantity],
        links: Mapping[str, Quantity],
        conversions: Sequence[Conversion] = (),
    ) -> None:
        self.discipline = discipline
        self.layout = layout = layout_of(discipline)
        _refuse_two_units(layout)
        self.conversions = _converting(layout.reads, shared, conversions)
        quantities = layout.local + [replace(shared[q.name], shape=q.shape) for q in layout.shared]
        self.quantities = quantities
        self.variables = Slots({q.name: q.shape for q in quantities})
        self.local_size = sum(q.size for q in layout.local)
        self.lower, self.upper = joined(quantities, "lower"), joined(quantities, "upper")
        self.free = np.flatnonzero(self.lower < self.upper)
        self.free_local = int(np.count_nonzero(self.free < self.local_size))

        self.limited = np.flatnonzero(limited(layout.constraints))
        self.coupled = _ranges(self.variables, [q.name for q in layout.couplings])
        self.rows = len(self.limited) + len(self.coupled)
        self.row_lower, self.row_upper = (self._by_row(f, 0.0) for f in ("lower", "upper"))
        self.row_magnitude = self._by_row("scale", np.nan)

        self.limited_links = np.flatnonzero(limited(links[q.name] for q in layout.links))
        converted = _converting(layout.links, links, conversions)
        factors = [converted[q.name].factor if q.name in converted else 1 for q in layout.links]
        link_weights = np.repeat(
            np.multiply(layout.link_weights, factors), [q.size for q in layout.links]
        )
        self.size = self.rows + len(self.limited_links) + 1
        self.source = np.concatenate(
            [
                _ranges(layout.outputs, [q.name for q in layout.constraints])[self.limited],
                _ranges(layout.outputs, [q.name for q in layout.couplings]),
                _ranges(layout.outputs, layout.link_outputs)[self.limited_links],
                _ranges(layout.outputs, [objective.name for objective in layout.objectives]),
            ]
        )
        self.target = np.minimum(np.arange(len(self.source)), self.size - 1)
        self.weight = np.concatenate(
            [
                np.ones(self.rows),
                link_weights[self.limited_links],
                [float(objective.weight) for objective in layout.objectives],
            ]
        )

    @cached_property
    def maps(self) -> IndexMaps:
        sizes = self.variables.size, self.layout.outputs.size, self.size, self.rows
        return IndexMaps(*sizes, self.free, self.coupled, self.source, self.target)

    def share_with(self, other: "StandardForm") -> None:
        """Use the index maps of a form of the same `structure`."""
        self.maps, self.free, self.limited = other.maps, other.free, other.limited
        self.source, self.target = other.source, other.target

    def structure(self) -> Hashable:
        """A key that is equal for disciplines that can share a batch's index maps."""
        masks = [
            *(np.isfinite(limit) for limit in (self.lower, self.upper)),
            *(np.isfinite(limit) for limit in (self.row_lower, self.row_upper)),
            self.row_lower == self.row_upper,
        ]
        maps = [self.free, self.limited, self.coupled, self.source, self.target]
        sizes = self.local_size, self.rows, self.layout.outputs.size
        return *sizes, *(array.tobytes() for array in (*masks, *maps))

    def _by_row(self, field: str, for_couplings: float) -> Floats:
        own = joined(self.layout.constraints, field)[self.limited]
        return np.concatenate([own, np.full(len(self.coupled), for_couplings)])
