"""Merges the disciplines' shared variables and links by name."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coopt.protocol.declarations import Declaration, Floats, Quantity, limited
from coopt.protocol.errors import ProblemError, near_name

log = logging.getLogger("coopt")

Claim = tuple[str, Quantity]  # who declared what


@dataclass(frozen=True)
class Merged:
    """In the order of first mention, by the disciplines' names."""

    shared: dict[str, Quantity]
    links: dict[str, Quantity]
    producers: dict[str, Declaration]
    namers: dict[str, list[str]]  # the disciplines that name each shared variable


def merge(
    declarations: Iterable[Declaration], limits: Sequence[Quantity], *, complete: bool
) -> Merged:
    """Refuse what contradicts. Only a `complete` set can lack something, or deserve a warning."""
    ordered = sorted(declarations, key=lambda declaration: declaration.name)
    producers = _producers(ordered)
    shared: dict[str, list[Claim]] = {}
    links: dict[str, list[Claim]] = {}
    for declaration in ordered:
        for variable in declaration.shared:
            claims = shared.setdefault(variable.name, [])
            first = producers.get(variable.name) is declaration
            claims.insert(0 if first else len(claims), (declaration.name, variable))
        for link in declaration.links:
            links.setdefault(link.name, []).append((declaration.name, link))
    for link in limits:
        if complete and link.name not in links:
            raise ProblemError(
                f'no discipline contributes to the link "{link.name}"{near_name(link.name, links)}'
            )
        links.setdefault(link.name, []).insert(0, ("the problem", link))
    merged = Merged(
        {name: _merged("shared variable", claims, complete) for name, claims in shared.items()},
        {name: _merged("link", claims, complete) for name, claims in links.items()},
        producers,
        {name: [who for who, _ in claims] for name, claims in shared.items()},
    )
    if complete:
        _check_complete(merged, links, len(ordered))
    return merged


def _producers(declarations: Sequence[Declaration]) -> dict[str, Declaration]:
    producers: dict[str, Declaration] = {}
    for declaration in declarations:
        for name in declaration.produces:
            if producers.setdefault(name, declaration) is not declaration:
                raise ProblemError(
                    f'the coupling "{name}" has two producers, {producers[name].name} and '
                    f"{declaration.name}: keep one, or rename one"
                )
    return producers


def _merged(kind: str, claims: Sequence[Claim], warn: bool) -> Quantity:
    who, first = claims[0]
    what = f'the {kind} "{first.name}"'
    for other, claim in claims:
        if claim.shape != first.shape and not claim.size == first.size == 1:
            raise ProblemError(
                f"{what} has the size {_size(first)} in {who} and {_size(claim)} in {other}"
            )
    with_units = [(name, claim.units) for name, claim in claims if claim.units is not None]
    for other, units in with_units:
        if units != with_units[0][1]:
            raise ProblemError(
                f'{what} is in "{with_units[0][1]}" in {with_units[0][0]} and in "{units}" in '
                f"{other}: use the same units in both"
            )
    lowers, uppers = (
        np.array([getattr(q, side) for _, q in claims]) for side in ("lower", "upper")
    )
    lower, upper = lowers.max(axis=0), uppers.min(axis=0)
    for k in np.flatnonzero(lower > upper)[:1]:
        raise ProblemError(
            f"{what} has no value left{f' at entry {k}' if first.shape else ''}: "
            f"{claims[int(lowers[:, k].argmax())][0]} wants at least {lower[k]:g}, and "
            f"{claims[int(uppers[:, k].argmin())][0]} at most {upper[k]:g}"
        )
    return replace(
        first,
        lower=lower,
        upper=upper,
        start=_first_given(what, claims, "start", warn),
        scale=_first_given(what, claims, "scale", warn),
        units=with_units[0][1] if with_units else None,
    )


def _size(quantity: Quantity) -> str:
    return str(quantity.shape if len(quantity.shape) > 1 else quantity.size)


def _first_given(what: str, claims: Sequence[Claim], field: str, warn: bool) -> Floats | None:
    given = [(who, values) for who, q in claims if (values := getattr(q, field)) is not None]
    if not given:
        return None
    chosen: Floats = given[0][1]
    other = next((who for who, values in given if not np.array_equal(values, chosen)), None)
    if warn and other is not None:
        first = given[0][0]
        log.warning(
            "%s has one %s in %s and another in %s: %s's is used", what, field, first, other, first
        )
    return chosen


def _check_complete(merged: Merged, links: dict[str, list[Claim]], disciplines: int) -> None:
    for name, link in merged.links.items():
        if not limited([link]).any():
            raise ProblemError(
                f'the link "{name}" of {", ".join(who for who, _ in links[name])} has no limit: '
                "give lower, upper or equals in a discipline or in the Problem's links"
            )
    for name, namers in merged.namers.items():
        if disciplines > 1 and len(namers) == 1:
            log.warning(
                'only %s names the shared variable "%s"%s: it may be misspelt, lack its Coupling, '
                "or belong among the local variables",
                namers[0],
                name,
                near_name(name, (other for other in merged.shared if other != name)),
            )
