"""Files that are versioned and written atomically, in folders that are locked."""

import contextlib
import hashlib
import json
import logging
import os
import re
import time
from pathlib import Path
from typing import Any, BinaryIO

from coopt.protocol.errors import ProblemError
from coopt.protocol.formats import Document, Format
from coopt.protocol.platform import sync_folder, try_lock

logger = logging.getLogger("coopt")

_LOCK_POLL_SECONDS = 0.05
_PLAIN_NAME = re.compile(r"[a-z0-9_]([a-z0-9_.-]{0,62}[a-z0-9_])?")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?")


def write_atomically(path: Path, content: bytes) -> None:
    """Leave either the old file or the whole new one, whatever happens."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        with open(draft, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    sync_folder(path.parent)


def write_document(path: Path, kind: Format, values: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(kind.document(values), allow_nan=False).encode() + b"\n")


def read_json(path: Path, kind: Format) -> Any:
    """Of a file that a user has named as one of this `kind`."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise ProblemError(f"{path} holds no {kind.noun}: {error}") from None


def read_document(path: Path, kind: Format, *, needed: bool = False) -> Document | None:
    """What `write_document` wrote, in the latest version.

    None if there is no file, or if it is damaged and not `needed`.
    """
    try:
        document = json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    except (OSError, ValueError, RecursionError):
        document = None
    if kind.holds(document):
        with contextlib.suppress(AttributeError, KeyError, TypeError):  # damage stops an upgrade
            if not kind.unsound(upgraded := kind.upgraded(path, document)):
                return upgraded
    if needed:
        raise ProblemError(
            f"{path} is damaged, or not coopt's: use another folder, or begin a new run from its "
            f"last design with --start {path.parent}"
        )
    logger.warning("%s is damaged, and is passed over", path)
    return None


def lock_folder(folder: Path, patience: float = 0.0) -> BinaryIO:
    """Make the folder, and keep other runs out of it until the returned file is closed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = open(folder / "lock", "ab")  # noqa: SIM115
    except OSError as error:
        raise ProblemError(f"{folder} cannot be a run folder: {error.strerror}") from None
    deadline = time.monotonic() + patience
    try:
        while not (free := try_lock(file.fileno())) and time.monotonic() < deadline:
            time.sleep(_LOCK_POLL_SECONDS)
    except OSError as error:  # some cluster file systems have no locks
        logger.warning("%s cannot be locked (%s): keep other runs out", folder, error.strerror)
        return file
    if not free:
        file.close()
        raise ProblemError(f"the run folder {folder} is locked: another run is using it")
    return file


def file_name(name: str) -> str:
    """A name for any text that is safe, and its own, on every file system."""
    if _PLAIN_NAME.fullmatch(name) and not _WINDOWS_DEVICE.fullmatch(name):
        return name
    readable = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:40].lstrip("-")
    return f"{readable}+{hashlib.sha256(name.encode(errors='backslashreplace')).hexdigest()[:12]}"
