"""What a run has cost so far, kept in its folder so that the counts go on after a resume."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import field
from pathlib import Path

from coopt.protocol.formats import COUNTS
from coopt.protocol.storage import read_document, write_document
from coopt.records import comparable

FILE = "counts.json"

Amounts = dict[str, float]


@comparable
class Counts:
    seconds: Amounts = field(default_factory=dict)  # of one process, by what they were spent on
    disciplines: dict[str, Amounts] = field(default_factory=dict)  # calls by kind, and "seconds"


def added(first: Mapping[str, float], second: Mapping[str, float], sign: int = 1) -> Amounts:
    return {key: first.get(key, 0) + sign * second.get(key, 0) for key in {**first, **second}}


def calls_in(amounts: Amounts) -> dict[str, int]:
    """Three kinds always, and any other if the discipline has code of that kind."""
    kinds = {"function": 0, "jacobian": 0, "hessian": 0, **amounts}
    return {kind: int(count) for kind, count in kinds.items() if kind != "seconds"}


def write_counts(folder: Path, run: str, counts: Counts) -> None:
    """A disk that takes nothing is warned of where a checkpoint is written."""
    values = {"run": run, "seconds": counts.seconds, "disciplines": counts.disciplines}
    with suppress(OSError):
        write_document(folder / FILE, COUNTS, values)


def read_counts(folder: Path, run: str) -> Counts | None:
    document = read_document(folder / FILE, COUNTS)
    if document is None or document["run"] != run:
        return None
    tables = document["seconds"], *document["disciplines"].values()
    if all(isinstance(t, dict) and {*map(type, t.values())} <= {int, float} for t in tables):
        return Counts(document["seconds"], document["disciplines"])
    return None


def workers_counts(root: Path, run: str) -> dict[str, Amounts]:
    """Each discipline's latest, however the disciplines were shared among workers. Counts only
    rise, so the latest are the largest."""
    latest: dict[str, Amounts] = {}
    for path in root.glob(f"workers/*/{FILE}"):
        for name, amounts in (read_counts(path.parent, run) or Counts()).disciplines.items():
            known = latest.setdefault(name, {})
            known |= {key: max(value, known.get(key, 0)) for key, value in amounts.items()}
    return latest
