"""The file in which a worker counts each run before it begins, so that no kill loses one.

It is a line of JSON with the format and the disciplines' names, and then a line with their counts.
Each count has a fixed width, and is overwritten in place.
"""

import json
import logging
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from coopt.protocol.formats import TALLY
from coopt.protocol.storage import file_name, write_atomically

logger = logging.getLogger("coopt")

_FOLDER = "tallies"
_WIDTH = 20


class Tally:
    """Of one account, in a worker's `own` folder. It begins with these `runs`."""

    def __init__(self, own: Path, account: str, runs: Mapping[str, int]) -> None:
        self._path = own / _FOLDER / file_name(account)
        head = json.dumps(TALLY.document({"disciplines": list(runs)})).encode() + b"\n"
        self._places = {name: len(head) + k * _WIDTH for k, name in enumerate(runs)}
        self._file = None
        try:
            self._path.parent.mkdir(exist_ok=True)
            write_atomically(self._path, head + b"".join(map(_cell, runs.values())) + b"\n")
            self._file = self._path.open("r+b")
        except OSError as error:
            self._give_up(error)

    def note(self, names: Iterable[str], runs: Mapping[str, int]) -> None:
        if self._file is None:
            return
        try:
            for name in names:
                self._file.seek(self._places[name])
                self._file.write(_cell(runs[name]))
            self._file.flush()
        except OSError as error:
            self._give_up(error)

    def close(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()
        self._file = None

    def _give_up(self, error: OSError) -> None:
        self.close()
        logger.warning(
            "cannot write %s (%s): after a kill, the budget may miss the last runs",
            *(self._path, error.strerror),
        )


def tallied(workers: Path, account: str) -> dict[str, int]:
    """Each discipline's largest count, however the disciplines were shared among the `workers`."""
    runs: dict[str, int] = {}
    for path in workers.glob(f"*/{_FOLDER}/{file_name(account)}"):
        try:
            head, counts = path.read_bytes().splitlines()
            names = TALLY.upgraded(path, json.loads(head))["disciplines"]
            for name, count in zip(names, map(int, counts.split()), strict=True):
                runs[name] = max(runs.get(name, 0), count)
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            logger.warning("%s is damaged, and is passed over", path)
    return runs


def _cell(count: int) -> bytes:
    return b"%*d" % (_WIDTH, count)
