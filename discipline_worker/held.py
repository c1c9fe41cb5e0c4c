"""One discipline in an analysis: where its local variables are held, and its latest run."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from coopt.discipline_worker.converting import OwnUnits
from coopt.discipline_worker.derivatives.digits import MAX_DIGITS, Digits
from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.posing import copied
from coopt.discipline_worker.standard_form import StandardForm
from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.nlp.scaling import default_start
from coopt.protocol import analysis as a
from coopt.protocol.conversation import Earlier
from coopt.protocol.declarations import Quantity, joined
from coopt.protocol.editing import refusal
from coopt.protocol.values import flat_values

# This many inputs of a run are looked at, for one that is no round number.
_SAMPLED = 8


class HeldDiscipline:
    """`inputs` and `outputs` are of its latest run that had an answer, in its own units."""

    def __init__(
        self, form: StandardForm, earlier: Earlier | None, free: Sequence[a.Free], reached: bool
    ) -> None:
        self.form, self.layout, self.name = form, form.layout, form.discipline.name
        self.own_units = OwnUnits([form])
        self._reached, local = reached, form.layout.local
        self._lower, self._upper = joined(local, "lower"), joined(local, "upper")
        given = flat_values(earlier.local.local if earlier and earlier.local else {}, local)
        given = np.where(np.isfinite(given), given, joined(local, "start"))
        self.local = default_start(given, self._lower, self._upper)
        moved = (np.abs(self.local - given) > 0) & (self._lower < self._upper)
        self.clipped = [q.name for q in local if moved[form.variables.slices[q.name]].any()]
        self.free = np.unique(np.concatenate([np.zeros(0, np.int64), *map(self._places, free)]))
        self.inputs: Floats | None = None
        self.outputs: Floats | None = None
        self._digits = Digits.unseen(self.layout.outputs.size)
        self._constant = np.ones(self.layout.outputs.size, bool)
        self._deck = 0.0  # the largest relative rounding of an input that has moved
        self._printed = hasattr(form.discipline.function, "attach")
        self._produced = form.source[len(form.limited) : form.rows]

    def free_entries(self) -> Quantity:
        at, scale = self.free, joined(self.layout.local, "scale")
        return Quantity(
            "", (len(at),), self._lower[at], self._upper[at], self.local[at], scale[at], None
        )

    def point(self, shared: Floats) -> Floats:
        """Its inputs, within their bounds, for these shared entries in the merged units."""
        return self.own_units(np.concatenate([self.local, shared])[:, None])[:, 0]

    def record(self, inputs: Floats, outputs: Floats, seen: Floats | None) -> None:
        """`seen` are the inputs as a deck has rounded them, and None where a trace rounds nothing.

        Round inputs give round outputs, so only others show that an output has been rounded.
        """
        if seen is not None:
            moved = (inputs != 0) & (self.inputs is not None and inputs != self.inputs)
            sample = inputs[moved][:_SAMPLED].tolist()
            telling = any(float(f"{x:.{MAX_DIGITS}g}") != x for x in sample)
            self._digits.observe(outputs, self.outputs, irregular=telling, telling=telling)
            by_deck = 2 * np.abs(seen[moved] / inputs[moved] - 1)
            self._deck = by_deck[by_deck <= a.MAX_ROUNDING].max(initial=self._deck)
        self._constant &= self.outputs is None or outputs == self.outputs
        self.inputs, self.outputs = inputs, outputs

    def noise(self) -> Floats:
        """The outputs' rounding. One with very few digits is a count or a constant, and exact."""
        assert self.outputs is not None
        quantum = self._digits.quantum(self.outputs, printed=self._printed)
        return np.where(quantum <= a.MAX_ROUNDING * np.abs(self.outputs), quantum, 0.0)

    def couplings(self) -> tuple[Floats, float]:
        """With the largest relative rounding of those that are not constant, or of an input."""
        assert self.outputs is not None
        values, noise = self.outputs[self._produced], self.noise()[self._produced]
        noise *= ~self._constant[self._produced] | (self._digits.observations == 1)
        return values, float((noise[noise > 0] / np.abs(values[noise > 0])).max(initial=self._deck))

    def coupling_rows(self, rows: Indices) -> Indices:
        """The places among its outputs."""
        return self._produced[rows]

    def objective(self) -> float:
        assert self.outputs is not None
        terms = slice(self.form.size - 1, None)
        return float(self.form.weight[terms] @ self.outputs[self.form.source[terms]])

    def links(self) -> Floats:
        """Its terms of the links' entries that have a limit, and a second row for their noise."""
        assert self.outputs is not None
        terms = slice(self.form.rows, self.form.size - 1)
        weight, source = self.form.weight[terms], self.form.source[terms]
        return np.array([weight * self.outputs[source], np.abs(weight) * self.noise()[source]])

    def constraints(self) -> Iterator[tuple[Quantity, Floats, Floats]]:
        """Each with its values and their noise."""
        if self.outputs is not None:
            noise = self.noise()
            for q in self.layout.constraints:
                at = self.layout.outputs.slices[q.name]
                yield q, self.outputs[at], noise[at]

    def equal(self, constraint: Quantity) -> np.typing.NDArray[np.bool_]:
        """The entries that the free variables should meet."""
        return np.asarray((constraint.lower == constraint.upper) & self._reached)

    def equations(self) -> Discipline:
        """A copy with no objective, no limit but those equalities, and only its free variables."""
        discipline = copied(self.form.discipline)
        layout, lower, upper = layout_of(discipline), self.local.copy(), self.local.copy()
        lower[self.free], upper[self.free] = self._lower[self.free], self._upper[self.free]
        for k, q in enumerate(layout.local):
            at = self.form.variables.slices[q.name]
            layout.local[k] = replace(q, lower=lower[at], upper=upper[at], start=self.local[at])
        layout.constraints = [_only(q, self.equal(q)) for q in layout.constraints]
        layout.couplings = [_only(q, False) for q in layout.couplings]
        layout.links = [_only(q, False) for q in layout.links]
        layout.objectives = [replace(term, weight=0.0) for term in layout.objectives]
        return discipline

    def _places(self, free: a.Free) -> Indices:
        if free.name not in (q.name for q in self.layout.local):
            raise refusal(f'{self.name} has no local variable "{free.name}"')
        places = np.arange(len(self.local))[self.form.variables.slices[free.name]]
        places = places if free.entry is None else places[[free.entry]]
        if not (movable := self._lower[places] < self._upper[places]).any():
            raise refusal(
                f'{self.name}: "{free.name}" is fixed, by its bounds or by changes, so it cannot '
                "be free"
            )
        return np.asarray(places[movable])


def _only(quantity: Quantity, kept: np.typing.ArrayLike) -> Quantity:
    """With no limits but those of the `kept` entries."""
    lower, upper = np.where(kept, quantity.lower, -np.inf), np.where(kept, quantity.upper, np.inf)
    return replace(quantity, lower=lower, upper=upper)
