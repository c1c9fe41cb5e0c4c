"""The variables, parameters and outputs' roles that a discipline file declares."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from coopt.discipline_worker.programs.outputs import Shape
from coopt.discipline_worker.programs.tables import Table
from coopt.discipline_worker.quantities import quantity
from coopt.discipline_worker.roles import Constraint, Coupling, Link, Objective, Role, Variable

_VARIABLE_KEYS = ("size", "start", "lower", "upper", "units", "scale")
_CHOICE_KEYS = ("choices", "integer")
_LIMIT_KEYS = ("size", "lower", "upper", "equals", "units", "scale")
_ROLE_KEYS = {
    "objective": ("weight", "priority", "units"),
    "constraint": _LIMIT_KEYS,
    "coupling": _VARIABLE_KEYS,
    "link": ("weight", *_LIMIT_KEYS),
}


def parse_variables(file: Table, key: str) -> Iterator[Variable]:
    for name, table in file.tables(key):
        table.allow((*_VARIABLE_KEYS, *_CHOICE_KEYS))
        _refuse_decimal_commas(table)
        yield Variable(name, **table.picked((*_VARIABLE_KEYS, *_CHOICE_KEYS)))


def _refuse_decimal_commas(table: Table) -> None:
    """To TOML, [1,5, 2,5] is four whole numbers. Only their order gives it away."""
    choices = table.raw("choices")
    if isinstance(choices, list) and all(type(value) is int for value in choices):
        rising = sorted(set(choices))
        if choices not in (rising, rising[::-1]):
            raise table.error(
                f"choices reads as the whole numbers {choices}, which repeat or are out of order: "
                "write a decimal point, not a comma, or else list each once and in order"
            )


def parse_parameters(file: Table) -> dict[str, Any]:
    parameters = file.named("parameters")
    for name, value in parameters.items():
        if not all(isinstance(entry, int | float | str) for entry in np.array(value, object).flat):
            raise file.error(
                f'the parameter "{name}" takes a number, text, true, false or a list of those, '
                f"not {value!r}"
            )
    return parameters


def parse_roles(
    name: str,
    table: Table,
    shared: Mapping[str, Variable],
    reading_keys: Collection[str],
    elsewhere: Mapping[str, str],
) -> tuple[list[Role], Shape]:
    """An output's roles, of which it may have none, and its shape."""
    kinds = [table.chosen("kind", kind, _ROLE_KEYS) for kind in table.texts("kind")]
    own = [key for kind in kinds for key in _ROLE_KEYS[kind]]
    misplaced = {
        key: "needs the kind " + " or ".join(k for k in _ROLE_KEYS if key in _ROLE_KEYS[k])
        for keys in _ROLE_KEYS.values()
        for key in keys
    }
    keys = dict.fromkeys(["kind", "size", "units", *own, *reading_keys])
    near = {key: misplaced[key] for key in misplaced if key not in keys}
    table.allow(keys, {**elsewhere, **near})
    inherited = vars(shared[name]) if name in shared and "coupling" in kinds else {}
    size = table.raw("size") if "size" in table else inherited.get("size")
    shape = quantity(Variable(name, size), table.where).shape
    if "objective" in kinds and math.prod(shape) != 1:
        raise table.error(f"an objective is one number, so it cannot have the size {size}")
    roles: list[Role] = []
    for kind in kinds:
        given = table.picked(_ROLE_KEYS[kind])
        if kind == "coupling":
            roles.append(Coupling(Variable(**{"name": name, **inherited, **given})))
        elif kind == "objective":
            roles.append(Objective(name, **given))
        else:
            given["size"] = size
            roles.append((Link if kind == "link" else Constraint)(name, **given))
    return roles, shape
