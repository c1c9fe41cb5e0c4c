"""A file that a program wrote, and the places in it that markers name."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from coopt.discipline_worker.programs.text import line_at

_LETTER = r"[^\W\d]"


class Unreadable(Exception):
    """The program's output lacks what was declared. The message says what, and where."""


@dataclass(frozen=True)
class Line:
    text: str
    start: int


@dataclass(frozen=True)
class Listing:
    """`name` is the file's, or words such as "standard output"."""

    name: str
    content: str

    def error(self, cause: str, position: int | None = None) -> Unreadable:
        line = "" if position is None else f", line {line_at(self.content, position)}"
        return Unreadable(f"{cause} ({self.name}{line})")

    def lines(self, start: int) -> Iterator[Line]:
        """What is left of the line at `start`, then each later line that is not blank."""
        first = True
        while start <= len(self.content):
            end = self.content.find("\n", start)
            end = len(self.content) if end < 0 else end
            text = self.content[start:end]
            if first or text.replace("\0", "").strip():
                yield Line(text, start)
            first, start = False, end + 1

    def after(self, marker: str) -> int:
        """Where the last occurrence of `marker` ends.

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
                found = list(re.finditer(start + digits + ending, self.content, flags))
                if found:
                    return found[-1].end()
        if inside := re.search(text, self.content, re.IGNORECASE):
            cause = f'the marker "{marker}" is missing, except inside another word or number'
            raise self.error(cause, inside.start())
        empty = "" if self.content.strip() else ", since nothing was written"
        raise self.error(f'the marker "{marker}" is missing{empty}')

    def refuse(self, error_text: str) -> None:
        """Fail if it holds `error_text`, in any letter case if that has no capital."""
        flags = re.IGNORECASE if error_text.islower() else re.NOFLAG
        if found := re.search(_flexible(error_text), self.content, flags):
            line = next(self.lines(self.content.rfind("\n", 0, found.start()) + 1))
            raise self.error(f'the program printed "{clipped(line.text)}"', found.start())


def clipped(text: str, length: int = 160) -> str:
    """One short line of a program's text, safe to show on a terminal."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))
    return line if len(line) <= length else line[:length] + "..."


def _flexible(text: str) -> str:
    """A pattern for `text` with any spacing between its words, and round `=` and `:`."""
    words: list[str] = re.findall(r"[=:]|[^\s=:]+", text)
    pattern = re.escape(words[0])
    for previous, word in pairwise(words):
        optional = previous in ("=", ":") or word in ("=", ":")
        pattern += (r"[^\S\n]*" if optional else r"\s+") + re.escape(word)
    return pattern
