"""The result of a run, and its JSON."""

import json
import math
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from coopt.coordinator.results.summary import as_table, as_text
from coopt.protocol import formats
from coopt.protocol.errors import ProblemError
from coopt.protocol.storage import read_json
from coopt.protocol.values import from_plain, to_plain

RESULT = "result.json"  # its file in a run folder
ANALYSIS = "analysis"  # what an analysis has in place of a method
# The fields that hold numbers and arrays, and how many names lead to each.
_DEPTHS = {
    "objective": 0,
    "shared": 1,
    "bound_multipliers": 1,
    "local": 2,
    "outputs": 2,
    "multipliers": 2,
    "links": 2,
    "sensitivities": 2,
}


@dataclass(repr=False, eq=False)
class Result:
    """Values are floats or arrays, as declared. Every multiplier is d(objective)/d(limit)."""

    status: str
    message: str
    objective: float = math.nan
    shared: dict[str, Any] = field(default_factory=dict)
    local: dict[str, dict[str, Any]] = field(default_factory=dict)
    outputs: dict[str, dict[str, Any]] = field(default_factory=dict)
    multipliers: dict[str, dict[str, Any]] = field(default_factory=dict)
    links: dict[str, dict[str, Any]] = field(default_factory=dict)
    bound_multipliers: dict[str, Any] = field(default_factory=dict)
    sensitivities: dict[str, dict[str, Any]] = field(default_factory=dict)
    iterations: int = 0
    rounds: int = 0
    bytes: int = 0
    timing: dict[str, Any] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    evaluations: dict[str, dict[str, int]] = field(default_factory=dict)
    versions: dict[str, dict[str, Any]] = field(default_factory=dict)
    problem: dict[str, Any] = field(default_factory=dict)
    # None where they are not known, as in a result of format version 1.
    feasible: bool | None = None
    violations: list[dict[str, Any]] | None = None
    best: "Result | None" = None
    warnings: list[str] | None = None
    id: str | None = None  # under which workers started apart keep their parts of this design
    bound: float | None = None  # with choices: the relaxations' bound on the objective

    @property
    def success(self) -> bool:
        return self.status in ("optimal", "acceptable", "analysed")

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, objective={self.objective:.7g}, "
            f"iterations={self.iterations})"
        )

    def to_json(self) -> str:
        """Strict JSON: what is not finite is null."""
        return json.dumps(self._document(), allow_nan=False)

    def _document(self) -> formats.Document:
        values = to_plain(vars(self) | {"problem": None, "best": None})
        values |= {"success": self.success, "problem": self.problem}  # that is plain already
        return formats.RESULT.document(values | {"best": self.best and self.best._document()})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """Read a result's JSON file, or the one in a run folder."""
        file = Path(path) / RESULT if Path(path).is_dir() else Path(path)
        return cls._read(read_json(file, formats.RESULT), file)

    @classmethod
    def _read(cls, stored: Any, file: Path) -> "Result":
        stored = formats.RESULT.opened(file, stored)
        try:
            result = cls._of(stored)
            if isinstance(best := stored.get("best"), dict):
                result.best = cls._of(best | {"best": None})
            return result
        except ValueError as error:
            raise ProblemError(f"{file} is a damaged result: {error}") from None

    @classmethod
    def _of(cls, stored: formats.Document) -> "Result":
        return cls(**_fields({f.name: stored[f.name] for f in fields(cls) if f.name in stored}))

    def summary(self) -> str:
        """The status, the design, the limits that bind and the cost, as lines for a terminal."""
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_table(self)


def is_analysis(result: Result) -> bool:
    """If so it has no multipliers and was never judged, so a solve starts cold from its design."""
    return bool(result.problem.get("method") == ANALYSIS)


def _fields(stored: dict[str, Any]) -> dict[str, Any]:
    """Users edit a result to start from it, so all that a warm start reads is checked."""
    for key in ("status", "message", *_DEPTHS):
        if key not in stored:
            raise ValueError(f'it lacks "{key}"')
    values = stored | {key: from_plain(stored[key], key, depth) for key, depth in _DEPTHS.items()}
    for key in formats.RESULT.unsound(values):
        if key in values:
            raise ValueError(f"{key} holds the wrong kind of value")
    for name, link in values["links"].items():
        if "multiplier" not in link:
            raise ValueError(f'links.{name} lacks "multiplier"')
    for number, row in enumerate(values.get("history", ())):
        if not isinstance(row, dict) or not isinstance(
            row.get("objective", ""), float | int | None
        ):
            raise ValueError(f"history[{number}].objective holds no number")
    for key in ("shared", "links"):
        if not isinstance(outlines := values.get("problem", {}).get(key, {}), dict):
            raise ValueError(f"problem.{key} holds the wrong kind of value")
        for name in (name for name, outline in outlines.items() if not isinstance(outline, dict)):
            raise ValueError(f"problem.{key}.{name} holds the wrong kind of value")
    return values
