"""Reads a name that an optimum is to be differentiated by, as `changes` would read it."""

import math
from dataclasses import replace

from coopt.coordinator.cases.names import Names, Target, spelt
from coopt.coordinator.setup.merging import Merged
from coopt.protocol.cases import Role
from coopt.protocol.errors import ProblemError
from coopt.protocol.text import listed
from coopt.records import record

ROLES: tuple[Role, ...] = ("parameter", "constraint", "link", "variable", "coupling", "objective")


@record
class Question:
    name: object  # as the user spelt it
    shape: tuple[int, ...]
    entries: list[list[Target]]  # in C order. Each moves in every discipline that the name means
    factor: float = 1.0  # the merged units in one of the name's own


def question_of(name: object, names: Names, posed: Merged) -> Question:
    targets = names.find(name, ROLES)
    if any((target.discipline, target.name) in names.doubled for target in targets):
        raise ProblemError(
            f"{spelt(name)} has its limits twice, as a coupling's bounds and as a constraint's, "
            "which share the price: declare them on one of the two"
        )
    first = targets[0]
    if first.role == "objective":
        whole = name == first.name
        link = names.objective_link(first.name) if whole else f"{first.discipline}:{first.name}"
        return Question(name, (), [[Target(None, link, "link", None, ())] * (link in posed.links)])
    factor = first.conversion.factor if first.conversion else 1.0
    if first.entry is not None:
        return Question(name, (), [targets], factor)
    if len(shapes := {target.shape: target.discipline for target in targets}) > 1:
        each = listed(f"{shape} in {who}" for shape, who in shapes.items())
        raise ProblemError(f"{spelt(name)} has the shapes {each}: narrow it to one discipline")
    if not first.shape:
        return Question(name, (), [targets], factor)
    if not (size := math.prod(first.shape)):
        raise ProblemError(f"{spelt(name)} has no entries")
    entries = [[replace(target, entry=k) for target in targets] for k in range(size)]
    return Question(name, first.shape, entries, factor)
