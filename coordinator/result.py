"""The result of a run, and its JSON."""

import json
import math
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from coopt.coordinator.results.summary import as_table, as_text
from coopt.protocol.errors import ProblemError
from coopt.protocol.values import from_plain, to_plain

FORMAT, VERSION = "coopt-result", 1
RESULT = "result.json"  # its file in a run folder
BY_NAME = (
    "shared",
    "local",
    "outputs",
    "multipliers",
    "links",
    "bound_multipliers",
    "sensitivities",
)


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

    @property
    def success(self) -> bool:
        return self.status in ("optimal", "acceptable")

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, objective={self.objective:.7g}, "
            f"iterations={self.iterations})"
        )

    def to_json(self) -> str:
        """Strict JSON: what is not finite is null."""
        head = {
            "format": FORMAT,
            "version": VERSION,
            "status": self.status,
            "success": self.success,
        }
        values = to_plain(head | vars(self) | {"problem": None})
        return json.dumps(values | {"problem": self.problem}, allow_nan=False)  # plain already

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """Read a result's JSON file, or the one in a run folder."""
        file = Path(path) / RESULT if Path(path).is_dir() else Path(path)
        try:
            stored = json.loads(file.read_bytes())
        except (OSError, ValueError, RecursionError) as error:
            raise ProblemError(f"{file} holds no result: {error}") from None
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise ProblemError(f'{file} is JSON, but no result: it lacks "format": "{FORMAT}"')
        if stored.get("version") != VERSION:
            raise ProblemError(
                f"{file} has the format version {stored.get('version')!r}, and this coopt reads "
                f"{VERSION}: upgrade coopt"
            )
        known = {f.name: stored[f.name] for f in fields(cls) if f.name in stored}
        try:
            numbers = {name: from_plain(known[name]) for name in (*BY_NAME, "objective")}
            return cls(**known | numbers)
        except (KeyError, TypeError, ValueError) as error:
            raise ProblemError(f"{file} is a damaged result: {error!r}") from None

    def summary(self) -> str:
        """The status, the design, the limits that bind and the cost, as lines for a terminal."""
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_table(self)
