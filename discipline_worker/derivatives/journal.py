"""The file that keeps each successful evaluation, so that none is paid for twice.

Each line is a JSON object. The first is `{"format": "coopt-journal", "version": 1}`. The others are
`{"crc32": "8 hex digits", "record": {"kind": ..., "inputs": [...], "answer": {...}}}`, where the
checksum covers the record's text. A line that fails it is passed over.
"""

import json
import logging
import os
import re
import threading
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from coopt.discipline_worker.derivatives.recent import key_of
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.errors import ProblemError
from coopt.protocol.formats import JOURNAL, check_version

_HEADER = json.dumps(JOURNAL.document({})).encode()
_LINE = re.compile(rb'\{"crc32": "([0-9a-f]{8})", "record": (.*)\}\s*')

logger = logging.getLogger("coopt")


def journal_file(folder: Path, source: str, bytecode: str) -> Path:
    """A model's journal. It is named by both digests where they differ, and found by either."""
    path = folder / f"{'-'.join(dict.fromkeys([source, bytecode]))}.jsonl"
    with suppress(OSError):
        if path.exists():
            return path
        for found in sorted([*folder.glob(f"{source}*.jsonl"), *folder.glob(f"*{bytecode}.jsonl")]):
            if found.stem != bytecode:
                return found
            with suppress(OSError):  # add the digest that another Python can find it by
                return found.rename(path)
            return found
    return path


class Journal:
    """Answers by kind and exact inputs. Only their places in the file are held in memory.

    The file is open only while it is read or written, as a worker may own thousands of journals.
    """

    def __init__(self, path: Path, discipline: str) -> None:
        self._path = path
        self._discipline = discipline
        self._lock = threading.Lock()
        self._offsets: dict[tuple[str, bytes], int] = {}
        self._warned = False
        try:
            self._index()
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            self._warn(error)

    def find(self, kind: str, inputs: Floats) -> dict[str, Any] | None:
        offset = self._offsets.get((kind, key_of(inputs)))
        if offset is None:
            return None
        try:
            with self._path.open("rb") as file:
                file.seek(offset)
                record = _record(file.readline())
        except OSError as error:
            self._warn(error)
            return None
        if record is None or (record["kind"], record["inputs"]) != (kind, inputs.tolist()):
            return None
        return dict(record["answer"])

    def add(self, kind: str, inputs: Floats, answer: dict[str, Any]) -> None:
        """Return once the record is on the disk. Any thread may call this."""
        record = {"kind": kind, "inputs": inputs, "answer": answer}
        text = json.dumps(record, default=np.ndarray.tolist).encode()
        line = b'{"crc32": "%08x", "record": %s}\n' % (zlib.crc32(text), text)
        with self._lock:
            try:
                self._offsets[kind, key_of(inputs)] = self._append(line)
            except OSError as error:
                self._warn(error)

    def _append(self, line: bytes) -> int:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a+b") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(size - 1, 0))
            torn = file.read(1) != b"\n"
            lead = (b"" if size else _HEADER) + b"\n" * torn
            file.write(lead + line)
            file.flush()
            os.fsync(file.fileno())
        if not size and os.name == "posix":
            folder = os.open(self._path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
        return size + len(lead)

    def _index(self) -> None:
        with self._path.open("rb") as file:
            self._check_version(file.readline())
            offset = file.tell()
            for line in file:
                if (record := _record(line)) is not None:
                    inputs = np.array(record["inputs"], np.float64)
                    self._offsets[record["kind"], key_of(inputs)] = offset
                offset += len(line)

    def _check_version(self, header: bytes) -> None:
        try:
            version = int(json.loads(header)["version"])
        except (ValueError, TypeError, KeyError):
            return  # torn as it was written: the records' checksums still hold
        try:
            check_version(self._path, max(version, 1), JOURNAL.version)
        except ProblemError as error:
            raise ProblemError(f"{self._discipline}: {error}, or use another run folder") from None

    def _warn(self, error: OSError) -> None:
        if not self._warned:
            logger.warning(
                "%s: the journal %s cannot be used (%s). The run goes on, but a restart may repeat "
                "evaluations.",
                *(self._discipline, self._path, error.strerror or error),
            )
        self._warned = True


def _record(line: bytes) -> dict[str, Any] | None:
    match = _LINE.fullmatch(line)
    if match is None or zlib.crc32(match[2]) != int(match[1], 16):
        return None
    return dict(json.loads(match[2]))
