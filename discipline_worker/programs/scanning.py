"""Takes an output's values from the lines after its marker: in a row, or down a column.

Whatever breaks the run of values ends it, so that a missing value is never replaced by the next
number in the file.
"""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain, islice, pairwise, repeat, takewhile

from coopt.discipline_worker.programs.listing import Line, Listing, clipped
from coopt.discipline_worker.programs.printed import Kind, Notation, Token

_RULED = re.compile(r"[\s+|]*+(?:[-=_]{2,}+[\s+|:]*+)++")
# Between a marker and its value: the rest of a label up to "=" or ":", units, and leading dots.
_LABEL = re.compile(r"(?:[^\d=:*#(\[]|\([^)]*\)|\[[^\]]*\]|(?<=[^\W\d])\d+|(?<=\^)\d)*+[=:]")
_UNITS = re.compile(
    r"\s*[(\[](?!nan|inf|n/a)(?:[^\W\d]|1/|10(?:\^|\*\*)|%|-(?![\d.]))[^)\]]*[)\]]", re.I
)
_BANNER = re.compile(r"[01]?\s*[*#]{2}")
_LEADER = re.compile(r"(?:[\s=:,;\"']|\.(?!\d)|(?<=\.)\.|-+>|=>)*")
# The number in "STRESS 1 = 5.5", and that which R prints before a row, as in "[1] 5.5".
_ENTRY = re.compile(r"\s*\d+\s*=")
_ROW_NUMBER = re.compile(r"\A\s*\[\d+\](?= +[+-]?\.?\d)")
_BRACKETS = frozenset("([{}])")


@dataclass(frozen=True)
class Scan:
    """`lines` begins with what is left of the marker's line, if values may stand there."""

    listing: Listing
    lines: Iterator[Line]
    size: int
    notation: Notation
    position: int

    def in_a_row(self, on_marker_line: bool, label_ended: bool) -> list[float]:
        values: list[float] = []
        for count, line in enumerate(self.lines):
            first = on_marker_line and count == 0
            if first and not label_ended and self._is_heading(line):
                continue
            text = _after_label(line.text, label_ended) if first else line.text
            if not values and _RULED.fullmatch(text):
                continue
            if _ENTRY.match(text):
                cause = f'"{clipped(text)}" begins with a label: put that in after, or give column'
                raise self._too_few(values, line, cause)
            text = _ROW_NUMBER.sub("", text)
            tokens = [token for token in self.notation.tokens(text) if not _is_bracket(token)]
            leading = list(takewhile(lambda token: token.kind is not Kind.WORD, tokens))
            if not first and len(tokens) > len(leading) == 1 and leading[0].text.isdigit():
                leading = []  # "12 ITERATIONS" is a sentence, while "1.5 Pa" is a value
            wanted = self.size - len(values)
            found = [self._value(token, line) for token in leading[:wanted]]
            if values and len(leading) > wanted:
                cause = f"has {len(values) + len(leading)} values, {self.size} were declared"
                raise self.listing.error(f"{cause}: for a table, give column", line.start)
            values += found
            if len(values) == self.size:
                return values
            rest = tokens[len(leading) :]
            if rest and (not leading or any(token.kind is not Kind.WORD for token in rest)):
                word = next(token for token in rest if token.kind is Kind.WORD)
                raise self._too_few(values, line, f'"{clipped(word.text)}" is no number')
        raise self._too_few(values, None, "the file ends")

    def down_a_column(self, column: int) -> list[float]:
        values: list[float] = []
        model: list[Token] = []
        for line in self.lines:
            if not values and _RULED.fullmatch(line.text):
                continue
            row = self._row(line, column)
            for token in row[:column]:
                if token.kind is Kind.BAD and not token.cause.startswith("is not a finite"):
                    self._value(token, line)  # it may hide several fields
            if len(row) < column:
                raise self._too_few(values, line, f"the line has only {len(row)} fields")
            if row[column - 1].kind is Kind.WORD:
                advice = "" if values else " (skip passes over header lines)"
                cause = f'"{clipped(row[column - 1].text)}" is no number{advice}'
                raise self._too_few(values, line, cause)
            if not _alike(row, model := model or row, column):
                raise self._too_few(values, line, "the line is not laid out like the first row")
            values.append(self._value(row[column - 1], line))
            if len(values) == self.size:
                return values
        raise self._too_few(values, None, "the file ends")

    def by_position(self, widths: Sequence[int], offset: int, column: int | None) -> list[float]:
        """Fields of `widths` characters, from `offset` characters into each line."""
        values: list[float] = []
        for line in self.lines:
            text = line.text[offset:].rstrip()
            cuts = pairwise(accumulate(chain(widths, repeat(widths[-1])), initial=0))
            for (start, end), (_, next_end) in islice(pairwise(cuts), (column or 1) - 1, column):
                if len(values) == self.size or (column is None and start >= len(text)):
                    break
                field = text[start:end]
                token = self.notation.single(field)
                if token.kind is Kind.WORD:
                    cause = f'the field "{clipped(field)}" is no number: check width and offset'
                    raise self._too_few(values, line, cause)
                if _cuts_a_number(field, text[end:next_end], next_end - end):
                    cause = f'the field "{clipped(field)}" ends inside a number: check width'
                    raise self.listing.error(f"{cause} and offset", line.start)
                values.append(self._value(token, line))
            if len(values) == self.size:
                return values
        raise self._too_few(values, None, "the file ends")

    def _is_heading(self, line: Line) -> bool:
        """Whether words alone follow the marker. Above several values, "CASE 3" is words too."""
        content = self.listing.window
        in_banner = _BANNER.match(content, content.rfind("\n", 0, line.start) + 1)
        text = line.text.rstrip("*# ") if in_banner else line.text
        if re.search(r"[=:]\s*[^\s=:]", text):
            return False
        tokens = [t for t in self.notation.tokens(_UNITS.sub(" ", text)) if not _is_bracket(t)]
        numbers = [token for token in tokens if token.kind is not Kind.WORD]
        is_count = len(numbers) == 1 < self.size and numbers[0].text.isdigit()
        return not numbers or (is_count and tokens[0].kind is Kind.WORD)

    def _row(self, line: Line, column: int) -> list[Token]:
        row = list(self.notation.tokens(line.text))
        if len(row) == 1 < column and self.notation.decimal is None:  # only commas can part it
            return list(dataclasses.replace(self.notation, decimal=".").tokens(line.text))
        return row

    def _value(self, token: Token, line: Line) -> float:
        return value_of(token, self.listing, line.start)

    def _too_few(self, values: list[float], line: Line | None, cause: str) -> Exception:
        found = f"found {len(values)} of {self.size} values" if self.size > 1 else "found no value"
        return self.listing.error(f"{found}: {cause}", line.start if line else self.position)


