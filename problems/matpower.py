"""Reads the tables of a MATPOWER case file as text. Nothing in the file is evaluated."""

import codecs
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from coopt import ProblemError

Floats = NDArray[np.float64]

# The fewest columns that each table has in the format's first version.
COLUMNS = {"baseMVA": 1, "bus": 13, "gen": 10, "branch": 11, "gencost": 5}

_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", re.MULTILINE | re.DOTALL)
_TEXT_OR_COMMENT = re.compile(r"""(?<![\w\])}.'])'[^'\n]*'|"[^"\n]*"|(\.\.\.).*\n|[%#].*""")
_NAMES = "|".join([*COLUMNS, "dcline", "mpc"])
_ASSIGNMENT = re.compile(
    rf"(?:^|[;,])[ \t]*(?:\w+\.)?({_NAMES})[ \t\v]*(\([^=\n]*\))?[ \t\v]*=(?!=)", re.MULTILINE
)
_VALUE = re.compile(r"[ \t\v]*(?:\[([^\[\]=]*)\]|([^\s;,\[]+))[ \t]*(?=[;,\n]|\Z)")
_CONTINUED = "\v"  # stands for a line break after `...`: it counts as a line, and ends no row


@dataclass(frozen=True)
class Case:
    """The file's tables, with its columns and its units."""

    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats
    gencost: Floats


def read_case(path: Path) -> Case:
    code = _code(path)
    tables: dict[str, Floats] = {}
    for assignment in _ASSIGNMENT.finditer(code):
        name, line = assignment[1], 1 + _lines_in(code[: assignment.start(1)])
        value = _VALUE.match(code, assignment.end())
        if name == "dcline":
            logging.getLogger("coopt").warning("%s: its DC lines are left out", path)
        elif name == "mpc" and not tables:
            continue  # it may begin as an empty struct
        elif name == "mpc" or assignment[2] or not value:
            raise ProblemError(
                f'{path}, line {line}: "{name}" is computed, or lacks its closing bracket. No code '
                "is run here: write the numbers out with MATPOWER's savecase"
            )
        else:
            line += _lines_in(code[assignment.start(1) : value.start(value.lastindex or 0)])
            tables[name] = _table(path, name, value[1] or value[2] or "", line)
    for name in COLUMNS:
        if name not in tables:
            raise ProblemError(f'{path} sets no "mpc.{name}", which an optimal power flow needs')
    base = tables.pop("baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise ProblemError(f'{path}: "baseMVA" must be one positive number')
    return Case(base.item(), **tables)


def _code(path: Path) -> str:
    """The file without its comments and strings, with every line in its place."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ProblemError(f"{path} cannot be read: {error.strerror}") from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only comments and strings hold anything but ASCII, so their encoding does not matter.
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = _BLOCK_COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), text)
    return _TEXT_OR_COMMENT.sub(lambda found: _CONTINUED if found[1] else "", text)


def _lines_in(code: str) -> int:
    return code.count("\n") + code.count(_CONTINUED)


def _rows(body: str, line: int) -> Iterator[tuple[int, list[str]]]:
    for text in body.split("\n"):
        for row in text.split(";"):
            if fields := row.replace(",", " ").split():
                yield line, fields
        line += 1 + text.count(_CONTINUED)


def _table(path: Path, name: str, body: str, first_line: int) -> Floats:
    rows: list[list[float]] = []
    for line, fields in _rows(body, first_line):
        where = f'{path}, line {line}: a row of "{name}"'
        rows.append([_number(field, where) for field in fields])
        needed = max(COLUMNS[name], len(rows[0]))
        if len(fields) != needed:
            raise ProblemError(f"{where} has {len(fields)} columns, where {needed} are needed")
    if not rows and name != "branch":
        raise ProblemError(f'{path}, line {first_line}: "{name}" is empty')
    return np.array(rows) if rows else np.zeros((0, COLUMNS[name]))


def _number(field: str, where: str) -> float:
    try:
        return float(field.replace("d", "e").replace("D", "e"))  # MATLAB takes 1d3 for 1e3
    except ValueError:
        raise ProblemError(f"{where} holds {field!r}, which is no plain number") from None
