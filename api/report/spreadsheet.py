"""A history or a study's table as CSV, escaped so that a spreadsheet reads no text as a formula."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coopt.coordinator.result import Result
from coopt.coordinator.results.wording import entry_name, one_line

# Matches wherever a formula could begin. In many locales a spreadsheet splits cells at semicolons,
# even inside quotes.
_FORMULA = re.compile(r'(^|[;,])(?=[ "]*[=+\-@])')


def history_csv(result: Result) -> str:
    declared = result.problem.get("shared", {})
    keys = list({key: None for row in result.history for key in row if key != "shared"})
    last = result.history[-1].get("shared", {}) if result.history else {}
    heads = list(keys)
    for name, value in last.items():
        units = f" ({units})" if (units := declared.get(name, {}).get("units")) else ""
        shape = np.shape(value)
        heads += [f"shared.{entry_name(name, shape, k)}{units}" for k in range(np.size(value))]
    rows = []
    for row in result.history:
        cells = [row.get(key) for key in keys]
        for name, value in last.items():
            cells += np.ravel(row.get("shared", {}).get(name, [None] * np.size(value))).tolist()
        rows.append(cells)
    return _written([heads, *rows])


def table_csv(columns: Mapping[str, Sequence[Any]]) -> str:
    return _written([columns, *zip(*columns.values(), strict=True)])


def _written(rows: Iterable[Iterable[Any]]) -> str:
    file = io.StringIO()
    csv.writer(file).writerows(map(_cell, row) for row in rows)
    text = file.getvalue()
    return text if text.isascii() else f"\ufeff{text}"  # Excel needs the BOM to read UTF-8


def _cell(value: Any) -> object:
    if isinstance(value, int | float):
        return value if math.isfinite(value) else ""
    return "" if value is None else _FORMULA.sub(r"\1'", one_line(str(value)))
