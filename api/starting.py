"""The design that a new run begins from, and what it takes over from that design's folder."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from coopt.coordinator.result import RESULT, Result
from coopt.coordinator.run_folder import is_run_folder, last_result
from coopt.discipline_worker.worker_folder import discipline_folder, stored_results
from coopt.protocol.errors import ProblemError

# Run folders store a start's name, so a key that results gain later must not change it.
_NAMING_KEYS = """format version status success message objective shared local outputs multipliers
links bound_multipliers sensitivities iterations rounds bytes timing history evaluations versions
problem"""


@dataclass(frozen=True)
class Start:
    result: Result
    name: str  # the same whenever the same command is given again, so that its run goes on
    folder: Path | None

    def completed(self, names: Iterable[str]) -> Result:
        """The result, with what it lacks of these disciplines if its run was killed."""
        result, stored = self.result, stored_results(self.folder) if self.folder else {}
        found = [stored[name] for name in names if name in stored and name not in result.local]
        local = result.local | {own.discipline: own.local for own in found}
        prices = result.multipliers | {own.discipline: own.multipliers for own in found}
        return replace(result, local=local, multipliers=prices)

    def copy_journals(self, names: Iterable[str], run_dir: Path) -> None:
        """A journal's files are named by their model, so a changed one finds none of its own."""
        if self.folder is None or self.folder == run_dir:
            return
        for name in names:
            old, new = (discipline_folder(f, name) / "journal" for f in (self.folder, run_dir))
            if old.is_dir() and not new.exists():
                draft = new.with_name("journal.draft")
                try:
                    shutil.copytree(old, draft, dirs_exist_ok=True)
                    draft.rename(new)
                except OSError as error:
                    raise ProblemError(f"cannot copy {old} to {new}: {error}") from None


def start_from(start: object, run_dir: Path | None) -> Start:
    folder = None
    if isinstance(start, Result):
        result = start
    elif isinstance(start, str | os.PathLike):
        path = Path(start).resolve()
        if path.name == RESULT and is_run_folder(path.parent):
            path = path.parent
        folder = path if is_run_folder(path) else None
        result = last_result(path)
    else:
        raise ProblemError(
            f"start takes a Result, its JSON file, a run folder or a dict by name, not {start!r}"
        )
    if folder and folder == run_dir:
        return Start(result, "its own folder", folder)
    return Start(result, _name_of(result), folder)


def _name_of(result: Result) -> str:
    stored = json.loads(result.to_json()) | {"version": 1}
    text = json.dumps({key: stored[key] for key in _NAMING_KEYS.split()})
    return hashlib.sha256(text.encode()).hexdigest()[:16]
