"""The command line's streams: results on standard output, and all else on standard error."""

import io
import logging
import os
import sys
from pathlib import Path
from typing import TextIO

from coopt.protocol.errors import ProblemError


def reserve_standard_output() -> TextIO:
    """Return it for our results. Whatever else is printed, by C or children too, is diverted."""
    sys.stdout.flush()
    reserved = open(os.dup(1), "w", encoding="utf-8", errors="backslashreplace")  # noqa: SIM115
    os.dup2(2, 1)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True, errors="backslashreplace")
    return reserved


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
