"""Reads the tables of a MATPOWER case file as text. Nothing in the file is evaluated.

So each table must be a literal, and a statement that could change one is refused.
"""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from coopt import ProblemError
from coopt.problems.matlab import CONTINUED, Statement, lines_in, statements

Floats = NDArray[np.float64]

# The fewest columns that each table has in the format's first version.
COLUMNS = {"baseMVA": 1, "bus": 13, "gen": 10, "branch": 11, "gencost": 5}

_LEFT_OUT = {"dcline": "DC lines", "A": "linear constraints (A)", "N": "generalised costs (N)"}
_HEADER = re.compile(r"function\s*\[?\s*(\w+)\s*\]?\s*=")
_LITERAL = re.compile(
    rf"(?:(?P<struct>\w+)\.)?(?P<name>{'|'.join(COLUMNS)})\s*=\s*"
    r"(?:\[(?P<rows>[^\[\]=]*)\]|(?P<number>[^\s\[(]+))\s*"
)
# MATPOWER's script that names the columns, and commands that set no variable.
_HARMLESS_COMMANDS = {"define_constants", "clc", "tic", "toc", "format", "warning", "disp", "close"}


@dataclass(frozen=True)
class Case:
    """The file's tables, with its columns and its units."""

    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats
    gencost: Floats


def read_case(path: Path) -> Case:
    code = list(statements(path))
    struct = _struct(code)
    tables: dict[str, Floats] = {}
    for statement in code:
        literal = _LITERAL.fullmatch(statement.text)
        if literal and literal["struct"] == struct and not statement.conditional:
            line = statement.line + lines_in(
                statement.text[: literal.start(literal.lastindex or 0)]
            )
            body = literal["rows"] or literal["number"] or ""
            tables[literal["name"]] = _table(path, literal["name"], body, line)
        elif cause := _change(path, statement, struct, began=bool(tables)):
            raise ProblemError(
                f"{path}, line {statement.line}: {cause}. No code is run here: write the numbers "
                "out with MATPOWER's savecase"
            )
    for name in COLUMNS:
        if name not in tables:
            raise ProblemError(f'{path} sets no "mpc.{name}", which an optimal power flow needs')
    base = tables.pop("baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise ProblemError(f'{path}: "baseMVA" must be one positive number')
    return Case(base.item(), **tables)


def _struct(code: list[Statement]) -> str | None:
    """The variable that holds the case. None in the first format, whose tables stand alone."""
    holders = [found["struct"] for s in code if (found := _LITERAL.fullmatch(s.text))]
    returned = [found[1] for s in code if (found := _HEADER.match(s.text))]
    return next((name for name in (*returned, "mpc", *reversed(holders)) if name in holders), None)


def _change(path: Path, statement: Statement, struct: str | None, *, began: bool) -> str | None:
    """How a statement that is no table could change one. `began` once a table has been read."""
    for variable, field in statement.targets():
        name = variable if struct is None else field if variable == struct else ""
        if name in COLUMNS:
            condition = " under a condition" * statement.conditional
            return f'"{name}" is computed or edited{condition}, or lacks its closing bracket'
        if name is None and began:
            return f'"{variable}" is computed'
        if name in _LEFT_OUT and (struct or name == "dcline"):
            logging.getLogger("coopt").warning("%s: its %s are left out", path, _LEFT_OUT[name])
    command = statement.command()
    if began and command and command not in _HARMLESS_COMMANDS:
        return f'"{command}" may change the tables'
    return None


def _rows(body: str, line: int) -> Iterator[tuple[int, list[str]]]:
    for text in body.split("\n"):
        for row in text.split(";"):
            if fields := row.replace(",", " ").split():
                yield line, fields
        line += 1 + text.count(CONTINUED)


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
        raise ProblemError(
            f"{where} holds {field!r}, which is no plain number: "
            "write the case out with MATPOWER's savecase"
        ) from None
