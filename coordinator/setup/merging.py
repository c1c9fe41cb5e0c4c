"""Merges the disciplines' shared variables and links by name."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import field, replace

import numpy as np
from numpy.typing import NDArray

from coopt.coordinator.setup.units import Inconvertible, conversion, quoted
from coopt.protocol.conversation import Conversion
from coopt.protocol.declarations import Declaration, Floats, Quantity, limited
from coopt.protocol.errors import ProblemError, near_name
from coopt.protocol.text import listed
from coopt.records import comparable

log = logging.getLogger("coopt")

Claim = tuple[str, Quantity]  # who declared what

# After a unit conversion, values within this relative distance count as equal.
ROUNDING = 1e-12


@comparable
class Merged:
    """The problem's shared variables and links, in order of first mention by discipline name."""

    shared: dict[str, Quantity]
    links: dict[str, Quantity]
    producers: dict[str, Declaration]
    namers: dict[str, list[str]]  # the disciplines that declare each shared variable
    contributors: dict[str, list[str]]  # the disciplines that contribute to each link
    remarks: list[str]  # warnings that say which value was used where declarations differ
    declared: dict[str, Quantity] = field(default_factory=dict)  # `shared`, before any change

    def unusable_links(self) -> Iterator[str]:
        """An error message for each link that has no contributor or no limit."""
        for name, link in self.links.items():
            if name not in self.contributors:
                near = near_name(name, self.contributors)
                yield f'no discipline contributes to the link "{name}"{near}'
            elif not limited([link]).any():
                yield (
                    f'the link "{name}" of {listed(self.contributors[name])} has no limit: '
                    "give lower, upper or equals in a discipline or in the Problem's links"
                )

    def lone_variables(self) -> dict[str, str]:
        """For each shared variable that only one discipline names, a line that says so."""
        return {
            name: f'only {namers[0]} names the shared variable "{name}"'
            f"{near_name(name, (other for other in self.shared if other != name))}: it may be "
            "misspelt, lack its Coupling, or belong among the local variables"
            for name, namers in self.namers.items()
            if len(namers) == 1
        }

    def conversions(self, declarations: Iterable[Declaration]) -> tuple[Conversion, ...]:
        """The unit conversions that these disciplines need, so that no worker parses units."""
        pairs = {
            (own.units, units)
            for declaration in declarations
            for kind, merged in ((declaration.shared, self.shared), (declaration.links, self.links))
            for own in kind
            if own.units is not None and (units := merged[own.name].units) is not None
        }
        return tuple(conversion(*pair) for pair in sorted(pairs) if pair[0] != pair[1])


def merge(
    declarations: Iterable[Declaration],
    limits: Sequence[Quantity],
    *,
    complete: bool,
    quiet: bool = False,
) -> Merged:
    """Merge the declarations, and raise `ProblemError` if they contradict each other.

    Missing parts are errors, and warnings are logged, only if the set is `complete`.
    """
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
    contributors = {name: [who for who, _ in claims] for name, claims in links.items()}
    for link in limits:
        links.setdefault(link.name, []).insert(0, ("the problem", link))
    remarks: list[str] = []
    merged = Merged(
        {name: _merged("shared variable", claims, remarks) for name, claims in shared.items()},
        {name: _merged("link", claims, remarks) for name, claims in links.items()},
        producers,
        {name: [who for who, _ in claims] for name, claims in shared.items()},
        contributors,
        remarks,
    )
    if complete:
        for fault in merged.unusable_links():
            raise ProblemError(fault)
    if complete and not quiet:
        for remark in (*remarks, *(merged.lone_variables().values() if len(ordered) > 1 else ())):
            log.warning("%s", remark)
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


