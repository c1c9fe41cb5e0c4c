"""What the user chose for one run, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from coopt.coordinator.budgets.budget import Budget
from coopt.coordinator.cases.case import Case
from coopt.coordinator.cases.posing import Posing
from coopt.coordinator.methods.catalogue import method_named
from coopt.coordinator.methods.options import read_options
from coopt.coordinator.result import Result
from coopt.protocol.declarations import Quantity
from coopt.protocol.errors import ProblemError


@dataclass(frozen=True)
class Settings:
    method: str = "schur"
    options: Mapping[str, Any] = field(default_factory=dict)
    tolerance: float | None = None
    max_iterations: int | None = None
    links: tuple[Quantity, ...] = ()
    start: Result | None = None  # of a warm start
    case: Case = field(default_factory=Case)
    posing: Posing = field(default_factory=Posing)
    budget: Budget = field(default_factory=Budget)  # of the whole call
    dear: tuple[str, ...] = ()  # the disciplines that are stood in for between their runs

    def __post_init__(self) -> None:
        options = read_options(self.method, method_named(self.method).Options, self.options)
        object.__setattr__(self, "options", vars(options))
        tolerance: object = self.tolerance
        if tolerance is not None and not (
            isinstance(tolerance, Real) and 0 < float(tolerance) < math.inf
        ):
            raise ProblemError(f"the tolerance must be a positive number, not {tolerance!r}")
        limit: object = self.max_iterations
        if limit is not None and not (isinstance(limit, Integral) and int(limit) >= 0):
            raise ProblemError(f"max_iterations must be an int of 0 or more, not {limit!r}")
