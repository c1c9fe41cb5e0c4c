"""Both encodings of an .nl file's segments as one table of records, which are its lines as text.

No count in the file reserves memory before the file is known to be that long.
"""

import math
import re
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices, Mask
from coopt.whole import operators as op
from coopt.whole.nl_header import HEADER_LINES, Header, Unsupported

DATA = 0  # the letter of a record that has only numbers
# How many numbers follow each kind of limit: a range, upper, lower, none, and equal.
LIMIT_NUMBERS = 2, 1, 1, 0, 1
REAL_SUFFIX = 4

_SPACE, _NEWLINE, _ZERO = b" \n0"
_IS_LETTER = np.array([bytes([code]).isalpha() for code in range(256)])
_MAX_DIGITS = 9


class Fault(Exception):
    """`place` is a line or a byte, or None if the fault is of the whole file."""

    def __init__(self, text: str, place: str | None = None) -> None:
        super().__init__(text)
        self.place = place


class CutShort(Exception):
    """The file ends within a segment."""


@dataclass(frozen=True, eq=False)
class Records:
    """A record's fields are `count` of the `numbers` from `first` on. Any other text is NaN."""

    letter: Any
    first: Indices
    count: Indices
    numbers: Floats
    place: Callable[[int], str]
    text: Callable[[int], bytes]  # a name is the last word of it

    def __len__(self) -> int:
        return len(self.letter)

    def field(self, records: Indices, place: int) -> Floats:
        """NaN where there is none."""
        found = self.numbers.take(self.first[records] + place, mode="clip")
        found[self.count[records] <= place] = np.nan
        return found

    def integers(self, records: Indices, place: int, fault: str) -> Indices:
        found = self.field(records, place)
        self.refuse(records, ~((np.floor(found) == found) & (abs(found) < 2.0**53)), fault)
        return found.astype(np.int64)

    def name(self, record: int) -> str:
        return (self.text(record).split() or [b""])[-1].decode(errors="replace")

    def refuse(self, records: Indices, wrong: Mask, fault: str, values: Any = None) -> None:
        """Raise for the first of the `records` that is `wrong`. `fault` may name its {text}, and
        its entry of the `values` as {value}."""
        if wrong.any():
            k = int(wrong.argmax())
            text = ascii(self.text(int(records[k])).strip()[:40].decode("latin-1"))
            value = None if values is None else values[k]
            raise Fault(fault.format(text=text, value=value), self.place(int(records[k])))


def records_of(header: Header, data: bytes) -> Records:
    return _text(data[header.length :]) if header.letter == "g" else _binary(header, data)


def refuse_function(name: str) -> None:
    raise Unsupported(f"the imported function {name[:200]!a}".replace("'", '"'))


def refuse_operator(code: int) -> None:
    if code in op.REFUSED:
        raise Unsupported(f'the operator "{op.REFUSED[code]}", which is not smooth')


