"""Reads a sweep's cases from a CSV file, as a spreadsheet of any locale saves it."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coopt.cli.numbers import readings
from coopt.cli.values import Key, add_change, is_known, key_of, value_of
from coopt.coordinator.cases.names import Names
from coopt.coordinator.results.wording import one_line
from coopt.discipline_worker.programs.text import decode
from coopt.protocol.errors import ProblemError

# The first wins a tie, so the comma in a lone column's 1,5 splits nothing.
_SEPARATORS = (";", "\t", ",", "|")
_DECLARED = re.compile(r'\A"?sep=(.)"?[;,\t ]*\n', re.IGNORECASE)  # Excel's convention
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # and not an error such as #DIV/0!
_HEADING_WITHIN = 50  # rows that are not empty

Row = tuple[int, list[str]]  # its number in the spreadsheet, and its cells


@dataclass(frozen=True)
class _Cell:
    row: int
    column: int
    text: str


class CasesFile:
    """Made before any worker starts. Its heading is the row that holds the problem's names."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            data = path.read_bytes()
        except OSError as error:
            raise ProblemError(f"cannot read {path}: {error.strerror}") from None
        if data.startswith(_WORKBOOKS):
            raise ProblemError(f"{path} is a workbook: save its sheet as CSV")
        text = decode(data).content
        declared = _DECLARED.match(text)
        self._text = text[declared.end() :] if declared else text
        self._separators = (declared[1],) if declared else _SEPARATORS

    def cases(self, names: Names) -> list[dict[Any, Any]]:
        separator, (number, heading), rows = self._table(names)
        keys = self._keys(number, heading, names)
        cells = list(self._cells(rows, heading, separator))
        if not cells:
            raise ProblemError(f"{self._path} has no case under its heading, in row {number}")
        marks = _decimal_marks(cells, separator)
        numeric = {cell.column for cell in cells if readings(cell.text)}
        cases: dict[int, dict[Any, Any]] = {}
        for cell in cells:
            try:
                value = _value(cell.text, marks, cell.column in numeric)
                add_change(cases.setdefault(cell.row, {}), keys[cell.column], value)
            except ProblemError as error:
                raise self._refusal(cell, f"under {heading[cell.column]}, {error}") from None
        return list(cases.values())

    def _table(self, names: Names) -> tuple[str, Row, list[Row]]:
        """The separator and the heading that give the most names, and the rows below."""

        def merit(row: Row) -> tuple[int, int]:
            filled = [cell for cell in row[1] if cell]
            known = sum(is_known(cell, names) for cell in filled)
            return known, -len(filled) if known else len(filled)

        tables = {separator: self._rows(separator) for separator in self._separators}
        headings = [
            (separator, k)
            for separator, rows in tables.items()
            for k in range(min(len(rows), _HEADING_WITHIN))
        ]
        if not headings:
            raise ProblemError(f"{self._path} is empty: it needs a row of names, and one a case")
        separator, k = max(headings, key=lambda place: merit(tables[place[0]][place[1]]))
        self._rows(separator, strict=True)
        return separator, tables[separator][k], tables[separator][k + 1 :]

    def _rows(self, separator: str, strict: bool = False) -> list[Row]:
        """Those that are not empty. A quote that is never closed is refused if `strict`."""
        lines = io.StringIO(self._text + "\n\0" * strict)  # which such a quote would swallow
        rows: list[Row] = []
        try:
            reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
            for number, cells in enumerate(reader, 1):
                rows.append((number, [cell.strip().strip("\u200b\ufeff") for cell in cells]))
        except csv.Error as error:
            raise ProblemError(f"{self._path}, row {len(rows) + 1}: {error}") from None
        if strict and rows[-1][1] != ["\0"]:
            raise ProblemError(f"{self._path}, row {rows[-1][0]}: a quote is never closed")
        return [row for row in rows if any(row[1])]

    def _keys(self, number: int, heading: list[str], names: Names) -> dict[int, Key]:
        keys: dict[int, Key] = {}
        for column, text in enumerate(heading):
            if text and not text.startswith("#"):
                cell = _Cell(number, column, text)
                try:
                    key = key_of(text, names)
                except ProblemError as error:
                    advice = "A column whose heading begins with # is passed over"
                    raise self._refusal(cell, f"{error}. {advice}") from None
                if key in keys.values():
                    raise self._refusal(cell, f'"{text}" heads two columns')
                keys[column] = key
        return keys

    def _cells(self, rows: list[Row], heading: list[str], separator: str) -> Iterator[_Cell]:
        for number, texts in rows:
            if _COMMENT.match(texts[0]) and not heading[0].startswith("#"):
                continue
            for column, text in enumerate(texts):
                head = heading[column] if column < len(heading) else ""
                if text and not head:
                    advice = ". Between commas, a decimal comma needs quotes" * (separator == ",")
                    cell = _Cell(number, column, text)
                    raise self._refusal(cell, f'"{text}" has no name above it{advice}')
                if text and not head.startswith("#"):
                    yield _Cell(number, column, text)

    def _refusal(self, cell: _Cell, cause: str) -> ProblemError:
        place = f"row {cell.row}, column {cell.column + 1}"
        return ProblemError(f"{self._path}, {place}: {one_line(cause)}")


def _decimal_marks(cells: list[_Cell], separator: str) -> set[str]:
    """Those that the file's numbers leave in no doubt."""
    marks = {mark for cell in cells if len(found := readings(cell.text)) == 1 for mark in found}
    commas = any("," in cell.text and readings(cell.text) for cell in cells)
    return {"."} if separator == "," and not (marks or commas) else marks


def _value(text: str, marks: set[str], among_numbers: bool) -> Any:
    found = readings(text)
    if not found:
        value = value_of(text)
        if value == text and (among_numbers or text.startswith(("#", "="))):
            raise ProblemError(f"\"{text}\" is no number. If it is meant as text, write '{text}'")
        return value
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    if len(marks) == 1:
        return found[next(iter(marks))]
    small, large = sorted(found.values(), key=abs)
    raise ProblemError(
        f'"{text}" may be {small} or {large}, and no other number shows which: write {large} with '
        "no separator, or add a zero to the decimals"
    )
