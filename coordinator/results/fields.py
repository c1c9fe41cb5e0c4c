"""Turns the last iterate and the workers' reports into a result's fields, in the user's units."""

import hashlib
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.master.steps import Iteration
from coopt.numerics.nlp.scaling import bound_prices
from coopt.protocol.binding import Binding, Kind, binding
from coopt.protocol.conversation import LocalResult, Report
from coopt.protocol.declarations import Declaration, Floats, Numbering, Quantity, joined
from coopt.protocol.forms import by_key
from coopt.protocol.identity import halves
from coopt.protocol.values import flat_values, to_plain


def findings(
    prepared: Preparation, last: Iteration, reports: Sequence[Report], problem: dict[str, Any]
) -> dict[str, Any]:
    """The fields that describe the design. `problem` is the outline, which they complete."""
    reports = sorted(reports, key=lambda report: report.discipline)
    values = prepared.unscaled(last.variables)
    prices = _bound_prices(prepared, values, reports)
    links, binding_links = _links(prepared, last)
    ours = _binding("bound", prepared.shared, prices, prepared.scale) + binding_links
    return {
        "shared": prepared.by_name(values),
        "links": links,
        "bound_multipliers": prepared.by_name(prices),
        "sensitivities": {report.discipline: report.sensitivities for report in reports},
        **described(prepared.declarations, reports, problem, ours),
    }


def described(
    declarations: Sequence[Declaration],
    reports: Sequence[Report],
    problem: dict[str, Any],
    ours: Sequence[Binding] = (),
) -> dict[str, Any]:
    """The fields that need no scaling. `ours` are the shared bounds and the links that bind."""
    local = sorted((r.local for r in reports if r.local), key=lambda own: own.discipline)
    declarations = sorted(declarations, key=lambda d: d.name)
    return {
        "local": {own.discipline: own.local for own in local},
        "outputs": {own.discipline: own.outputs for own in local},
        "multipliers": {own.discipline: own.multipliers for own in local},
        "versions": {declaration.name: _version(declaration) for declaration in declarations},
        "problem": _completed(problem, ours, local),
    }


def _bound_prices(prepared: Preparation, values: Floats, reports: Sequence[Report]) -> Floats:
    gradient = np.zeros(len(values))
    for report in reports:
        known = [q for name in report.sensitivities if (q := prepared.merged.shared.get(name))]
        gradient[prepared.entries.of(known)] += flat_values(report.sensitivities, known)
    return bound_prices(
        gradient, values, prepared.lower, prepared.upper, prepared.scale, prepared.objective_scale
    )


def _links(prepared: Preparation, last: Iteration) -> tuple[dict[str, Any], list[Binding]]:
    """An entry with no limit is never summed, so its total is NaN."""
    links, limited, objective = prepared.links, prepared.limited, prepared.objective_scale
    totals, prices, scale = (np.full(len(limited), value) for value in (np.nan, 0.0, 1.0))
    scale[limited] = 1 / prepared.link_scale
    totals[limited] = last.links[:, 0] / prepared.link_scale
    if not last.restoring:
        prices[limited] = -last.link_multipliers[:, 0] * prepared.link_scale / objective
    entries = Numbering(links, None)
    fields = {
        link.name: {
            "total": link.shaped(totals[entries.of([link])]),
            "multiplier": link.shaped(prices[entries.of([link])]),
        }
        for link in links
    }
    lower, upper = joined(links, "lower"), joined(links, "upper")
    held = bound_prices(prices, totals, lower, upper, scale, objective)
    return fields, _binding("link", links, held, scale)


def _binding(kind: Kind, named: list[Quantity], prices: Floats, scale: Floats) -> list[Binding]:
    arrays = prices, joined(named, "lower"), joined(named, "upper"), scale
    return binding(kind, [named], *(array[:, None] for array in arrays))[0]


def _completed(
    problem: dict[str, Any], ours: Sequence[Binding], local: Sequence[LocalResult]
) -> dict[str, Any]:
    disciplines = dict(problem["disciplines"])
    owned: list[tuple[str | None, Binding]] = [(None, limit) for limit in ours]
    for own in local:
        known = {"units": own.units, "objectives": own.objectives}
        disciplines[own.discipline] = disciplines.get(own.discipline, {}) | to_plain(known)
        owned += [(own.discipline, limit) for limit in own.binding]
    plain: list[dict[str, Any]] = [{"discipline": owner, **by_key(limit)} for owner, limit in owned]
    for limit in plain:
        for key in ("shape", "entries", "limits", "prices", "weights"):
            limit[key] = list(limit[key])
    return problem | {"disciplines": disciplines, "binding": plain}


def _version(declaration: Declaration) -> dict[str, Any]:
    of_source = {part: halves(digest)[0] for part, digest in declaration.fingerprint.items()}
    digest = hashlib.sha256(json.dumps(of_source, sort_keys=True).encode())
    return {"version": declaration.version, "fingerprint": digest.hexdigest()[:16]}