def lines_after(listing: Listing, position: int, skip: int, own_line: bool) -> Iterator[Line]:
    """The lines that may hold values, beginning with the rest of this one if `own_line`."""
    lines = listing.lines(position)
    first = next(lines)
    if own_line and first.text.strip():
        lines = chain([first], lines)
    return islice(lines, skip, None)


def value_of(token: Token, listing: Listing, position: int | None) -> float:
    if token.kind is not Kind.NUMBER:
        raise listing.error(f'"{clipped(token.text)}" {token.cause}', position)
    return token.value


def _after_label(text: str, label_ended: bool) -> str:
    position = 0
    label = None if label_ended else _LABEL.match(text)
    if label and text[label.end() :].strip() and not re.match(r"\W*(nan|inf|n/a)\b", text, re.I):
        position = label.end()
    for part in (_UNITS, _LEADER):
        found = part.match(text, position)
        position = found.end() if found else position
    return text[position:]


def _is_bracket(token: Token) -> bool:
    return bool(token.text) and _BRACKETS.issuperset(token.text)


def _alike(row: list[Token], model: list[Token], column: int) -> bool:
    """Whether a line is a row of the same table, with no cell missing before the column."""
    mine, theirs = ([token.kind is Kind.WORD for token in tokens] for tokens in (row, model))
    aligned = row[column - 1].end == model[column - 1].end
    return mine[:column] == theirs[:column] and (
        aligned or mine.count(False) == theirs.count(False)
    )


def _cuts_a_number(field: str, rest: str, width: int) -> bool:
    """Digits may follow a field at once only if they fill the next one."""
    touching = field[-1:].strip() and re.match(r"[\d.]|[eEdD][+-]?\d", rest)
    return bool(touching) and (len(rest) < width or " " in rest)
