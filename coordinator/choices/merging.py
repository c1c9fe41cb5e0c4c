"""Merges the catalogues that disciplines give a shared variable, as its bounds are merged."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from coopt.coordinator.setup.merging import Merged
from coopt.coordinator.setup.units import conversion
from coopt.protocol.catalogues import Catalogue, shortage
from coopt.protocol.choices import Choice
from coopt.protocol.errors import ProblemError
from coopt.protocol.text import listed


def merged_choices(declared: Iterable[Choice], merged: Merged) -> tuple[list[Choice], list[str]]:
    """The shared ones in the merged units, and then the local ones. And remarks on the merging."""
    ordered = sorted(declared, key=lambda choice: (choice.discipline, choice.variable.name))
    claims: dict[str, list[Choice]] = {}
    for choice in (choice for choice in ordered if choice.shared):
        claims.setdefault(choice.variable.name, []).append(choice)
    remarks: list[str] = []
    shared = [_merged(claims[name], merged, remarks) for name in merged.shared if name in claims]
    return shared + [choice for choice in ordered if not choice.shared], remarks


def _merged(claims: Sequence[Choice], merged: Merged, remarks: list[str]) -> Choice:
    """The values that every catalogue has."""
    variable, who = merged.shared[claims[0].variable.name], listed(c.discipline for c in claims)
    what = f'the shared variable "{variable.name}"'
    if producer := merged.producers.get(variable.name):
        raise ProblemError(
            f"{what} has choices in {who}, but it is a coupling, which {producer.name} computes: "
            "take the choices away, or the Coupling"
        )
    # Values that need no conversion stay exactly as they were typed.
    claims = sorted(claims, key=lambda c: c.variable.units not in (None, variable.units))
    catalogues = [_converted(claim, variable.units) for claim in claims]
    lists = [own.values for own in catalogues if own.values is not None]
    if not lists:
        if len({(own.step, own.offset) for own in catalogues}) > 1:
            raise ProblemError(
                f"{what} is an integer in different units, in {who}: say so in one of them only, "
                "or list its choices"
            )
        common = catalogues[0]
    else:
        values = lists[0][np.all([own.holds(lists[0]) for own in catalogues], axis=0)]
        if not len(values):
            raise ProblemError(f"{what} has no choice that is in the catalogues of all of {who}")
        if any(len(own) > len(values) for own in lists):
            shown = listed(f"{value:g}" for value in values)
            remarks.append(
                f"{what} has different choices in {who}: those of all are used ({shown})"
            )
        common = Catalogue(values)
    if fault := shortage(variable, common):
        raise ProblemError(f"{what} of {listed(merged.namers[variable.name])} {fault}")
    return replace(claims[0], variable=variable, catalogue=common)


def _converted(claim: Choice, units: str | None) -> Catalogue:
    if units is None or claim.variable.units in (None, units):
        return claim.catalogue
    by = conversion(str(claim.variable.units), units)
    return claim.catalogue.converted(by.factor, by.offset)
