"""One batch at the optimum: its derivatives, its active limits, and what a change does to it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coopt.discipline_worker.derivatives.digits import DOUBLE
from coopt.discipline_worker.layout import Slots
from coopt.discipline_worker.reporting import Design
from coopt.discipline_worker.scaled_model import stacked
from coopt.discipline_worker.sensitivity.curvature import differenced_hessian
from coopt.discipline_worker.sensitivity.fixed import declared_bounds, price_fixed
from coopt.discipline_worker.sensitivity.parameters import NoDerivative, ParameterSlopes, Remake
from coopt.discipline_worker.sensitivity.plain import Plain, along
from coopt.discipline_worker.sensitivity.quotient import Outputs, resolution
from coopt.numerics.linalg.sparse import Floats, Pattern, Sparse
from coopt.numerics.nlp.active_set import ActiveSet, lever_length, row_length
from coopt.numerics.worker.tangent import Forcing, Tangent
from coopt.protocol.declarations import Quantity
from coopt.protocol.sensitivity import Lever, Moved, Shift


@dataclass(eq=False)
class Change:
    """The derivatives by one shift while the free variables stand still, in the user's units."""

    fixed: Floats  # of the standard form's variables
    outputs: Floats
    gradient: Floats | None  # of the Lagrangian's gradient by the inputs, if that is known
    limits: Floats  # scaled, by the free local variables and the rows
    levers: list[Lever]