def _text(body: bytes) -> Records:
    if b"#" in body:
        body = re.sub(rb"#[^\n]*", b"", body)
    # A number that was cut short would still be a number. The last line's end tells them apart.
    length = body.find(b"\n", len(body.rstrip())) + 1
    if not length:
        raise CutShort
    characters = np.frombuffer(b" " + body[:length], np.uint8).copy()
    ends = np.flatnonzero(characters == _NEWLINE)
    starts = np.concatenate([[1], ends[:-1] + 1])
    letter = characters[starts]
    letter *= _IS_LETTER[letter]
    characters[starts[letter != DATA]] = _SPACE
    solid = characters > _SPACE
    edges = np.flatnonzero(solid[1:] != solid[:-1])
    first = np.searchsorted(edges[::2], starts - 1)
    return Records(
        letter,
        first,
        np.diff(first, append=len(edges) // 2),
        _numbers(body, edges[::2].copy(), edges[1::2]),
        lambda record: f"line {record + 1 + HEADER_LINES}",
        lambda record: body[starts[record] - 1 : ends[record] - 1],
    )


def _numbers(body: bytes, begin: Indices, end: Indices) -> Floats:
    """Of these spans, and one more. Most are short runs of digits, which are read together."""
    digits, length = np.frombuffer(body, np.uint8) - np.uint8(_ZERO), end - begin
    numbers = np.append(digits[begin], np.nan)
    other = (numbers[:-1] > 9) | (length > _MAX_DIGITS)
    going = np.flatnonzero(~other & (length > 1))
    for place in range(1, _MAX_DIGITS):
        if not len(going):
            break
        digit = digits[begin[going] + place]
        numbers[going] = 10 * numbers[going] + digit
        other[going[digit > 9]] = True
        going = going[length[going] > place + 1]
    texts = [body[a:b] for a, b in zip(begin[other].tolist(), end[other].tolist(), strict=True)]
    known = {text: _number(text) for text in set(texts)}
    numbers[:-1][other] = np.fromiter(map(known.__getitem__, texts), np.float64, len(texts))
    return numbers


def _number(text: bytes) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


# A binary record's fields, as `struct` writes them, by its first byte or by one of these kinds.
_COUNT, _PAIR, _WHOLE_PAIR = 1, 2, 3
_LETTERED = {
    "C": "i", "O": "ii", "V": "iii", "F": "iii", "J": "ii", "G": "ii", "r": "", "b": "", "x": "i",
    "d": "i", "k": "i", "S": "ii", "o": "i", "v": "i", "n": "d", "s": "h", "l": "i",
}  # fmt: skip
_BARE = {_COUNT: "i", _PAIR: "id", _WHOLE_PAIR: "ii"}
_LIMITS = {_ZERO + kind: "B" + "d" * count for kind, count in enumerate(LIMIT_NUMBERS)}


def _binary(header: Header, data: bytes) -> Records:
    lettered = {ord(letter): fields for letter, fields in _LETTERED.items()}
    lettered[ord("o")] = "h" if header.letter == "z" else "i"
    scan = _Scan(header, data, lettered)
    try:
        scan.run()
    except (IndexError, struct.error):
        raise CutShort from None
    starts, kinds = np.array(scan.starts, np.int64), np.frombuffer(scan.kinds, np.uint8)
    layouts, count = lettered | _BARE | _LIMITS, np.zeros(256, np.int64)
    count[list(layouts)] = list(map(len, layouts.values()))
    count = count[kinds]
    first, numbers = np.cumsum(count) - count, np.full(count.sum() + 1, np.nan)
    for kind in np.flatnonzero(np.bincount(kinds)).tolist():
        own, offset = np.flatnonzero(kinds == kind), int(kind in lettered)
        for place, code in enumerate(layouts[kind]):
            layout = np.dtype(header.byte_order + code)
            at_each_byte = np.ndarray(len(data) - layout.itemsize + 1, layout, data, strides=(1,))
            numbers[first[own] + place] = at_each_byte[starts[own] + offset] - _ZERO * (code == "B")
            offset += layout.itemsize

    def text(record: int) -> bytes:
        fields = numbers[first[record] :][: count[record]]
        letter = chr(kinds[record]) * (kinds[record] in lettered)
        return scan.names.get(record, (letter + " ".join(f"{n:g}" for n in fields)).encode())

    return Records(
        kinds * _IS_LETTER[kinds], first, count, numbers, lambda k: f"byte {starts[k]}", text
    )


class _Scan:
    """Finds where each record of a binary file starts, and its kind."""

    def __init__(self, header: Header, data: bytes, lettered: dict[int, str]) -> None:
        self.starts: list[int] = []
        self.kinds = bytearray()
        self.names: dict[int, bytes] = {}
        self._header, self._data = header, data
        self._layouts = {
            kind: struct.Struct(header.byte_order + fields)
            for kind, fields in (lettered | _BARE | _LIMITS).items()
        }
        self._sizes = [1 + self._layouts[k].size if k in lettered else 0 for k in range(256)]

    def run(self) -> None:
        data, sizes, at = self._data, self._sizes, self._header.length
        add_start, add_kind, end = self.starts.append, self.kinds.append, len(self._data)
        simple, operator = frozenset(b"vnslCO"), ord("o")
        low = 1 if self._header.byte_order == "<" else sizes[operator] - 1
        while at < end:
            kind = data[at]
            add_start(at)
            add_kind(kind)
            if kind in simple or (kind == operator and data[at + low] in op.OPERANDS):
                at += sizes[kind]
            elif sizes[kind]:
                fields = self._layouts[kind].unpack_from(data, at + 1)
                at = self._what_follows(chr(kind), fields, at + sizes[kind])
            else:
                raise Fault(f"no segment or expression begins with {chr(kind)!a}", f"byte {at}")
        if at > end:
            raise IndexError

    def _what_follows(self, letter: str, fields: tuple[int, ...], at: int) -> int:
        if letter in "JGVxd":
            return self._repeated(_PAIR, fields[letter in "JGV"], at)
        if letter == "o":
            refuse_operator(fields[0])
            if fields[0] not in op.LISTS:
                raise Fault(f"there is no operator {fields[0]}", f"byte {at}")
            return self._repeated(_COUNT, 1, at)
        if letter == "k":
            return self._repeated(_COUNT, fields[0], at)
        if letter in "rb":
            for _ in range(self._header.variables if letter == "b" else self._header.constraints):
                if (kind := self._data[at]) not in _LIMITS:
                    raise Fault(f"{chr(kind)!a} is no kind of limit", f"byte {at}")
                self.starts.append(at)
                self.kinds.append(kind)
                at += self._layouts[kind].size
            return at
        (length,) = self._layouts[_COUNT].unpack_from(self._data, at)
        if not 0 <= length <= len(self._data) - at - 4:
            raise IndexError
        name = self.names[len(self.starts) - 1] = self._data[at + 4 : at + 4 + length]
        if letter == "F":
            refuse_function(name.decode(errors="replace"))
        kind = _PAIR if fields[0] & REAL_SUFFIX else _WHOLE_PAIR
        return self._repeated(kind, fields[1], at + 4 + length)

    def _repeated(self, kind: int, count: int, at: int) -> int:
        size = self._layouts[kind].size
        if not at <= (end := at + count * size) <= len(self._data):
            raise IndexError
        self.starts += range(at, end, size)
        self.kinds += bytes([kind]) * count
        return end
