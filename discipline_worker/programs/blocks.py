"""A file's text in blocks that are decoded on demand, so that its size does not fill memory."""

import os
from pathlib import Path
from typing import BinaryIO

from coopt.discipline_worker.programs.text import decode

BLOCK_BYTES = 2**23
_CACHED = 2  # a search looks at a block and the next
_HEAD_BYTES = 64  # enough to tell UTF-16 and UTF-32 from single bytes
_CUT_SEARCH_BYTES = 2**16


class Blocks:
    """The text of a file from the byte `start` on. There is always at least one block.

    Each later block begins with a line end or, within a very long line, a blank. So no cut falls
    inside a number or a character.
    """

    def __init__(self, path: Path, start: int = 0) -> None:
        self._path = path
        self._cache: dict[int, str] = {}
        with path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(start)
            encoding = decode(file.read(_HEAD_BYTES)).encoding
            self._likely = encoding if len(" ".encode(encoding)) > 1 else "utf-8"
            inner = range(start + BLOCK_BYTES, size, BLOCK_BYTES)
            self._cuts = [start, *(self._cut(file, at) for at in inner), size]

    def __len__(self) -> int:
        return len(self._cuts) - 1

    def __getitem__(self, number: int) -> str:
        if number not in self._cache:
            if len(self._cache) == _CACHED:
                del self._cache[max(self._cache, key=lambda kept: abs(kept - number))]
            with self._path.open("rb") as file:
                file.seek(self._cuts[number])
                data = file.read(self._cuts[number + 1] - self._cuts[number])
            self._cache[number] = decode(data, self._likely if number else None).content
        return self._cache[number]

    def _cut(self, file: BinaryIO, earliest: int) -> int:
        file.seek(earliest)
        data = file.read(min(_CUT_SEARCH_BYTES, BLOCK_BYTES))
        places = (data.find(gap.encode(self._likely)) for gap in ("\r\n", "\n", "\r", " "))
        return earliest + next((place for place in places if place >= 0), 0)
