"""Where in a program's files an output stands, as the discipline file says it."""

import json
import math
import re
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np

from coopt.discipline_worker.programs.folders import inner_path
from coopt.discipline_worker.programs.listing import Listing, clipped
from coopt.discipline_worker.programs.printed import NO_VALUE, Notation
from coopt.discipline_worker.programs.scanning import Scan, lines_after, value_of
from coopt.discipline_worker.programs.tables import Table
from coopt.protocol.errors import near_name

NOTATION_KEYS = ("decimal", "thousands")
_PLACING_KEYS = ("column", "skip", "width", "offset")
RULE_KEYS = ("file", "after", *_PLACING_KEYS, "regex", "json", *NOTATION_KEYS)

_OPENING = re.compile(r'[ \t]*(?:\{(?=\s*["}])|\[(?=\s*[-\d\[{"\]]))')  # of a JSON value
_OPENING_A_LINE = re.compile(f"^{_OPENING.pattern}", re.MULTILINE)
_LINE_END = re.compile(r"[^\S\n]*$", re.MULTILINE)
_LONGEST_LITERAL = 32  # characters of a number in JSON


@dataclass(frozen=True)
class Rule:
    """`file` is None for standard output."""

    size: int
    file: str | None
    after: str | None
    column: int | None
    skip: int
    widths: tuple[int, ...]
    offset: int
    regex: str | None
    json: str | None
    notation: Notation

    HASHED_AS = "Rule: size file after column skip widths offset regex json notation"

    def read(self, listing: Listing) -> list[float]:
        listing, start = listing.after(self.after) if self.after else (listing, 0)
        if self.json is not None:
            return self._from_json(listing, start, self.json)
        if self.regex is not None:
            return self._from_regex(listing, start, self.regex)
        marker = self.after or ""
        beside = bool(marker) and self.column is None and not self.skip
        lines = lines_after(listing, start, self.skip, own_line=beside or not marker)
        scan = Scan(listing, lines, self.size, self.notation, start)
        if self.widths:
            return scan.by_position(self.widths, self.offset, self.column)
        if self.column is not None:
            return scan.down_a_column(self.column)
        beside = beside and bool(next(listing.lines(start)).text.strip())
        return scan.in_a_row(beside, label_ended=marker.rstrip().endswith(("=", ":")))

    def _from_regex(self, listing: Listing, start: int, regex: str) -> list[float]:
        pattern = re.compile(regex, re.MULTILINE)
        if not self.after and (found := listing.last(pattern)):
            part, match = found
            if len(last := self._captured(part, 0, match)) == self.size:
                self._refuse_passed_over(part, match.end(), math.inf)
                return last
        values: list[float] = []
        count, position, end = 0, None, math.inf
        for offset, match in listing.matches(pattern, start):
            captured, position = self._captured(listing, offset, match), offset + match.start()
            if (count := count + len(captured)) <= self.size:
                values += captured
            if self.after and count >= self.size:
                end = offset + match.end()
                break
        self._refuse_passed_over(listing, start, end)
        if position is None:
            raise listing.error(f"nothing matches the regex {regex}", start or None)
        if count != self.size:
            advice = " (after says where to begin)" if count > self.size else ""
            cause = f"the regex {regex} gives {count} values, {self.size} were declared"
            raise listing.error(cause + advice, position)
        return values

    def _refuse_passed_over(self, listing: Listing, start: int, end: float) -> None:
        """A regex that asks for digits would pass over `****`, and take another line's value."""
        label = re.split(r"(?<!\\)\((?!\?[^P])", self.regex or "")[0]
        if "|" in label or not re.search(r"(?<![\\?])[^\W\d]", label):
            return
        try:
            pattern = re.compile(rf"{label}[ \t]*(?i:({NO_VALUE}))", re.MULTILINE)
        except re.error:
            return
        for offset, found in islice(listing.matches(pattern, start), 1):
            if offset + found.end() <= end:
                value_of(self.notation.single(found[1]), listing, offset + found.start(1))

    def _captured(self, listing: Listing, offset: int, match: re.Match[str]) -> list[float]:
        values = []
        for group in range(1, match.re.groups + 1) or [0]:
            start, end = match.span(group)
            if start < 0:
                continue
            if _cuts_a_number(match, group):
                line = clipped(match.string[start : end + 20].split("\n")[0])
                cause = f'the regex takes only part of the number in "{line}"'
                raise listing.error(cause, offset + start)
            tokens = [t for line in match[group].split("\n") for t in self.notation.tokens(line)]
            if len(match[group].split()) <= 1 and (len(tokens) <= 1 or self.size == 1):
                tokens = [self.notation.single(match[group])]
            values += [value_of(token, listing, offset + start) for token in tokens]
        return values

    def _from_json(self, listing: Listing, start: int, path: str) -> list[float]:
        found = _follow(_last_document(listing, start), path, listing)
        entries = np.array(found, object).reshape(-1)
        if len(entries) != self.size:
            raise listing.error(f'"{path}" has {len(entries)} values, {self.size} were declared')
        texts = (entry if isinstance(entry, str) else json.dumps(entry) for entry in entries)
        return [value_of(self.notation.single(text), listing, None) for text in texts]


