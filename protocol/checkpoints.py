"""The last few states of one side of a run: in memory, and on disk where there is a folder."""

import contextlib
import hashlib
import logging
import struct
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from coopt.protocol.codec import Codec
from coopt.protocol.formats import check_version
from coopt.protocol.limits import Malformed
from coopt.protocol.storage import write_atomically
from coopt.records import comparable

logger = logging.getLogger("coopt")

State = TypeVar("State")

VERSION = 2
# In place of a sealed state that an upgrade could make nothing of.
UNREADABLE = b""

_MAGIC = b"coopt checkpoint"
_HEADER = struct.Struct("<16sB32s")  # the magic, the version, and a SHA-256
_SUFFIX = ".checkpoint"


@comparable
class Saved:
    """A file's message."""

    run: str
    name: str
    state: bytes | dict[str, Any]  # a sealed record, or in version 1 a map

    SCHEMA = "Saved: run name state"


class _Kept(NamedTuple, Generic[State]):
    run: str
    state: State


def sealed(record: object) -> bytes:
    """A record as a message of its own, which can fail to open without harm to what holds it."""
    return _codec(type(record)).encode(record)


def unsealed(kind: type[State], body: bytes) -> State | None:
    """None if it is of another schema than the one that `kind` has now."""
    with contextlib.suppress(Malformed):
        record: State = _codec(kind).decode(body)
        return record
    return None


def in_order(stored: dict[str, Any], keys: str) -> list[Any]:
    """For upgrades: the values of these keys."""
    return [stored[key] for key in keys.split()]


class Checkpoints(Generic[State]):
    """Records of one `kind` by name, oldest first. A failed write leaves the earlier files be."""

    def __init__(
        self,
        folder: Path | None,
        kind: type[State],
        from_version_1: Callable[[dict[str, Any]], State],
    ) -> None:
        self._folder = folder
        self._saved: dict[str, _Kept[State]] = {}
        self._files: dict[str, Path] = {}
        self._count = 0
        self._failing = False
        found = folder.glob(f"*{_SUFFIX}") if folder else ()
        for count, path in sorted((int(p.stem), p) for p in found if p.stem.isdecimal()):
            self._count = count
            try:
                saved = _read(path)
                stored = saved.state
                state = (
                    from_version_1(stored)
                    if isinstance(stored, dict)
                    else _codec(kind).decode(stored)
                )
            except (OSError, struct.error, Malformed, KeyError):
                logger.warning("%s is damaged, and is passed over", path)
            else:
                self._saved[saved.name], self._files[saved.name] = _Kept(saved.run, state), path

    def names(self, run: str | None = None) -> list[str]:
        return [name for name, saved in self._saved.items() if run in (None, saved.run)]

    def names_on_disk(self) -> list[str]:
        return list(self._files)

    def run_of(self, name: str) -> str:
        return self._saved[name].run

    def state(self, name: str) -> State:
        return self._saved[name].state

    def add(self, run: str, name: str, state: State, keep: Collection[str]) -> None:
        """Keep a new state, and of the others only those in `keep`."""
        self._saved[name] = _Kept(run, state)
        if self._folder and self._write(self._folder, Saved(run, name, sealed(state))):
            self._files = {n: path for n, path in self._files.items() if n == name or n in keep}
            for path in set(self._folder.glob(f"*{_SUFFIX}")) - set(self._files.values()):
                with contextlib.suppress(OSError):
                    path.unlink()
        wanted = {name, *keep, *self._files}
        self._saved = {n: saved for n, saved in self._saved.items() if n in wanted}

    def _write(self, folder: Path, saved: Saved) -> bool:
        body = sealed(saved)
        self._count += 1
        path = folder / f"{self._count:06}{_SUFFIX}"
        try:
            folder.mkdir(exist_ok=True)
            write_atomically(path, _HEADER.pack(_MAGIC, VERSION, _digest(VERSION, body)) + body)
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


def _codec(kind: type) -> Codec:
    return Codec([kind], limit=2**63)


def _digest(version: int, body: bytes) -> bytes:
    """After version 1 it covers the version too, so a damaged byte is not a later release's."""
    digest = hashlib.sha256(bytes([version]) if version != 1 else b"")
    digest.update(body)
    return digest.digest()


def _read(path: Path) -> Saved:
    content = path.read_bytes()
    magic, version, digest = _HEADER.unpack_from(content)
    body = content[_HEADER.size :]
    if magic != _MAGIC or digest != _digest(version, body):
        raise Malformed("its checksum fails")
    check_version(path, version, VERSION)
    saved: Saved = _codec(Saved).decode(body)
    return saved
