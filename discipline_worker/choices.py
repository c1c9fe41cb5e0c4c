"""Validates a variable's `choices` or `integer`, and turns them into a catalogue."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from coopt.discipline_worker.roles import Variable
from coopt.protocol.catalogues import Catalogue, shortage
from coopt.protocol.declarations import Floats, Quantity
from coopt.protocol.errors import ProblemError


def catalogues_of(
    declared: Iterable[Variable], checked: Iterable[Quantity], owner: str
) -> dict[str, Catalogue]:
    """By name, of the variables that have one."""
    found = {}
    for variable, quantity in zip(declared, checked, strict=True):
        if variable.choices is None and variable.integer is False:
            continue
        what = f'{owner}: variable "{variable.name}"'
        if not isinstance(variable.integer, bool | np.bool_):
            raise ProblemError(f"{what} takes true or false as integer, not {variable.integer!r}")
        if variable.choices is not None or variable.integer:
            catalogue = found[variable.name] = Catalogue(_values(variable, what))
            if fault := shortage(quantity, catalogue):
                raise ProblemError(f"{what} {fault}")
    return found


def bounded(variable: Quantity, catalogue: Catalogue | None) -> Quantity:
    """The least and the greatest choice stand in for bounds that were left out."""
    if catalogue is None or catalogue.values is None:
        return variable
    least, greatest = catalogue.values[[0, -1]]
    lower, upper = variable.lower, variable.upper
    return replace(
        variable,
        lower=np.where(np.isfinite(lower), lower, np.minimum(least, upper)),
        upper=np.where(np.isfinite(upper), upper, np.maximum(greatest, lower)),
    )


def _values(variable: Variable, what: str) -> Floats | None:
    given: object = variable.choices
    if given is None:
        return None
    try:
        if isinstance(given, str | bytes | Mapping):
            raise TypeError
        values = np.array([*given] if isinstance(given, set | frozenset) else given, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ProblemError(
            f"{what} needs a list of numbers as its choices, not {given!r}: the model must also "
            "accept values between them"
        ) from None
    if values.ndim != 1:
        raise ProblemError(
            f"{what} needs one flat list as its choices, which serves every entry, not {given!r}"
        )
    if not len(values):
        raise ProblemError(f"{what} has no choices: list at least one value")
    for value in values[~np.isfinite(values)]:
        raise ProblemError(f"{what} has {value} among its choices, which must be finite")
    for value in values[values != np.round(values)] if variable.integer else ():
        raise ProblemError(f"{what} is an integer, but has {value:g} among its choices")
    return np.unique(values + 0.0)
