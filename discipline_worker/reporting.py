"""Converts a batch's last accepted iterate into reports, in the user's names and units."""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coopt.discipline_worker.batch import Batch
from coopt.discipline_worker.evaluator import FailedEvaluation
from coopt.discipline_worker.layout import Layout, Slots
from coopt.discipline_worker.roles import Objective
from coopt.discipline_worker.scaled_model import stacked
from coopt.discipline_worker.standard_form import StandardForm
from coopt.numerics.linalg.sparse import Floats, Mask, Sparse
from coopt.numerics.nlp.measures import RUNNING
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.qp import excess
from coopt.numerics.nlp.scaling import bound_prices
from coopt.numerics.worker.newton import AcceptedIterate
from coopt.protocol.binding import Binding, binding
from coopt.protocol.budgets import BudgetSpent
from coopt.protocol.conversation import LocalResult, Report


class Design(NamedTuple):
    batch: Batch
    accepted: AcceptedIterate
    region: Region

    def kept(self) -> "Design":
        """A copy that later steps and later scales leave as it is."""
        batch = copy.copy(self.batch)
        batch.model = copy.copy(batch.model)
        batch.model.recent = batch.model.recent.copy()
        return self._replace(batch=batch)


def reports(
    batch: Batch,
    accepted: AcceptedIterate,
    region: Region,
    violation: float | None,
) -> Iterator[Report]:
    """A report for each lane, with its local results. The worker's ledger adds the counts."""
    model, form = batch.model, batch.form
    variables = model.variables(accepted.point)
    # In restoration the objective has the weight 0. Its multipliers are not prices, so zero them.
    weights = accepted.weights * accepted.weights[-1]
    jacobian = model.jacobian_at(accepted.point)
    objective = float(model.factors[-1, 0])
    multipliers = weights * model.factors / objective
    by_output = model.output_weights(weights) / objective
    gradient = _by_variable(batch, jacobian, by_output)
    if model.fixed_columns and model.fixed_columns[0] is accepted.point:
        gradient += _by_variable(batch, model.fixed_columns[1], by_output)
    gradient[form.coupled] -= multipliers[len(form.limited) : form.rows]
    prices = bound_prices(gradient, variables, model.lower, model.upper, model.scale, objective)
    violated = np.zeros(weights.shape, dtype=np.bool_)
    if violation is not None:
        violated[: form.rows] = excess(accepted.values[: form.rows], region) > violation
    # Restoration spreads a constraint's violation over the couplings that lead to it, so report
    # violated couplings only where no constraint is violated.
    limits_broken, disagreeing = violated.copy(), violated[len(form.limited) : form.rows]
    limits_broken[len(form.limited) :] = False
    involved = np.zeros(variables.shape, np.bool_)
    if jacobian is not None and limits_broken.any():
        broken_weights = model.output_weights(limits_broken.astype(np.float64))
        involved[: jacobian.pattern.shape[1]] = jacobian.column_terms(broken_weights) > 0
    involved[form.coupled] |= disagreeing & ~limits_broken.any(axis=0)
    held = _binding(batch, accepted, 0.0 - multipliers, prices)
    running = np.abs((variables - model.origin) / model.scale) > RUNNING
    try:
        outputs = batch.evaluator.report(model.inputs(accepted.point))
    except (FailedEvaluation, BudgetSpent):
        outputs = [{} for _ in batch.forms]
    for lane, own in enumerate(batch.forms):
        local, shared = ([q.name for q in part] for part in (own.layout.local, own.layout.shared))
        values, pulls, bounds = (
            own.variables.unpack(array[:, lane]) for array in (variables, gradient, prices)
        )
        limits = _constraint_slots(own).unpack(_by_constraint(own, 0.0 - multipliers[:, lane]))
        yield Report(
            discipline=own.discipline.name,
            sensitivities={name: pulls[name] for name in shared},
            evaluations={},
            seconds=0.0,
            violated=_violated_names(own, limits_broken[:, lane]) or None,
            violated_over=_marked(own.variables, shared, involved[:, lane]),
            runaway=_marked(own.variables, local, running[:, lane]) or None,
            local=LocalResult(
                own.discipline.name,
                {name: values[name] for name in local},
                outputs[lane],
                {name: bounds[name] for name in local} | limits,
                {q.name: q.units for q in own.layout.local if q.units},
                objective_terms(own.layout),
                held[lane],
            ),
        )


def objective_terms(layout: Layout) -> tuple[dict[str, object], ...]:
    return tuple(map(_term, layout.declared.objectives))


def _term(objective: Objective) -> dict[str, object]:
    units = str(objective.units) if objective.units else None
    return {"name": objective.name, "weight": float(objective.weight), "units": units}


def _binding(
    batch: Batch, accepted: AcceptedIterate, row_prices: Floats, variable_prices: Floats
) -> list[tuple[Binding, ...]]:
    """Each lane's active constraints and active local bounds."""
    model, form, rows = batch.model, batch.form, len(batch.form.limited)
    lower = stacked([own.row_lower[:rows] for own in batch.forms])
    upper = stacked([own.row_upper[:rows] for own in batch.forms])
    scale, objective = 1 / model.factors[:rows], float(model.factors[-1, 0])
    values = accepted.values[:rows] * scale
    prices = bound_prices(row_prices[:rows], values, lower, upper, scale, objective)
    constraints = binding(
        "constraint",
        [own.layout.constraints for own in batch.forms],
        *(_by_constraint(form, array) for array in (prices, lower, upper, scale)),
    )
    arrays = variable_prices, model.lower, model.upper, model.scale
    bounds = binding(
        "bound",
        [own.layout.local for own in batch.forms],
        *(array[: form.local_size] for array in arrays),
    )
    return [(*first, *second) for first, second in zip(constraints, bounds, strict=True)]


def _by_variable(batch: Batch, jacobian: Sparse | None, output_weights: Floats) -> Floats:
    gradient = np.zeros(batch.model.scale.shape)
    if jacobian is not None:
        gradient[: jacobian.pattern.shape[1]] = jacobian.transposed_times(output_weights)
    return gradient


def _constraint_slots(form: StandardForm) -> Slots:
    return Slots({q.name: q.shape for q in form.layout.constraints})


def _by_constraint(form: StandardForm, by_value: Floats) -> Floats:
    entries = np.zeros((sum(q.size for q in form.layout.constraints), *by_value.shape[1:]))
    entries[form.limited] = by_value[: len(form.limited)]
    return entries


def _marked(slots: Slots, names: list[str], mask: Mask) -> tuple[str, ...]:
    return tuple(name for name in names if mask[slots.slices[name]].any())


def _violated_names(form: StandardForm, violated: Mask) -> tuple[str, ...]:
    if not violated.any():
        return ()
    slots = _constraint_slots(form)
    entries = _by_constraint(form, violated.astype(np.float64)) > 0
    return _marked(slots, list(slots.shapes), entries)
