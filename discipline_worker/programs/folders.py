"""The fresh folder of each run of a program, and reading back what the program left there."""

import hashlib
import os
import re
import tempfile
import threading
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path, PurePosixPath, PureWindowsPath

from coopt.discipline_worker.programs.blocks import BLOCK_BYTES, Blocks
from coopt.discipline_worker.programs.listing import Listing, Unreadable
from coopt.discipline_worker.programs.tables import Table
from coopt.protocol.errors import near_name

STANDARD_OUTPUT = "coopt.stdout"
STANDARD_ERROR = "coopt.stderr"
_TITLES = {STANDARD_OUTPUT: "standard output", STANDARD_ERROR: "standard error"}


class Folders:
    """Numbers the runs, and makes `root`/0001 and so on. With no root, they are temporary."""

    def __init__(self, discipline: str, root: Path | None, keep: bool) -> None:
        self._prefix = "coopt-" + re.sub(r"[^\w.-]", "_", discipline, flags=re.ASCII)[:40] + "-"
        self.root = root
        self._keep = keep
        self._lock = threading.Lock()
        self._count = 0

    def fresh(self) -> tuple[Path, int]:
        with self._lock:
            if self.root is None and self._keep:  # kept folders belong side by side
                self.root = Path(tempfile.mkdtemp(prefix=self._prefix))
            if self.root is None:
                self._count += 1
                return Path(tempfile.mkdtemp(prefix=self._prefix)), self._count
            self.root.mkdir(parents=True, exist_ok=True)
            if not self._count:
                earlier = (int(name) for name in os.listdir(self.root) if name.isdecimal())
                self._count = max(earlier, default=0)
            while True:
                self._count += 1
                try:
                    (folder := self.root / f"{self._count:04d}").mkdir()
                except FileExistsError:
                    continue
                return folder, self._count


@dataclass(frozen=True)
class _Version:
    written: int
    size: int
    digest: bytes

    @classmethod
    def of(cls, path: Path) -> "_Version":
        status = path.stat()
        return cls(status.st_mtime_ns, status.st_size, _digest(path, status.st_size))


def _digest(path: Path, size: int) -> bytes:
    """Of a file's first `size` bytes."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while data := file.read(min(size - file.tell(), BLOCK_BYTES)):
            digest.update(data)
    return digest.digest()


class Results:
    """The files of one run. Made before the program starts, to tell old content from new.

    `inherited` names the files to be read that were copied or linked into the folder.
    """

    def __init__(self, folder: Path, inherited: Collection[str]) -> None:
        self._folder = folder
        self._listings: dict[str, Listing] = {}
        found = (path for name in inherited if (path := self._find(name)))
        self._before = {path: _Version.of(path) for path in found}

    def has(self, name: str) -> bool:
        return self._find(name) is not None

    def listing(self, name: str) -> Listing:
        if name not in self._listings:
            self._listings[name] = Listing(_TITLES.get(name, name), self._new(name))
        return self._listings[name]

    def _new(self, name: str) -> Blocks:
        """What the program has written: the whole file, or what it has appended."""
        path = self._find(name)
        if path is None:
            near = near_name(name, os.listdir(self._folder) if self._folder.is_dir() else ())
            raise Unreadable(f"the program wrote no {name}{near}")
        try:
            old, now = self._before.get(path), path.stat()
            if old is None or _digest(path, old.size) != old.digest:
                return Blocks(path)
            if (now.st_mtime_ns, now.st_size) == (old.written, old.size):
                raise Unreadable(f"the program did not write {name}: it is as it was copied in")
            return Blocks(path, old.size if now.st_size > old.size else 0)
        except OSError as error:
            raise Unreadable(f"cannot read {name}: {error.strerror}") from None

    def _find(self, name: str) -> Path | None:
        return in_any_case(self._folder / name)


def in_any_case(path: Path) -> Path | None:
    """The path if it exists, or else the only one that differs from it in letter case alone."""
    if os.path.exists(path):
        return path
    parent = in_any_case(path.parent) if path.parent != path else None
    if parent is None or not (parent.is_dir() and os.access(parent, os.R_OK)):
        return None
    alike = [other for other in parent.iterdir() if other.name.lower() == path.name.lower()]
    return alike[0] if len(alike) == 1 and alike[0].exists() else None


def inner_path(name: str, table: Table) -> str:
    """A name that the discipline file gives to a file in the run's folder."""
    path = PurePosixPath(name.replace("\\", "/"))
    if PureWindowsPath(name).anchor or ".." in path.parts or "{{" in name or not path.parts:
        raise table.error(
            f'"{name}" must be a plain name inside the folder of the run, which is fresh each time'
        )
    return str(path)
