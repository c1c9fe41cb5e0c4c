"""The two encodings of an .nl file's segments, behind one interface.

A cursor raises `IndexError` or `struct.error` at the end of the file, and `ValueError` for a
fault. No count in the file reserves memory before the file is known to be that long.
"""

import math
import re
import struct
from typing import Any, Protocol

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices

Node = tuple[str, Any]  # "o" and a code, "v" and an index, or "n" and a number

HEADER_LINES = 10
# How many numbers follow each kind of limit: a range, upper, lower, none, and equal.
_LIMIT_NUMBERS = 2, 1, 1, 0, 1


class Cursor(Protocol):
    at: int
    end: int

    def place(self) -> str:
        """For a message."""

    def segment(self) -> str:
        """The letter of the next segment, or "" at the end."""

    def integers(self, count: int) -> list[int]:
        """Those that follow the segment's letter."""

    def name(self) -> str:
        """That which follows the integers."""

    def node(self) -> Node: ...

    def count(self) -> int: ...

    def skip_counts(self, count: int) -> None: ...

    def limits(self, count: int) -> list[tuple[float, float]]: ...

    def pairs(self, count: int, whole: bool = False) -> list[bytes]:
        """Indices with their values, left undecoded so that many segments are decoded at once."""

    def decoded(self, pairs: list[bytes], whole: bool = False) -> tuple[Indices, Floats]: ...


def _limit(kind: int, numbers: list[float]) -> tuple[float, float]:
    if len(numbers) != _LIMIT_NUMBERS[kind] or any(map(math.isnan, numbers)):
        raise ValueError(f"a limit of kind {kind} needs {_LIMIT_NUMBERS[kind]} numbers")
    return numbers[0] if kind in (0, 2, 4) else -math.inf, (
        numbers[-1] if kind in (0, 1, 4) else math.inf
    )


def _limit_kind(letter: bytes) -> int:
    if len(letter) != 1 or letter not in b"01234":
        raise ValueError(f"{_shown(letter)} is no kind of limit")
    return int(letter)


def _shown(text: bytes) -> str:
    return ascii(text[:40].decode("latin-1"))


class TextCursor:
    def __init__(self, body: bytes) -> None:
        if b"#" in body:
            body = re.sub(rb"#[^\n]*", b"", body)
        self._lines = body.split(b"\n")
        if self._lines.pop().strip():  # a number that was cut short would still be a number
            raise IndexError
        while self._lines and not self._lines[-1].strip():
            self._lines.pop()
        self.at, self.end = 0, len(self._lines)
        self._fields: list[bytes] = []
        self._nodes: dict[bytes, Node] = {}

    def place(self) -> str:
        return f"line {self.at + HEADER_LINES}"

    def segment(self) -> str:
        if self.at == self.end:
            return ""
        line = self._lines[self.at]
        self.at += 1
        self._fields = line[1:].split()
        return chr(line[0]) if line else " "

    def integers(self, count: int) -> list[int]:
        if len(self._fields) < count:
            raise ValueError(f"this segment begins with {count} whole numbers")
        return list(map(int, self._fields[:count]))

    def name(self) -> str:
        return self._fields[-1].decode(errors="replace")

    def node(self) -> Node:
        line = self._lines[self.at]
        self.at += 1
        node = self._nodes.get(line)
        if node is None:
            letter = line[:1]
            if letter in (b"o", b"v"):
                node = letter.decode(), int(line[1:])
            elif letter in (b"n", b"s", b"l"):
                node = "n", float(line[1:])
            else:
                raise ValueError(f"{_shown(line)} is no part of an expression")
            self._nodes[line] = node
        return node

    def count(self) -> int:
        self.at += 1
        return int(self._lines[self.at - 1])

    def skip_counts(self, count: int) -> None:
        self.pairs(count)

    def limits(self, count: int) -> list[tuple[float, float]]:
        known: dict[bytes, tuple[float, float]] = {}
        first, lines = self.at, self.pairs(count)
        for self.at, line in enumerate(lines, first + 1):
            if line not in known:
                kind, *numbers = line.split() or [b""]
                known[line] = _limit(_limit_kind(kind), list(map(float, numbers)))
        return [known[line] for line in lines]

    def pairs(self, count: int, whole: bool = False) -> list[bytes]:
        if not 0 <= count <= self.end - self.at:
            raise IndexError
        self.at += count
        return self._lines[self.at - count : self.at]

    def decoded(self, pairs: list[bytes], whole: bool = False) -> tuple[Indices, Floats]:
        if not pairs:
            return np.zeros(0, np.int64), np.zeros(0)
        try:
            table = np.loadtxt([b"0 0", *pairs], "i8,f8", comments=None, ndmin=1)[1:]
            if len(table) == len(pairs):
                return table["f0"], table["f1"]
        except ValueError:
            pass
        wrong = next((line for line in pairs if not _is_pair(line)), pairs[0])
        self.at = self._lines.index(wrong) + 1
        raise ValueError(f"{_shown(wrong)} is not an index and a number")


def _is_pair(line: bytes) -> bool:
    try:
        index, number = line.split()
        float(number)
        return abs(int(index)) < 2**63
    except ValueError:
        return False


class BinaryCursor:
    """`order` is that of the bytes, as `struct` writes it."""

    def __init__(self, data: bytes, at: int, order: str, short_codes: bool) -> None:
        self._data, self._order = data, order
        self.at, self.end = at, len(data)
        kinds = {"o": "h" if short_codes else "i", "v": "i", "n": "d", "s": "h", "l": "i"}
        self._nodes = {
            ord(letter): (letter if letter in "ov" else "n", struct.Struct(order + kind))
            for letter, kind in kinds.items()
        }

    def place(self) -> str:
        return f"byte {self.at}"

    def segment(self) -> str:
        return self._bytes(1).decode("latin-1") if self.at < self.end else ""

    def integers(self, count: int) -> list[int]:
        return list(struct.unpack(f"{self._order}{count}i", self._bytes(4 * count)))

    def name(self) -> str:
        return self._bytes(self.count()).decode(errors="replace")

    def node(self) -> Node:
        known = self._nodes.get(self._data[self.at])
        if known is None:
            raise ValueError(f"{_shown(self._bytes(1))} is no part of an expression")
        letter, layout = known
        (value,) = layout.unpack_from(self._data, self.at + 1)
        self.at += 1 + layout.size
        return letter, value

    def count(self) -> int:
        return self.integers(1)[0]

    def skip_counts(self, count: int) -> None:
        self._bytes(4 * count)

    def limits(self, count: int) -> list[tuple[float, float]]:
        found = []
        for _ in range(count):
            kind = _limit_kind(self._bytes(1))
            size = _LIMIT_NUMBERS[kind]
            numbers = struct.unpack(f"{self._order}{size}d", self._bytes(8 * size))
            found.append(_limit(kind, list(numbers)))
        return found

    def pairs(self, count: int, whole: bool = False) -> list[bytes]:
        size = 8 if whole else 12
        raw = self._bytes(size * count)
        return [raw[first : first + size] for first in range(0, len(raw), size)]

    def decoded(self, pairs: list[bytes], whole: bool = False) -> tuple[Indices, Floats]:
        layout = f"{self._order}i4,{self._order}{'i4' if whole else 'f8'}"
        table = np.frombuffer(b"".join(pairs), layout)
        return table["f0"].astype(np.int64), table["f1"].astype(np.float64)

    def _bytes(self, count: int) -> bytes:
        if not 0 <= count <= self.end - self.at:
            raise IndexError
        self.at += count
        return self._data[self.at - count : self.at]
