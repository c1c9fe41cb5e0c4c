"""A run's progress as a table, a line for each iteration."""

from collections.abc import Mapping
from typing import Any, TextIO

_COLUMNS = {
    "iteration": "9d",
    "objective": "16.8e",
    "infeasibility": "13.2e",
    "optimality": "10.2e",
    "barrier": "8.1e",
    "step": "8.1e",
}
_ROWS_TO_A_HEADING = 25


class Progress:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._rows = 0

    def show(self, row: Mapping[str, Any]) -> None:
        widths = {name: len(format(0, form)) for name, form in _COLUMNS.items()}
        if self._rows % _ROWS_TO_A_HEADING == 0:
            self._print([name.rjust(width) for name, width in widths.items()], "phase")
        self._rows += 1
        cells = [
            "-".rjust(widths[name]) if row.get(name) is None else format(row[name], form)
            for name, form in _COLUMNS.items()
        ]
        self._print(cells, row.get("phase", ""))

    def _print(self, cells: list[str], phase: str) -> None:
        print(*cells, phase, sep="  ", file=self._stream, flush=True)
