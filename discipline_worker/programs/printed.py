"""Splits a line that a program printed into numbers and words, and refuses to guess."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

_EXPONENT = r"[eEdDqQ](?:[+-]?\d+| \d\d(?![\d.]))"  # old compilers print a blank for the plus
# Fortran drops the letter from an exponent of three digits: 1.5-103.
_NUMBER = re.compile(
    r"(?P<mantissa>[+-]?(?:\d+(?:\.(?!\.)\d*)?|\.\d+))"
    rf"(?:(?P<exponent>{_EXPONENT})|(?P<bare>[+-]\d++(?!\.)))?",
    re.ASCII,
)
NO_VALUE = (
    r"\*{2,}|#{3,}|\?{3,}|[+-]?1\.#\w+"
    r"|[+-]?(?:[qs]?nan[qs]?(?:\(\w*\))?|inf(?:inity)?|n/a)(?![a-z])"
)
_NO_VALUE = re.compile(NO_VALUE, re.IGNORECASE)
_GAP = re.compile(r"[\s\0]*(?:[,;|][\s\0]*)?")
_WORD = re.compile(r"[(\[{]|[=:]|\.{2,}|[^\s\0,;|=:]+")
_SUFFIX = re.compile(r"(?:[^\s\0,;|*+\-=:]|(?<=[^\W\d])[-*]+)*")
# A number that goes on in one of these ways is no plain number: 1.5E+, 1/2, 12:30, 1'234, 0x1F,
# 1.5 E+03, 1.5*10^3, a namelist's 3*1.5, or the factor "1.0e+03 *" above an array of MATLAB's.
_MALFORMED = re.compile(
    r"[eEdD](?:[+-]|(?!\w))|[/:'’_\xa0\u202f\u2009xX]\d|\s?[x×]\s?10| [eEdD][+-]\d"
    r"|\s?[*·]\s?10(?:\^|\*\*)|\*[+-]?\.?\d|(?<=e[+-]\d\d) \*\s*$"
)
# The next field begins at once: 1.00002.0000, or 0.15-1030.25E+01.
_FRACTION = re.compile(r"\.\d")
_FRACTION_OR_BARE = re.compile(rf"\.\d|[+-]\d{{3,4}}\.\d+{_EXPONENT}")
_ONE_COMMA = re.compile(rf"[+-]?\d*,(?P<decimals>\d++)(?P<exponent>{_EXPONENT})?+(?!\.\d|,\S)")
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:(?:,\d{3})+(?:\.\d*)?|(?:\.\d{3})+,\d+)(?![\d.eEdD]|,\S)"
)
_MINUS_SIGNS = str.maketrans("−–", "--")


class Kind(Enum):
    NUMBER = "a number"
    WORD = "a word"
    BAD = "what stands for one or more numbers, but gives none"


@dataclass(frozen=True)
class Token:
    kind: Kind
    text: str
    start: int
    value: float = math.nan
    cause: str = "is no number"

    @property
    def end(self) -> int:
        return self.start + len(self.text)


@dataclass(frozen=True)
class Notation:
    """The decimal mark and the thousands separator, where the user has declared them."""

    decimal: str | None = None
    thousands: str | None = None

    HASHED_AS = "Notation: decimal thousands"

    def tokens(self, line: str) -> Iterator[Token]:
        line = self._plain(line)
        position = len(line) - len(line.lstrip().removeprefix("|").lstrip())
        while position < len(line):
            token = self._token(line, position)
            yield token
            gap = _GAP.match(line, token.end)
            position = gap.end() if gap else token.end

    def single(self, text: str) -> Token:
        """The one number that is all of `text`, a field whose ends are known."""
        plain = self._plain(text).strip()
        if self.decimal is None and "." not in plain and not _GROUPED.fullmatch(plain):
            plain = plain.replace(",", ".")
        if found := _NUMBER.fullmatch(plain):
            return _number(found, text.strip(), 0)
        first = next(self.tokens(text), None)
        return first if first and first.kind is Kind.BAD else Token(Kind.WORD, text.strip(), 0)

    def _plain(self, line: str) -> str:
        line = line.translate(_MINUS_SIGNS)
        if self.thousands:
            mark = r"[ \xa0\u202f\u2009]" if self.thousands == " " else re.escape(self.thousands)
            whole = rf"(?<![\d.,])[1-9]\d{{0,2}}(?:{mark}\d{{3}})+(?!\d)"
            line = re.sub(whole, lambda found: re.sub(r"\D", "", found[0]), line)
        if self.decimal == ",":
            # The two marks swap, so that a point, which is then no part of a number, is refused.
            line = re.sub(r"(?<=\d)\.(?=\d)", "'", line)
            line = re.sub(r",(?=\d)", ".", line)
        return line

    def _token(self, line: str, start: int) -> Token:
        if found := _NO_VALUE.match(line, start):
            cause = "overflowed its field" if found[0][0] in "*#?" else "is not a finite number"
            return Token(Kind.BAD, found[0], start, cause=cause)
        in_list = line.endswith(",", 0, start)
        if self.decimal is None and not in_list and (token := _with_comma(line, start)):
            return token
        if found := _NUMBER.match(line, start):
            return _free_number(line, found)
        word = _WORD.match(line, start)
        return Token(Kind.WORD, word[0] if word else "", start)


def _with_comma(line: str, start: int) -> Token | None:
    """A comma between digits is a decimal mark only where it can hardly be anything else."""
    if found := _GROUPED.match(line, start):
        cause = (
            'may be one number or several: declare thousands = "," or ".", or decimal = "," '
            'for a decimal comma, or decimal = "." if commas part the values'
        )
        return Token(Kind.BAD, found[0], start, cause=cause)
    if not (found := _ONE_COMMA.match(line, start)):
        return None
    if found["exponent"] or len(found["decimals"]) > 3:
        pointed = line.replace(",", ".")
        if number := _NUMBER.match(pointed, start):
            token = _free_number(pointed, number)
            return Token(token.kind, line[start : token.end], start, token.value, token.cause)
    cause = (
        'may be one number or two: declare decimal = "," for a decimal comma, '
        'or decimal = "." if commas part the values'
    )
    return Token(Kind.BAD, found[0], start, cause=cause)


def _free_number(line: str, found: re.Match[str]) -> Token:
    """A number whose end only the text can show. Its unit may be attached: 12.5kg."""
    start, end = found.span()
    mantissa, exponent, bare = found["mantissa"], found["exponent"], found["bare"]
    if bare and "." not in mantissa:
        return Token(Kind.NUMBER, mantissa, start, float(mantissa))
    fortran = not bare or (len(bare) == 4 and bare[1] != "0" and abs(float(mantissa)) < 10)
    fused = (_FRACTION if exponent else _FRACTION_OR_BARE).match(line, end)
    if fused or not fortran or len((exponent or "").lstrip("eEdDqQ+-")) > 3:
        cause = "has fields with nothing between them: declare their width to read them by position"
        return Token(Kind.BAD, line[start:].split()[0], start, cause=cause)
    if odd := _MALFORMED.match(line, end):
        cause = "is no plain number (see the keys decimal, thousands and regex)"
        text = line[start : odd.end()] + line[odd.end() :].split(" ")[0]
        return Token(Kind.BAD, text, start, cause=cause)
    suffix = _SUFFIX.match(line, end)
    return _number(found, line[start : suffix.end() if suffix else end], start)


def _number(found: re.Match[str], text: str, start: int) -> Token:
    power = found["exponent"][1:].strip() if found["exponent"] else found["bare"] or "0"
    value = float(f"{found['mantissa']}e{power}")
    if not math.isfinite(value):
        return Token(Kind.BAD, text, start, cause="is not a finite number")
    return Token(Kind.NUMBER, text, start, value)