class BatchOptimum:
    """`shared` has the shared variables' declared bounds."""

    def __init__(self, design: Design, shared: Mapping[str, Quantity]) -> None:
        self.batch, self.accepted, self._region = design
        self._design, self._shared = design, shared
        model, point = self.batch.model, self.accepted.point
        self._derivatives = model.derivatives(point)
        raw = model.jacobian_at(point)
        assert raw is not None
        self._raw = raw
        self._inputs, self._weights = (
            model.inputs(point),
            model.output_weights(self.accepted.weights),
        )
        self.gradient = self._derivatives.lagrangian_gradient(self.accepted.weights)
        self._plain = None if model.differences is None else Plain.of(self.batch, self.accepted)
        self.open()

    def open(self) -> None:
        """Sort the limits anew."""
        batch, accepted, region = self.batch, self.accepted, self._region
        local, rows = batch.form.free_local, batch.form.rows
        factors = batch.model.factors[:rows]
        self.active = ActiveSet(
            np.concatenate([accepted.point[:local], accepted.values[:rows]]),
            np.concatenate([region.lower, stacked([f.row_lower for f in batch.forms]) * factors]),
            np.concatenate([region.upper, stacked([f.row_upper for f in batch.forms]) * factors]),
            np.concatenate([self.gradient[:local], -accepted.weights[:rows]]),
            local,
        )
        self.correction: tuple[Floats, Floats] | None = None  # to the exact optimum: point, λ
        self.__dict__.pop("tangent", None)

    @cached_property
    def tangent(self) -> Tangent:
        jacobian, local = self._derivatives.jacobian, self.batch.form.free_local
        return Tangent(jacobian, self.hessian, self.active, local)

    @cached_property
    def hessian(self) -> Sparse:
        model, free = self.batch.model, self.batch.form.free
        if own := model.hessian(self.accepted.point, self.accepted.weights):
            return own.triangle
        assert self._plain is not None
        read = free[free < len(self._inputs)]
        scale = model.scale[read]
        half = np.tril(differenced_hessian(self._plain)[np.ix_(read, read)] * scale * scale.T)
        rows, columns = np.nonzero(half)
        return Sparse(Pattern((len(free), len(free)), rows, columns), half[rows, columns, None])

    @cached_property
    def outputs(self) -> Outputs:
        if self._plain:
            return Outputs(*(array[:, None] for array in vars(self._plain.outputs).values()))
        values = self.batch.evaluator.values(self._inputs)
        size = np.abs(values) + self._raw.term_sizes(self._inputs)
        return Outputs(values, DOUBLE * size, size, self._weights, np.zeros(size.shape, bool))

    def change(
        self,
        shifts: Mapping[int, Shift],
        shared: tuple[str, int] | None,
        design: bool,
        remake: Remake,
    ) -> Change:
        """`shifts` are by lane. Only for the `design`'s sake are second derivatives taken."""
        change = Change(
            np.zeros(self.batch.model.scale.shape),
            np.zeros(self._weights.shape),
            np.zeros(self._inputs.shape) if design else None,
            np.zeros(self.active.held.shape),
            [],
        )
        for lane, form in enumerate(self.batch.forms):
            if shared and shared[0] in (q.name for q in form.layout.shared):
                self._move_variable(change, lane, _place(form.variables, *shared), None)
            if (shift := shifts.get(lane)) and shift.role == "variable":
                local = Slots({q.name: q.shape for q in form.layout.local})
                self._move_variable(change, lane, _place(local, shift.name, shift.entry), shift)
            elif shift and shift.role == "constraint":
                self._move_limit(change, lane, shift)
        if parameters := {k: shift for k, shift in shifts.items() if shift.role == "parameter"}:
            self._add(
                change, ParameterSlopes(self.batch, self._inputs, self.outputs, parameters, remake)
            )
        if change.fixed.any():
            self._add_fixed(change)
        return change

    def forcing(self, change: Change) -> Forcing:
        model, form = self.batch.model, self.batch.form
        gradient = np.zeros(model.scale.shape)
        if change.gradient is not None:
            gradient[: len(self._inputs)] = change.gradient
        values = model.values_of(change.outputs, change.fixed)
        return Forcing((gradient * model.scale)[form.free], values, change.limits)

    def slope(self, forcing: Forcing) -> float:
        """Its part of the optimum's: the Lagrangian's own, by the envelope theorem."""
        slope = np.vdot(self.accepted.weights, forcing.values)
        slope += np.vdot(self.active.prices, forcing.limits)
        if self.correction is not None:
            slope += np.vdot(self.correction[0], forcing.gradient)
            slope += np.vdot(self.correction[1], forcing.values[:-1])
        return float(slope)

    def _move_variable(self, change: Change, lane: int, at: int, shift: Shift | None) -> None:
        """A shared one's bounds are the master's: it gets a lever only for its deck's sake."""
        model, form = self.batch.model, self.batch.form
        lower, upper, scale = (each[at, lane] for each in (model.lower, model.upper, model.scale))
        moved: Moved = "equals"
        if lower == upper:
            change.fixed[at, lane] = 1.0
        elif shift:
            row = int(np.searchsorted(form.free, at))
            change.limits[row, lane] = 1 / scale
            if not (self.active.held | self.active.weak)[row, lane]:
                return
            moved = "lower" if self.active.at_lower[row, lane] else "upper"
        least, most = declared_bounds(self.batch.forms[lane], self._shared)
        value = upper if moved == "upper" else lower
        lowest = lower if moved == "upper" else min(lower, least[at])
        highest = upper if moved == "lower" else max(upper, most[at])
        length = lever_length(value - model.origin[at, lane], scale, highest - lowest)
        numbers = map(float, (value, length, lowest, highest, self._resolution(at)))
        change.levers.append(Lever(shift, moved, *numbers))

    def _move_limit(self, change: Change, lane: int, shift: Shift) -> None:
        form, model = self.batch.forms[lane], self.batch.model
        slots = Slots({q.name: q.shape for q in form.layout.constraints})
        for row in np.flatnonzero(form.limited == _place(slots, shift.name, shift.entry)):
            at, factor = (form.free_local + row, lane), model.factors[row, lane]
            change.limits[at] = factor
            if not (self.active.held | self.active.weak)[at]:
                return
            lower, upper = form.row_lower[row], form.row_upper[row]
            moved: Moved = "lower" if self.active.at_lower[at] else "upper"
            value, room = (
                (lower, (-np.inf, upper)) if moved == "lower" else (upper, (lower, np.inf))
            )
            if lower == upper:
                moved, room = "equals", (-np.inf, np.inf)
            sizes = np.maximum(np.abs(self.accepted.point), 1.0)
            terms = self._derivatives.jacobian.term_sizes(sizes)[row, lane] / factor
            length = row_length(value, terms, room[1] - room[0])
            change.levers.append(Lever(shift, moved, *map(float, (value, length, *room, 0))))

    def _add_fixed(self, change: Change) -> None:
        moves, columns = change.fixed[: len(self._inputs)], price_fixed(self._design, self._shared)
        change.outputs += self._raw.times(moves)
        if columns is not None:  # an unknown column must not spoil another's
            asked = np.where(moves[columns.pattern.columns] != 0, columns.values, 0.0)
            change.outputs += Sparse(columns.pattern, asked).times(moves)
        if change.gradient is not None:
            hessian = self.batch.evaluator.hessian(self._inputs, self._weights)
            change.gradient += hessian.symmetric_times(moves)

    def _add(self, change: Change, slopes: ParameterSlopes) -> None:
        change.outputs += slopes.outputs()
        change.levers += slopes.levers()
        form, model, (lower, upper) = self.batch.form, self.batch.model, slopes.limits()
        free = form.free[: form.free_local]
        fixed = np.setdiff1d(np.arange(form.local_size), free)
        change.fixed[fixed] += lower[fixed]
        entries = np.concatenate([free, form.local_size + form.limited])
        factors = np.concatenate([1 / model.scale[free], model.factors[: len(form.limited)]])
        at_lower = self.active.at_lower[: len(entries)]
        change.limits[: len(entries)] += (
            np.where(at_lower, lower[entries], upper[entries]) * factors
        )
        if change.gradient is None or (self._plain and self._plain.site.differenced):
            change.gradient = None
        else:
            own = slopes.gradient(self._raw.transposed_times(self._weights))
            change.gradient = None if own is None else change.gradient + own

    def _resolution(self, at: int) -> float:
        plain = self._plain
        if plain is None or not plain.site.runs.rounds_inputs or at >= len(self._inputs):
            return 0.0
        with plain.widened(*declared_bounds(self.batch.form, self._shared)) as site:
            return resolution(along(site, at)) * float(plain.factor[at])


def _place(slots: Slots, name: str, entry: int) -> int:
    at = slots.slices.get(name, slice(0, 0))
    if not 0 <= entry < at.stop - at.start:
        raise NoDerivative(f'there is no entry {entry} of "{name}"')
    return int(at.start + entry)
