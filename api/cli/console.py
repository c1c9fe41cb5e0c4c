"""The command line's streams: results on standard output, and all else on standard error."""

import logging
import os
import sys
from pathlib import Path
from typing import TextIO

from coopt.protocol.errors import ProblemError


def open_closed_streams() -> None:
    """Otherwise the next file that we open would take a closed stream's number, and its text."""
    while (number := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(number, True)
    os.close(number)
    sys.stderr = sys.stderr or _text_stream(2)


def reserve_standard_output() -> TextIO:
    """Return it for our results. Whatever else is printed, by C or children too, is diverted."""
    if sys.stdout:
        sys.stdout.flush()
    reserved = open(os.dup(1), "w", encoding="utf-8", errors="backslashreplace")  # noqa: SIM115
    os.dup2(2, 1)
    sys.stdout = _text_stream(1)  # the old one remembers whether its file could seek
    return reserved


def _text_stream(number: int) -> TextIO:
    return open(number, "w", buffering=1, errors="backslashreplace", closefd=False)


def show_log(quiet: bool) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("coopt: %(message)s"))
    logger = logging.getLogger("coopt")
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.propagate = False


def check_writable(path: Path) -> None:
    """Before a run of days, not after it."""
    if path.is_dir():
        raise ProblemError(f"{path} is a folder: name a file")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ProblemError(f"cannot write {path}: {error.strerror}") from None
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ProblemError(f"cannot write {path}: permission denied")


def write_file(path: Path, text: str) -> None:
    from coopt.protocol.storage import write_atomically

    if path.exists() and not (path.is_file() and os.access(path.resolve().parent, os.W_OK)):
        path.write_text(text, encoding="utf-8")  # a device or a pipe must not be replaced
    else:
        write_atomically(path.resolve(), text.encode())
