"""The last few states of one side of a run: in memory, and on disk where there is a folder."""

import contextlib
import hashlib
import logging
import struct
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coopt.protocol.codec import Codec
from coopt.protocol.formats import check_version
from coopt.protocol.limits import Malformed
from coopt.protocol.storage import write_atomically

logger = logging.getLogger("coopt")

State = dict[str, Any]

VERSION = 1
_MAGIC = b"coopt checkpoint"
_HEADER = struct.Struct("<16sB32s")  # the magic, the version, and the SHA-256 of the rest
_SUFFIX = ".checkpoint"


@dataclass(frozen=True)
class Saved:
    run: str
    name: str
    state: State

    SCHEMA = "Saved: run name state"


_CODEC = Codec([Saved], limit=2**63)


class Checkpoints:
    """States by name, oldest first. A write that fails leaves the earlier files as they are."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._saved: dict[str, Saved] = {}
        self._files: dict[str, Path] = {}
        self._count = 0
        self._failing = False
        found = folder.glob(f"*{_SUFFIX}") if folder else ()
        for count, path in sorted((int(p.stem), p) for p in found if p.stem.isdecimal()):
            self._count = count
            if saved := _read(path):
                self._saved[saved.name], self._files[saved.name] = saved, path

    def names(self, run: str | None = None) -> list[str]:
        return [name for name, saved in self._saved.items() if run in (None, saved.run)]

    def names_on_disk(self) -> list[str]:
        return list(self._files)

    def state(self, name: str) -> State:
        return self._saved[name].state

    def add(self, run: str, name: str, state: State, keep: Collection[str]) -> None:
        """Keep a new state, and of the others only those in `keep`."""
        self._saved[name] = Saved(run, name, state)
        if self._folder and self._write(self._folder, self._saved[name]):
            self._files = {n: path for n, path in self._files.items() if n == name or n in keep}
            for path in set(self._folder.glob(f"*{_SUFFIX}")) - set(self._files.values()):
                with contextlib.suppress(OSError):
                    path.unlink()
        wanted = {name, *keep, *self._files}
        self._saved = {n: saved for n, saved in self._saved.items() if n in wanted}

    def _write(self, folder: Path, saved: Saved) -> bool:
        body = _CODEC.encode(saved)
        self._count += 1
        path = folder / f"{self._count:06}{_SUFFIX}"
        try:
            folder.mkdir(exist_ok=True)
            write_atomically(path, _HEADER.pack(_MAGIC, VERSION, _digest(body)) + body)
        except OSError as error:
            if not self._failing:
                logger.warning(
                    "cannot write a checkpoint in %s (%s): the run goes on, the last good one "
                    "stays, and each iteration tries again",
                    folder,
                    error.strerror,
                )
            self._failing = True
        else:
            self._files[saved.name], self._failing = path, False
        return not self._failing


def _digest(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()


def _read(path: Path) -> Saved | None:
    with contextlib.suppress(OSError, struct.error, Malformed):
        content = path.read_bytes()
        magic, version, digest = _HEADER.unpack_from(content)
        body = content[_HEADER.size :]
        if magic == _MAGIC and version > VERSION:
            check_version(path, version, VERSION)
        if magic == _MAGIC and digest == _digest(body):
            saved: Saved = _CODEC.decode(body)
            return saved
    logger.warning("%s is damaged, and is passed over", path)
    return None