def parse_rule(table: Table, size: int, file: str | None, notation: Notation) -> Rule:
    """`file` and `notation` apply where the table gives none."""
    for own in ("json", "regex"):
        for other in ("regex", *_PLACING_KEYS):
            if own != other and own in table and other in table:
                raise table.error(f"{own} and {other} do not go together: give one of them")
    if "offset" in table and "width" not in table:
        raise table.error("offset needs width, the number of characters in each field")
    after, regex = table.text("after"), table.text("regex")
    if after is not None and not after.strip():
        raise table.error("after takes the text that comes before the values, not blanks")
    try:
        re.compile(regex or "")
    except re.error as error:
        raise table.error(f"the regex {regex} is wrong: {error}") from None
    named = table.text("file")
    return Rule(
        size,
        file if named is None else inner_path(named, table),
        after,
        table.count("column", 1),
        table.count("skip", 0) or 0,
        table.counts("width"),
        table.count("offset", 0) or 0,
        regex,
        table.text("json"),
        parse_notation(table, notation),
    )


def parse_notation(table: Table, default: Notation) -> Notation:
    decimal = table.choice("decimal", (".", ",")) or default.decimal
    thousands = table.choice("thousands", (",", ".", " ", "'")) or default.thousands
    if thousands is not None and thousands == decimal:
        raise table.error("decimal and thousands cannot be the same mark")
    return Notation(decimal or {",": ".", ".": ","}.get(thousands or ""), thousands)


def _cuts_a_number(match: re.Match[str], group: int) -> bool:
    """As `([\\d.]+)` does to 1.5D+03, or to -2.5."""
    content, (start, end) = match.string, match.span(group)
    exponent = re.compile(r"[eEdD][+-]?\d|[+-]\d{3}(?![\d.,])|(?<![.,])[.,]\d")
    tail = exponent.match(content, end) if end == match.end() else None
    if tail and tail[0][0] in ".," and re.search(r"[.,]", match[group]):
        tail = None
    unsigned = content[start : start + 1].isdigit() and content[start - 1 : start] == "-"
    return bool(match[group].strip()) and (bool(tail) or unsigned)


def _last_document(listing: Listing, start: int) -> Any:
    """The last JSON value that begins a line: a program may print other things around it."""
    here = _OPENING.match(listing.window, start)
    openings = chain([(0, here)] if here else [], listing.matches(_OPENING_A_LINE, start))
    last, end = None, start
    for offset, opening in openings:
        if offset + opening.start() < end:
            continue
        try:
            document, text, stop = _document(listing, offset, opening)
        except json.JSONDecodeError as error:
            if opening[0].endswith("{"):
                raise listing.error(f"broken JSON: {error.msg}", offset + error.pos) from None
            continue
        end = offset + stop
        if isinstance(document, dict) or _LINE_END.match(text, stop):
            last = document
    if last is None:
        raise listing.error("found no JSON")
    return last


def _document(listing: Listing, offset: int, opening: re.Match[str]) -> tuple[Any, str, int]:
    """A JSON value, the text that it lies in, and its end there."""
    decoder, text = json.JSONDecoder(), opening.string
    try:
        document, end = decoder.raw_decode(text, opening.end() - 1)
    except json.JSONDecodeError as error:
        at_the_end = error.pos > len(text) - _LONGEST_LITERAL or "Unterminated" in error.msg
        if listing.is_all_in_window or not at_the_end:
            raise
        text = listing.whole()[offset:]  # the value is longer than a block
        document, end = decoder.raw_decode(text, opening.end() - 1)
    return document, text, end


def _follow(value: Any, path: str, listing: Listing) -> Any:
    """Go down `a.b[0].c`. A key may itself hold dots, and `.` is the whole value."""
    rest = path.removeprefix("$.")
    while rest := rest.removeprefix("."):
        if isinstance(value, list) and (index := re.match(r"\[?(-?\d+)\]?", rest)):
            if not -len(value) <= int(index[1]) < len(value):
                raise listing.error(f'"{path}" is missing: the list has {len(value)} entries')
            value, rest = value[int(index[1])], rest[index.end() :]
            continue
        keys = list(value) if isinstance(value, dict) else []
        fitting = [k for k in keys if re.match(re.escape(k) + r"(?:[.\[]|$)", rest, re.I)]
        if not fitting:
            near = near_name(re.split(r"[.\[]", rest)[0], keys)
            raise listing.error(f'"{path}" is missing from the JSON{near}')
        key = max(fitting, key=lambda key: (rest.startswith(key), len(key)))
        value, rest = value[key], rest[len(key) :]
    return value