def _merged(kind: str, claims: Sequence[Claim], remarks: list[str]) -> Quantity:
    who, first = claims[0]
    what = f'the {kind} "{first.name}"'
    for other, claim in claims:
        if claim.shape != first.shape and not claim.size == first.size == 1:
            raise ProblemError(
                f"{what} has the size {_size(first)} in {who} and {_size(claim)} in {other}"
            )
    units = next((q.units for _, q in claims if q.units is not None), None)
    conversions = _conversions(what, claims, remarks, summed=kind == "link")
    converted = [(name, _converted(q, conversions.get(q.units))) for name, q in claims]
    offset = max((abs(c.offset) for c in conversions.values()), default=None)
    lowers, uppers = (
        np.array([getattr(q, side) for _, q in converted]) for side in ("lower", "upper")
    )
    lower, upper = lowers.max(axis=0), uppers.min(axis=0)
    upper = np.where(_same(lower, upper, offset), lower, upper)
    for k in np.flatnonzero(lower > upper)[:1]:
        one, least = claims[int(lowers[:, k].argmax())]
        other, most = claims[int(uppers[:, k].argmin())]
        raise ProblemError(
            f"{what} has no value left{f' at entry {k}' if first.shape else ''}: "
            f"{one} wants at least {_amount(least.lower[k], least)}, and "
            f"{other} at most {_amount(most.upper[k], most)}"
        )
    start, scale = (_first_given(what, converted, f, offset, remarks) for f in ("start", "scale"))
    return replace(first, lower=lower, upper=upper, start=start, scale=scale, units=units)


def _conversions(
    what: str, claims: Sequence[Claim], remarks: list[str], *, summed: bool
) -> dict[str | None, Conversion]:
    """The conversion from each of the other units to the first that are given."""
    users: dict[str, str] = {}
    for who, claim in claims:
        if claim.units is not None:
            users.setdefault(claim.units, who)
    if len(users) < 2:
        return {}
    (target, first), *others = users.items()
    found: dict[str | None, Conversion] = {}
    for units, other in others:
        both = f"{what} is in {quoted(target)} in {first} and in {quoted(units)} in {other}"
        try:
            found[units] = conversion(units, target)
        except Inconvertible as reason:
            raise ProblemError(f"{both}, which do not convert: {reason}") from None
        if summed and found[units].offset:
            raise ProblemError(
                f"{both}, whose zeros differ, so their sum has no meaning: use the same units in "
                'both, or differences such as "delta_degC"'
            )
    silent = next((who for who, claim in claims if claim.units is None), None)
    if silent is not None and any(c.factor != 1 or c.offset for c in found.values()):
        remarks.append(
            f"{what} has no units in {silent} and several elsewhere: {quoted(target)} is assumed, "
            f"as in {first}"
        )
    return found


def _converted(own: Quantity, by: Conversion | None) -> Quantity:
    if by is None:
        return own
    return replace(
        own,
        lower=own.lower * by.factor + by.offset,
        upper=own.upper * by.factor + by.offset,
        start=None if own.start is None else own.start * by.factor + by.offset,
        scale=None if own.scale is None else own.scale * by.factor,
    )


def _same(one: Floats, other: Floats, offset: float | None) -> NDArray[np.bool_]:
    """Equality up to conversion rounding. `offset` is the largest, or None with no conversion."""
    if offset is None:
        return np.asarray(one == other)
    return np.isclose(one, other, rtol=ROUNDING, atol=ROUNDING * offset)


def _amount(value: float, quantity: Quantity) -> str:
    return f"{value:g} {quoted(quantity.units)[1:-1]}" if quantity.units else f"{value:g}"


def _size(quantity: Quantity) -> str:
    return str(quantity.shape if len(quantity.shape) > 1 else quantity.size)


def _first_given(
    what: str, claims: Sequence[Claim], field: str, offset: float | None, remarks: list[str]
) -> Floats | None:
    given = [(who, values) for who, q in claims if (values := getattr(q, field)) is not None]
    if not given:
        return None
    chosen: Floats = given[0][1]
    other = next((who for who, values in given if not _same(values, chosen, offset).all()), None)
    if other is not None:
        first = given[0][0]
        remarks.append(
            f"{what} has one {field} in {first} and another in {other}: {first}'s is used"
        )
    return chosen
