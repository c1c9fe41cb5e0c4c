"""A run's progress: a line for each iteration and, on a terminal, a live line for the wait."""

import contextlib
import errno
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TextIO

from coopt.coordinator.results.wording import duration, one_line

Awaited = Callable[[], tuple[str, float] | None]  # who owes an answer, and for how many seconds

_COLUMNS = {
    "iteration": "9d",
    "objective": "14.7e",
    "infeasibility": "13.2e",
    "optimality": "10.2e",
    "step": "7.1e",
    "seconds": "7.1f",
}
_ROWS_TO_A_HEADING = 25
_REDRAW_SECONDS = 0.5  # a line that follows sooner needs no live one
_ERASE = "\r\x1b[K"
_NO_WRAP, _WRAP = "\x1b[?7l", "\x1b[?7h"  # a line that wrapped could not be erased


class Progress:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._rows = 0
        self._lock = threading.Lock()
        self._is_drawn = False
        self._stage = "setting up"
        self._case = ""  # that of a study, whose iterations get no lines
        self._since = self._last_line = time.monotonic()

    def show(self, row: Mapping[str, Any]) -> None:
        if self._case:
            self._stage = f"{self._case}; iteration {row['iteration'] + 1}"
            self._since = time.monotonic()
            return
        widths = {name: len(format(0, form)) for name, form in _COLUMNS.items()}
        cells = [
            "-".rjust(widths[name]) if row.get(name) is None else format(row[name], form)
            for name, form in _COLUMNS.items()
        ]
        lines = ["  ".join(cells) + " restoring" * (row.get("phase") == "restoration")]
        if self._rows % _ROWS_TO_A_HEADING == 0:
            lines.insert(0, "  ".join(name.rjust(width) for name, width in widths.items()))
        self._rows += 1
        self._stage, self._since = f"iteration {row['iteration'] + 1}", time.monotonic()
        self.say(*lines)

    def begin_case(self, title: str) -> None:
        self._case = self._stage = one_line(title)
        self._since = time.monotonic()

    def say(self, *lines: str) -> None:
        self._make_way()
        try:
            print(*lines, sep="\n", file=self._stream, flush=True)
        except OSError as error:
            if error.errno != errno.ENOSPC:  # a log that is full must not end the run
                raise

    @contextlib.contextmanager
    def watching(self, awaited: Awaited) -> Iterator[None]:
        """Keep the live line up to date, if the stream is a terminal."""
        if not self._stream.isatty() or os.environ.get("TERM") == "dumb":
            yield
            return
        logger, done = logging.getLogger("coopt"), threading.Event()
        thread = threading.Thread(target=self._redraw, args=(awaited, done), daemon=True)
        logger.addFilter(self._make_way)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
            logger.removeFilter(self._make_way)
            self._make_way()

    def _make_way(self, record: logging.LogRecord | None = None) -> bool:
        """Erase the live line before a lasting one. As a logger's filter, it lets all pass."""
        with self._lock:
            self._last_line = time.monotonic()
            if self._is_drawn:
                self._write(_ERASE)
            self._is_drawn = False
        return True

    def _redraw(self, awaited: Awaited, done: threading.Event) -> None:
        while not done.wait(_REDRAW_SECONDS):
            with self._lock:
                now = time.monotonic()
                if now - self._last_line < _REDRAW_SECONDS:
                    continue
                text = f"{self._stage}, {duration(round(now - self._since))}"
                if wait := awaited():
                    text += f": waiting {duration(round(wait[1]))} for {one_line(wait[0])}"
                self._write(f"{_ERASE}{_NO_WRAP}{text} {_WRAP}")
                self._is_drawn = True

    def _write(self, text: str) -> None:
        with contextlib.suppress(OSError):  # the terminal has gone, and the run need not
            print(text, end="", file=self._stream, flush=True)
