"""Warns where disciplines that were cut from one model do not add up to it."""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.roles import Coupling

log = logging.getLogger("coopt")

# A message names at most this many variables or rows.
SHOWN = 8


@dataclass(frozen=True)
class Row:
    """An objective or a constraint of the whole model. Rows and variables are known by `id`.

    It is `above` the parts if it belongs to a block that holds one of them.
    """

    name: str
    key: int
    variables: Collection[int]
    above: bool


@dataclass(frozen=True)
class Part:
    """What one discipline took from the model that `whole` stands for.

    `variables` gives the model's name for each of its variables. `block` is None if it was given
    the whole model, and `outside(blocks)` lists the rows that are in none of those blocks.
    """

    whole: object
    rows: frozenset[int]
    variables: Mapping[int, str]
    block: object = None
    outside: Callable[[list[object]], Iterable[Row]] | None = None


# Not a field of the discipline, which goes to a worker that may lack the model's library.
PARTS: WeakKeyDictionary[Discipline, Part] = WeakKeyDictionary()


def warn_of_gaps(disciplines: Iterable[Discipline]) -> None:
    by_model: dict[object, list[Discipline]] = defaultdict(list)
    for discipline in disciplines:
        if discipline in PARTS:
            by_model[PARTS[discipline].whole].append(discipline)
    for together in by_model.values():
        _warn_of_split_variables(together)
        _warn_of_lost_rows(together)


def _shared_names(discipline: Discipline) -> dict[int, str | None]:
    """The problem's name for each variable, or None for a local one."""
    shared = {variable.name for variable in discipline.shared}
    couplings = {role.name for role in discipline.outputs if isinstance(role, Coupling)}
    names = {}
    for key, name in PARTS[discipline].variables.items():
        ours = discipline.rename.get(name, name)
        names[key] = ours if ours in shared or ours in couplings else None
    return names


def _warn_of_split_variables(disciplines: list[Discipline]) -> None:
    """Disciplines with rows in common are scenarios, and are meant to have their own copies."""
    first: dict[int, tuple[Discipline, str | None]] = {}
    for discipline in disciplines:
        part = PARTS[discipline]
        split: dict[Discipline, dict[str, None]] = defaultdict(dict)
        for key, name in _shared_names(discipline).items():
            other, other_name = first.setdefault(key, (discipline, name))
            if other is not discipline and (name is None or name != other_name):
                own, theirs = part.variables[key], PARTS[other].variables[key]
                called = f' ("{theirs}" in {other.name}: rename it in both)' * (own != theirs)
                split[other][own + called] = None
        for other, names in split.items():
            if part.rows.isdisjoint(PARTS[other].rows):
                log.warning(
                    "%s and %s both use %s of one model, but each gets a copy of its own: "
                    "list it in shared in both, under one name",
                    other.name,
                    discipline.name,
                    listed(names),
                )
                return


def _warn_of_lost_rows(disciplines: list[Discipline]) -> None:
    """A row in another block may be another worker's, if it needs only shared variables."""
    parts = [PARTS[discipline] for discipline in disciplines]
    blocks = [part.block for part in parts if part.block is not None]
    outside = next((part.outside for part in parts if part.outside), None)
    if outside is None:
        return
    held = {key for part in parts for key in part.rows}
    used = {key for part in parts for key in part.variables}
    local = {key for d in disciplines for key, name in _shared_names(d).items() if name is None}
    lost = [
        row.name
        for row in outside(blocks)
        if row.key not in held and not (used if row.above else local).isdisjoint(row.variables)
    ]
    if lost:
        log.warning(
            "%s: the model around it has %s on the same variables, which coopt leaves out unless "
            "a discipline has it among its outputs: share those variables and give it to one, "
            "or deactivate it",
            listed([discipline.name for discipline in disciplines]),
            listed(lost),
        )


def listed(names: Collection[str]) -> str:
    more = f" and {len(names) - SHOWN} more" if len(names) > SHOWN else ""
    return ", ".join(list(names)[:SHOWN]) + more
