"""The outcome of a sweep, a front or a multistart, and its JSON."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from coopt.coordinator.result import Result
from coopt.protocol import formats
from coopt.protocol.errors import ProblemError
from coopt.protocol.storage import read_json
from coopt.protocol.values import to_plain
from coopt.studies.summary import as_table, as_text
from coopt.studies.table import Columns, columns, varied_columns

STUDY = "study.json"  # its file in a run folder
COMPLETE = "complete"
KINDS = ("sweep", "pareto", "multistart")


@dataclass(repr=False, eq=False)
class Study:
    """`cases[k]` are the changes that gave `results[k]`, besides the common `changes`."""

    kind: str
    cases: list[dict[Any, Any]]
    results: list[Result]
    status: str = COMPLETE  # or the status of the case at which it was stopped
    message: str = ""
    task: str = "solve"
    changes: dict[Any, Any] = field(default_factory=dict)
    # Of a front: the `name`, `sense` ("minimise" or "maximise") and `units` of each objective.
    objectives: list[dict[str, Any]] = field(default_factory=list)
    # Of a front, for each row: `values` by objective, and the `slopes` of the last objective by
    # each other one. None stands for a value of a failed case, and for a slope that is vertical.
    points: list[dict[str, dict[str, float | None]]] = field(default_factory=list)
    # Of a multistart: the rows that reached each optimum, the best optimum and its best row first.
    groups: list[list[int]] = field(default_factory=list)
    # Over every solve, including those of a front that gave none of its points.
    evaluations: dict[str, dict[str, int]] = field(default_factory=dict)
    seconds: float = 0.0

    @property
    def success(self) -> bool:
        return self.status == COMPLETE and any(result.success for result in self.results)

    @property
    def best(self) -> Result | None:
        """The feasible case with the least objective. A front has none."""
        usable = [
            result
            for result in self.results
            if (result.success if result.feasible is None else result.feasible)
            and not math.isnan(result.objective)
        ]
        if self.kind == "pareto" or not usable:
            return None
        return min(usable, key=lambda result: result.objective)

    @property
    def varied(self) -> list[str]:
        """The columns of `table` that hold a sweep's changes."""
        return list(varied_columns(self))

    def __repr__(self) -> str:
        return f"Study(kind={self.kind!r}, status={self.status!r}, cases={len(self.cases)})"

    def table(self) -> Columns:
        """A list for each column, with a row for each case. `pandas.DataFrame` takes it."""
        return columns(self)

    def summary(self) -> str:
        """The outcome, the main columns and the cost, as lines for a terminal."""
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_table(self)

    def to_json(self) -> str:
        """Strict JSON: what is not finite is null."""
        values = vars(self) | {
            "success": self.success,
            "varied": self.varied,
            "changes": plain_changes(self.changes),
            "cases": [plain_changes(case) for case in self.cases],
            "results": [result._document() for result in self.results],
            "points": to_plain(self.points),
        }
        return json.dumps(formats.STUDY.document(values), allow_nan=False)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Study":
        """Read a study's JSON file, or that of the latest study in a run folder."""
        file = Path(path) / STUDY if Path(path).is_dir() else Path(path)
        stored = formats.STUDY.opened(file, read_json(file, formats.STUDY))
        for key in formats.STUDY.unsound(stored):
            raise ProblemError(
                f'{file} is a damaged study: "{key}" is missing or of the wrong kind'
            )
        results = [Result._read(result, file) for result in stored["results"]]
        try:
            read: dict[str, Any] = {
                "results": results,
                "changes": _named(stored["changes"]),
                "cases": [_named(case) for case in stored["cases"]],
            }
            study = cls(**{f.name: stored[f.name] for f in fields(cls)} | read)
            study._check()
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            raise ProblemError(f"{file} is a damaged study: {error!r}") from None
        return study

    def _check(self) -> None:
        rows = len(self.results)
        if self.kind not in KINDS:
            raise ValueError(f"the kind {self.kind} is unknown")
        if len(self.cases) != rows or len(self.points) != rows * (self.kind == "pareto"):
            raise ValueError("its cases, results and points differ in number")
        self.summary()  # which reads all the rest


def plain_changes(changes: Mapping[Any, Any]) -> list[dict[str, Any]]:
    """A name may be a pair, which no JSON object can have as a key."""
    return [{"name": name, "value": _plain(value)} for name, value in changes.items()]


def _named(listed: list[dict[str, Any]]) -> dict[Any, Any]:
    return {
        tuple(name) if isinstance(name := change["name"], list) else name: change["value"]
        for change in listed
    }


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(member) for key, member in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(member) for member in value]
    return to_plain(value.tolist() if hasattr(value, "tolist") else value)
