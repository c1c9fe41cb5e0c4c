"""What the user chose for one run, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from coopt.coordinator.result import Result
from coopt.protocol.declarations import Quantity
from coopt.protocol.errors import ProblemError, near_name

METHODS = ("schur",)
OPTIONS = ("batch",)
SWITCHES = {"true": True, "false": False, "auto": None, "none": None}


@dataclass(frozen=True)
class Settings:
    method: str = "schur"
    options: Mapping[str, Any] = field(default_factory=dict)
    tolerance: float | None = None
    max_iterations: int | None = None
    links: tuple[Quantity, ...] = ()
    start: Result | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ProblemError(
                f'the method "{self.method}" is unknown{near_name(self.method, METHODS)}: '
                f"choose from {', '.join(METHODS)}"
            )
        tolerance: object = self.tolerance
        if tolerance is not None and not (
            isinstance(tolerance, Real) and 0 < float(tolerance) < math.inf
        ):
            raise ProblemError(f"the tolerance must be a positive number, not {tolerance!r}")
        limit: object = self.max_iterations
        if limit is not None and not (isinstance(limit, Integral) and int(limit) >= 0):
            raise ProblemError(f"max_iterations must be an int of 0 or more, not {limit!r}")
        options = {name: self._option(name, value) for name, value in (self.options or {}).items()}
        object.__setattr__(self, "options", options)

    def _option(self, name: str, value: object) -> bool | None:
        if name not in OPTIONS:
            raise ProblemError(
                f'the method "{self.method}" has no option "{name}"{near_name(name, OPTIONS)}: '
                f"it takes {', '.join(OPTIONS)}"
            )
        if str(value).lower() not in SWITCHES:
            raise ProblemError(f'the option "{name}" takes true, false or auto, not {value!r}')
        return SWITCHES[str(value).lower()]
