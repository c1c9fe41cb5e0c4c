"""A run's history on disk: a line of JSON for each iteration, appended as the run goes."""

import json
import logging
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from coopt.coordinator.checkpoint import RunCheckpoint
from coopt.coordinator.results.outline import Row
from coopt.protocol.formats import HISTORY
from coopt.protocol.storage import write_atomically
from coopt.protocol.values import from_plain, to_plain

logger = logging.getLogger("coopt")


class HistoryFile:
    """It holds the rows before a checkpoint's own. The checkpoint holds any that it could not."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._written: int | None = None  # None until this object has written the whole file

    def shortened(self, run: str, checkpoint: RunCheckpoint) -> RunCheckpoint:
        """Write the earlier rows here, and return the checkpoint without them."""
        rows, written, self._written = checkpoint.rows[:-1], self._written, None
        try:
            if written is None or written > len(rows):
                write_atomically(self._path, _lines([HISTORY.document({"run": run}), *rows]))
            else:
                with open(self._path, "ab") as file:
                    file.write(_lines(list(rows[written:])))
                    file.flush()
                    os.fsync(file.fileno())
        except OSError:
            return checkpoint
        self._written = len(rows)
        return replace(checkpoint, earlier_rows=len(rows), rows=checkpoint.rows[-1:])

    def completed(self, run: str, checkpoint: RunCheckpoint) -> RunCheckpoint:
        """Undo `shortened`."""
        rows = self._read(run)[: checkpoint.earlier_rows] if checkpoint.earlier_rows else []
        if lost := checkpoint.earlier_rows - len(rows):
            logger.warning("%s is damaged: the history lacks %d rows", self._path, lost)
        return replace(checkpoint, earlier_rows=0, rows=(*rows, *checkpoint.rows))

    def _read(self, run: str) -> list[Row]:
        """The rows that are intact."""
        rows = []
        with suppress(OSError, ValueError), open(self._path, "rb") as file:
            head = json.loads(file.readline())
            ours = HISTORY.holds(head) and HISTORY.upgraded(self._path, head).get("run") == run
            for line in file if ours else ():
                with suppress(ValueError, AttributeError):
                    rows.append(_row(json.loads(line)))
        return rows


def _row(record: Row) -> Row:
    return {k: v if isinstance(v, str | int) else from_plain(v, k) for k, v in record.items()}


def _lines(records: list[Row]) -> bytes:
    return "".join(json.dumps(to_plain(record)) + "\n" for record in records).encode()
