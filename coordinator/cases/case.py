"""What one solve or analysis is asked to do, and the key under which it is stored."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from coopt.coordinator.result import Result
from coopt.protocol.cases import Edit, Sample
from coopt.protocol.errors import ProblemError
from coopt.protocol.forms import by_key
from coopt.protocol.values import blended

__all__ = ["Blend", "Case", "Name", "Sample", "digest"]

Name = str | tuple[str, str]


@dataclass(frozen=True, eq=False)
class Blend:
    """The weighted sum of designs, nearest first. The weights sum to 1, and may extrapolate."""

    results: tuple[Result, ...]
    weights: tuple[float, ...]

    def result(self) -> Result:
        """With the nearest design's multipliers."""
        first = self.results[0]
        if len(self.results) == 1:
            return first
        local = {
            name: blended([result.local.get(name, {}) for result in self.results], self.weights)
            for name in first.local
        }
        shared = blended([result.shared for result in self.results], self.weights)
        return replace(first, shared=shared, local=local)


@dataclass(frozen=True, eq=False)
class Case:
    task: Literal["solve", "analyse"] = "solve"
    changes: Mapping[Any, Any] = field(default_factory=dict)  # by `Name`, as the user gives them
    start: Result | Mapping[Any, Any] | Sample | Blend | None = None
    free: tuple[Name, ...] = ()  # of an analysis
    weights: Mapping[str, float] | None = None  # only these objectives count, times these factors
    objective_limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    edits: tuple[Edit, ...] = ()  # applied after the changes
    relaxed: bool = False  # whether choices are taken for continuous
    priced_below: float = math.inf  # only such an optimum is worth runs for its fixed variables

    def __post_init__(self) -> None:
        if not isinstance(self.changes, Mapping):
            raise ProblemError(f"changes takes a dict by name, not {self.changes!r}")

    @property
    def designs(self) -> Blend | None:
        """Those of a warm start."""
        if isinstance(self.start, Result):
            return Blend((self.start,), (1.0,))
        return self.start if isinstance(self.start, Blend) else None


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else by_key(value)


def digest(value: object) -> str:
    """Of plain data, arrays and messages."""
    text = json.dumps(value, sort_keys=True, default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
