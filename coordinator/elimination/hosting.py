"""The reduced problem as one discipline, which a worker in the coordinator's process holds.

So the scaling, the steps, the verdict and the budgets are those of any other solve.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from coopt.coordinator.elimination.reduced import Reduced
from coopt.coordinator.elimination.space import Space, part
from coopt.coordinator.elimination.system import WIDE_RANGE
from coopt.coordinator.network.roster import Roster
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.conversation import LocalResult
from coopt.protocol.declarations import Numbering, Quantity, free
from coopt.protocol.values import Named, flat_values
from coopt.records import record


@record
class Host:
    team: Roster
    iterate: Callable[[], LocalResult]  # the last accepted one


class Statement:
    """The discipline's local `variables`, its constraints `rows`, and the name of its objective."""

    def __init__(self, space: Space, start: Floats | None) -> None:
        """`start` is a design, to stand in place of the declared one."""
        ends, variables = np.cumsum([q.size for q in space.variables]), []
        for q, end in zip(space.variables, ends, strict=True):
            started = q if start is None else replace(q, start=start[end - q.size : end])
            variables.append(_sized(part(started, free([q]))))
        self.objective = "the objective"
        taken = {self.objective}
        self.variables, self.rows = [*_unique(variables, taken)], [*_unique(space.rows, taken)]

    def by_name(self, point: Floats) -> Named:
        entries = Numbering(self.variables, None)
        return {q.name: point[entries.of([q])] for q in self.variables}

    def point(self, local: Mapping[str, Any]) -> Floats:
        return flat_values(dict(local), self.variables)


Hosting = Callable[[Statement, Reduced], AbstractContextManager[Host]]


def _sized(variable: Quantity) -> Quantity:
    """A start at zero says nothing of its size, so a quarter of a modest range stands for that."""
    quarter = (variable.upper - variable.lower) / 4
    unsized = variable.scale is None and variable.start is not None and not variable.start.any()
    is_modest = ((quarter > 1) & (quarter < WIDE_RANGE)).all()
    return replace(variable, scale=quarter) if unsized and is_modest else variable


def _unique(named: Sequence[Quantity], taken: set[str]) -> Iterator[Quantity]:
    """Those that have entries. Hidden names are alike, so they are numbered."""
    for q in (q for q in named if q.size):
        names = (q.name if k == 1 else f"{q.name} ({k})" for k in range(1, len(taken) + 2))
        taken.add(name := next(name for name in names if name not in taken))
        yield replace(q, name=name)
