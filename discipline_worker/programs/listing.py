"""A file that a program wrote, and the places in it that markers name."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from coopt.discipline_worker.programs.blocks import Blocks

Match = re.Match[str]

_LETTER = r"[^\W\d]"
_CLIP_SEARCH = 10_000  # characters: a line may be of any length


class Unreadable(Exception):
    """The program's output lacks what was declared. The message says what, and where."""


@dataclass(frozen=True)
class Line:
    text: str
    start: int


@dataclass(frozen=True)
class Listing:
    """A file from its block `first` on. Positions count characters from there.

    `name` is the file's, or words such as "standard output". Only two blocks are in memory at a
    time, so one match of a pattern must be shorter than a block.
    """

    name: str
    blocks: Blocks | list[str]
    first: int = 0

    @cached_property
    def window(self) -> str:
        """The first two blocks, which for most files is all."""
        return "".join(map(self.blocks.__getitem__, self._numbers[:2]))

    @property
    def is_all_in_window(self) -> bool:
        return len(self._numbers) <= 2

    def whole(self) -> str:
        return "".join(map(self.blocks.__getitem__, self._numbers))

    def tail(self, length: int) -> str:
        return self._from(self._windows[-1]).window[-length:]

    def error(self, cause: str, position: int | None = None) -> Unreadable:
        line = "" if position is None else f", line {self._line_at(position)}"
        return Unreadable(f"{cause} ({self.name}{line})")

    def lines(self, start: int) -> Iterator[Line]:
        """What is left of the line at `start`, then each later line that is not blank."""
        for count, line in enumerate(self._all_lines(start)):
            if not count or line.text.replace("\0", "").strip():
                yield line

    def matches(self, pattern: re.Pattern[str], start: int = 0) -> Iterator[tuple[int, Match]]:
        """Each match from `start` on, and the position at which its `string` begins."""
        offset = 0
        for part in map(self._from, self._windows):
            for match in part._own_matches(pattern, max(start - offset, int(offset > 0))):
                start = offset + match.end()
                yield offset, match
            offset += len(self.blocks[part.first])

    def last(self, pattern: re.Pattern[str]) -> tuple["Listing", Match] | None:
        """The last match, and the listing in whose window it lies."""
        for part in map(self._from, reversed(self._windows)):
            if found := deque(part._own_matches(pattern, int(part is not self)), maxlen=1):
                return part, found[0]
        return None

    def after(self, marker: str) -> tuple["Listing", int]:
        """The listing in whose window the last occurrence of `marker` lies, and where that ends.

        Whole words win over the start of a longer word, and the same letter case over another.
        """
        text, words = _flexible(marker), marker.strip()
        # Looking behind from after the first character lets `re` skip through a large file.
        head = re.escape(words[0])
        before = _LETTER if words[0].isalpha() else r"[\d.]" if words[0].isdigit() else "(?!)"
        start = f"{head}(?<!{before}{head}){text.removeprefix(head)}"
        # "G1" is not in "G10", nor "G" in "G1", though "MASS" is in "MASS12.5".
        digits = r"(?!\.?\d)" if words[-1].isdigit() else r"(?!\d++(?!\.\d))"
        digits = digits if words[-1].isalnum() else ""
        whole = rf"(?!{_LETTER})" if words[-1].isalnum() else ""
        for ending in (whole, r"(?!\w*[\d_])\w*" if whole else ""):
            for flags in (re.NOFLAG, re.IGNORECASE):
                if found := self.last(re.compile(start + digits + ending, flags)):
                    return found[0], found[1].end()
        for offset, inside in self.matches(re.compile(text, re.IGNORECASE)):
            cause = f'the marker "{marker}" is missing, except inside another word or number'
            raise self.error(cause, offset + inside.start())
        empty = "" if self.window.strip() else ", since nothing was written"
        raise self.error(f'the marker "{marker}" is missing{empty}')

    def refuse(self, error_text: str) -> None:
        """Fail if it holds `error_text`, in any letter case if that has no capital."""
        flags = re.IGNORECASE if error_text.islower() else re.NOFLAG
        for offset, found in self.matches(re.compile(_flexible(error_text), flags)):
            before = found.string[: found.start()].rpartition("\n")[2]
            line = before + found.string[found.start() :].partition("\n")[0]
            raise self.error(f'the program printed "{clipped(line)}"', offset + found.start())

    @property
    def _numbers(self) -> range:
        return range(self.first, len(self.blocks))

    @property
    def _windows(self) -> range:
        """The blocks that begin a window. The last block is the end of the last window."""
        return self._numbers[:-1] or self._numbers

    def _from(self, block: int) -> "Listing":
        return self if block == self.first else Listing(self.name, self.blocks, block)

    def _own_matches(self, pattern: re.Pattern[str], start: int) -> Iterator[Match]:
        """Those that the next window does not find. It searches from its second character, so
        that `\\A` holds only at the start of the file."""
        latest = len(self.window if self.is_all_in_window else self.blocks[self.first])
        for match in pattern.finditer(self.window, start) if start <= latest else ():
            if match.start() > latest:
                return
            yield match

    def _all_lines(self, start: int) -> Iterator[Line]:
        text, offset, later = self.window, 0, iter(self._numbers[2:])
        while True:
            if (end := text.find("\n", start)) >= 0:
                yield Line(text[start:end], offset + start)
                start = end + 1
            elif (number := next(later, None)) is not None:
                text, offset, start = text[start:] + self.blocks[number], offset + start, 0
            else:
                yield Line(text[start:], offset + start)
                return

    def _line_at(self, position: int) -> int:
        line = 1 + sum(self.blocks[number].count("\n") for number in range(self.first))
        for block in map(self.blocks.__getitem__, self._numbers):
            line += block.count("\n", 0, position)
            if (position := position - len(block)) <= 0:
                break
        return line


def clipped(text: str, length: int = 160) -> str:
    """One short line of a program's text, safe to show on a terminal."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(text[:_CLIP_SEARCH].split()))
    return line if len(line) <= length else line[:length] + "..."


def _flexible(text: str) -> str:
    """A pattern for `text` with any spacing between its words, and round `=` and `:`."""
    words: list[str] = re.findall(r"[=:]|[^\s=:]+", text)
    pattern = re.escape(words[0])
    for previous, word in pairwise(words):
        optional = previous in ("=", ":") or word in ("=", ":")
        pattern += (r"[^\S\n]*" if optional else r"\s+") + re.escape(word)
    return pattern
