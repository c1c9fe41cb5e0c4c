"""Makes the copy of a discipline that one case asks for. The declared one is never changed."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np

from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.offering import Offers
from coopt.protocol.cases import Edit, Pose, Term
from coopt.protocol.conversation import Earlier, Prepare
from coopt.protocol.declarations import Quantity
from coopt.protocol.editing import drawn, edited, refusal
from coopt.protocol.tagged import untagged
from coopt.protocol.values import flat_values

# A limit that has been converted to other units and back is the same within this.
_ROUNDING = 1e-9


def posed(
    disciplines: Sequence[Discipline], pose: Pose, offers: Offers, own: Sequence[Edit] = ()
) -> list[Discipline]:
    """`own` are the edits that this worker has made of the handles on its choices."""
    edits: dict[str | None, list[Edit]] = {}
    terms: dict[str, list[Term]] = {}
    asked = [edit for edit in pose.edits if edit.role != "choice"]
    for edit in asked:
        offers.require(str(edit.discipline), edit.name)
    for edit in (*asked, *own):
        edits.setdefault(edit.discipline, []).append(edit)
    for term in pose.terms:
        offers.require(term.discipline, term.objective)
        terms.setdefault(term.discipline, []).append(term)
    everyone = pose.sample or pose.weights is not None
    return [
        _posed(d, edits.get(d.name, ()), terms.get(d.name, ()), pose, offers)
        if everyone or d.name in edits or d.name in terms
        else d
        for d in disciplines
    ]


def widened(
    disciplines: Sequence[Discipline], request: Prepare, offers: Offers
) -> list[Discipline]:
    """With the merged limits of shared variables and links, where those pass their own."""
    merged = {"reads": request.shared, "couplings": request.shared, "links": request.links}
    by_name = {kind: {q.name: q for q in named} for kind, named in merged.items()}
    conversions = {(c.source, c.target): (c.factor, c.offset) for c in request.conversions}
    found = []
    for discipline in disciplines:
        declared = discipline
        for kind, named in by_name.items():
            for k, own in enumerate(getattr(layout_of(declared), kind)):
                theirs = named[own.name]
                factor, offset = conversions.get((own.units, theirs.units or ""), (1.0, 0.0))
                lower, upper = ((side - offset) / factor for side in (theirs.lower, theirs.upper))
                if (lower >= own.lower).all() and (upper <= own.upper).all():
                    continue
                lower, upper = np.minimum(lower, own.lower), np.maximum(upper, own.upper)
                slack = _ROUNDING, _ROUNDING * abs(offset / factor)
                if not np.allclose([lower, upper], [own.lower, own.upper], *slack):
                    offers.require(declared.name, own.name, "whose limits would be widened")
                    discipline = copied(discipline)
                    getattr(layout_of(discipline), kind)[k] = replace(own, lower=lower, upper=upper)
        found.append(discipline)
    return found


def started(disciplines: Sequence[Discipline], earlier: Mapping[str, Earlier]) -> list[Discipline]:
    """With the `earlier` values of local variables in place of their declared starts."""
    found = []
    for discipline in disciplines:
        if (known := earlier.get(discipline.name)) and known.local:
            local = layout_of(discipline := copied(discipline)).local
            for k, variable in enumerate(local):
                if np.isfinite(values := flat_values(known.local.local, [variable])).all():
                    local[k] = replace(variable, start=values)
        found.append(discipline)
    return found


def copied(discipline: Discipline) -> Discipline:
    twin = copy.copy(discipline)
    layout = twin._layout = copy.copy(layout_of(discipline))
    layout._declared = layout_of(discipline).declared
    for kind in ("local", "reads", "constraints", "couplings", "links", "objectives"):
        setattr(layout, kind, list(getattr(layout, kind)))
    return twin


def _posed(
    declared: Discipline, edits: Sequence[Edit], terms: Sequence[Term], pose: Pose, offers: Offers
) -> Discipline:
    of_layout = declared._limits or terms or pose.sample or pose.weights is not None
    of_layout = of_layout or any(edit.role != "parameter" for edit in edits)
    discipline = copied(declared) if of_layout else copy.copy(declared)
    layout, name = layout_of(discipline), declared.name
    for edit in (edit for edit in edits if edit.role == "parameter"):
        if edit.name not in declared.parameters:
            raise refusal(f'{name} has no parameter "{edit.name}"')
        value = _parameter(discipline.parameters[edit.name], edit)
        discipline.parameters = discipline.parameters | {edit.name: value}
    _move_limits(declared, discipline)
    for edit in (edit for edit in edits if edit.role != "parameter"):
        named = layout.constraints if edit.role == "constraint" else layout.local
        if edit.name not in (names := [quantity.name for quantity in named]):
            raise refusal(f'{name} has no {edit.role} "{edit.name}"')
        named[names.index(edit.name)] = edited(named[names.index(edit.name)], edit)
    if pose.sample:
        layout.local = [drawn(variable, name, pose.sample) for variable in layout.local]
    for term in terms:
        if term.objective not in (objective.name for objective in layout.objectives):
            raise refusal(f'{name} has no objective "{term.objective}"')
        nothing = np.array([np.inf])
        layout.links.append(Quantity(term.link, (), -nothing, nothing, None, None, None))
        layout.link_weights = [*layout.link_weights, term.weight]
        layout.link_outputs = [*layout.link_outputs, term.objective]
    for k, objective in enumerate(layout.objectives if pose.weights is not None else ()):
        offers.require(name, objective.name, hidden="an objective")
        factor = (pose.weights or {}).get(objective.name, 0.0)
        layout.objectives[k] = replace(objective, weight=objective.weight * factor)
    return discipline


def _move_limits(declared: Discipline, changed: Discipline) -> None:
    """A limit follows the model's parameters, unless its declaration has replaced the model's."""
    if declared._limits is None or changed.parameters is declared.parameters:
        return
    layout = layout_of(changed)
    try:
        before, after = (declared._limits(own.parameters) for own in (declared, changed))
    except (RuntimeError, TypeError, ValueError):
        raise refusal(
            f"{layout.name}: a changed parameter must keep its count of numbers"
        ) from None
    for key, value in after.items():
        role, side, name = key.split(" ", 2)
        old, new, name = np.ravel(before[key]), np.ravel(value), declared.rename.get(name, name)
        for named in (
            (layout.constraints,) if role == "constraint" else (layout.local, layout.reads)
        ):
            for k, own in [(k, own) for k, own in enumerate(named) if own.name == name]:
                moved = (getattr(own, side) == old) & (new != old)
                if moved.any() and named is layout.reads:
                    raise refusal(
                        f"{layout.name}: a changed parameter is in a bound of the shared "
                        f'variable "{name}": '
                        "write that bound as a constraint of the model"
                    )
                limits: dict[str, Any] = {side: np.where(moved, new, getattr(own, side))}
                named[k] = replace(own, **limits)
    if any((q.lower > q.upper).any() for q in (*layout.local, *layout.constraints)):
        raise refusal(f"{layout.name}: with the changed parameters, two of its limits cross")


def _parameter(old: Any, edit: Edit) -> Any:
    """A number or a list takes the declared value's type, so that 160 and 160.0 are one case."""
    new = untagged(edit.value or "null")
    try:
        if edit.entry is None:
            return _like(old, new)
        entries = np.array(old, dtype=object)
        entries.flat[edit.entry] = _like(entries.flat[edit.entry], new)
        return _like(old, entries.tolist())
    except (TypeError, ValueError, OverflowError):
        raise refusal(
            f'{edit.discipline}: the parameter "{edit.name}" takes numbers, not {new!r}'
        ) from None


def _like(old: Any, new: Any) -> Any:
    if isinstance(new, str) and isinstance(old, Number | np.ndarray):
        raise TypeError("a program would read some number in the text")
    if isinstance(old, np.ndarray) and isinstance(new, list | tuple | np.ndarray):
        return np.array(new, dtype=old.dtype if old.dtype.kind == "f" else None)
    if isinstance(old, float | np.floating) and type(new) is int:
        return float(new)
    if type(old) is int and isinstance(new, float) and new.is_integer():
        return int(new)
    if type(old) in (list, tuple) and isinstance(new, list | tuple) and len(old) == len(new):
        return type(old)(map(_like, old, new))
    if isinstance(old, Mapping) and isinstance(new, dict):
        return {key: _like(old.get(key), member) for key, member in new.items()}
    return new
