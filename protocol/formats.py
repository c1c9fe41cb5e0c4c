"""The kinds of JSON file that coopt stores. Each has its own version, keys and upgrades."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from coopt.protocol.errors import ProblemError
from coopt.protocol.identity import from_first_release
from coopt.records import comparable

Document = dict[str, Any]


@comparable
class Format:
    """`keys` are those of the latest version, with their types.

    `upgrades[0]` turns version 1 into version 2, and so on. To change what a key means, append an
    upgrade, and add a sample to tests/samples.
    """

    name: str
    keys: Mapping[str, Any]
    upgrades: tuple[Callable[[Document], Document], ...] = ()

    @property
    def version(self) -> int:
        return 1 + len(self.upgrades)

    def document(self, values: Mapping[str, Any]) -> Document:
        return {"format": self.name, "version": self.version} | {k: values[k] for k in self.keys}

    def holds(self, stored: object) -> bool:
        return isinstance(stored, dict) and stored.get("format") == self.name

    @property
    def noun(self) -> str:
        return self.name.removeprefix("coopt-")

    def opened(self, path: Path, stored: Any) -> Document:
        """As `upgraded`, for JSON that a user has named, and that may be of any kind."""
        if not self.holds(stored):
            raise ProblemError(
                f'{path} is JSON, but no {self.noun}: it lacks "format": "{self.name}"'
            )
        return self.upgraded(path, stored)

    def upgraded(self, path: Path, stored: Document) -> Document:
        """A document of any earlier version, in the latest."""
        for upgrade in self.upgrades[
            check_version(path, stored.get("version"), self.version) - 1 :
        ]:
            stored = upgrade(stored)
        return stored

    def unsound(self, stored: Document) -> list[str]:
        """The keys that are missing, or hold the wrong type."""
        return [
            key for key, kind in self.keys.items() if not isinstance(stored.get(key, ...), kind)
        ]


def check_version(path: Path, version: object, latest: int) -> int:
    if type(version) is not int or version < 1:
        raise ProblemError(f"{path} is damaged: its format version is {version!r}")
    if version > latest:
        raise ProblemError(
            f"{path} has format version {version}, and this coopt reads up to version {latest}: "
            "upgrade coopt to a newer release"
        )
    return version


def _run_2(stored: Document) -> Document:
    return stored | {"disciplines": from_first_release(stored["disciplines"])}


def _worker_2(stored: Document) -> Document:
    return _run_2(stored) | {"declared": stored["disciplines"]}


RUN = Format(
    "coopt-run", {"run": str, "start": str | None, "terms": dict, "disciplines": dict}, (_run_2,)
)
WORKER = Format("coopt-worker", {"disciplines": dict, "declared": dict}, (_worker_2,))
LOCAL_RESULTS = Format("coopt-local-results", {"disciplines": dict})
COUNTS = Format("coopt-counts", {"run": str, "seconds": dict, "disciplines": dict})
BUDGET = Format("coopt-budget", {"run": str, "account": str, "spent": dict})
TALLY = Format("coopt-tally", {"disciplines": list})  # its first line
HISTORY = Format("coopt-history", {"run": str})  # its first line
JOURNAL = Format("coopt-journal", {})  # its first line
RESULT = Format(
    "coopt-result",
    {
        "status": str,
        "success": bool,
        "message": str,
        "objective": float | int | None,
        "shared": dict,
        "local": dict,
        "outputs": dict,
        "multipliers": dict,
        "links": dict,
        "bound_multipliers": dict,
        "sensitivities": dict,
        "iterations": int,
        "rounds": int,
        "bytes": int,
        "timing": dict,
        "history": list,
        "evaluations": dict,
        "versions": dict,
        "problem": dict,
        "feasible": bool | None,
        "violations": list | None,
        "best": dict | None,
        "warnings": list | None,
        "id": str | None,
        "bound": float | int | None,
    },
    (
        lambda stored: stored | dict.fromkeys(("feasible", "violations", "best", "warnings")),
        lambda stored: stored | dict.fromkeys(("id", "bound")),
    ),
)
STUDY = Format(
    "coopt-study",
    {
        "kind": str,
        "task": str,
        "status": str,
        "success": bool,
        "message": str,
        "varied": list,
        "changes": list,
        "cases": list,
        "objectives": list,
        "points": list,
        "groups": list,
        "evaluations": dict,
        "seconds": float | int,
        "results": list,
    },
)
