"""`coopt report`, and the file that `--report` asks for."""

import logging
from argparse import Namespace
from pathlib import Path
from typing import TextIO

from coopt.cli import SUCCESS
from coopt.cli.console import check_writable, write_file
from coopt.coordinator.result import RESULT, Result
from coopt.coordinator.run_folder import NOT_ENDED, is_run_folder, last_result
from coopt.protocol.errors import ProblemError
from coopt.report.page import page
from coopt.report.spreadsheet import history_csv

logger = logging.getLogger("coopt")

_ATTEMPTS = 3  # a run in progress may replace its files while they are read


def report(options: Namespace, output: TextIO) -> int:
    source: Path = options.source
    result = _read(source)
    default = source / "report.html" if source.is_dir() else source.with_suffix(".html")
    try:
        files = [(options.output or default, page(result, source.name, ended=_has_ended(result)))]
        files += [(options.csv, history_csv(result))] if options.csv else []
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ProblemError(f"{source} is a damaged result: {error!r}") from None
    stored = (source / RESULT if source.is_dir() else source).resolve()
    places = [file.resolve() if isinstance(file, Path) else file for file, _ in files]
    if len({stored, *places}) <= len(places):
        raise ProblemError("the result, the report and the CSV each need a file of their own")
    for file, text in files:
        if not isinstance(file, Path):
            output.write(text)
            continue
        check_writable(file)
        try:
            write_file(file, text)
        except OSError as error:
            raise ProblemError(f"cannot write {file}: {error.strerror}") from None
        logger.info("wrote %s", file)
    return SUCCESS


def write_report(result: Result, name: str, file: Path) -> bool:
    """Write the page at the end of a run. A failure is only logged, so the result is not lost."""
    try:
        write_file(file, page(result, name))
    except OSError as error:
        logger.error("cannot write %s: %s", file, error.strerror)
        return False
    return True


def _read(source: Path) -> Result:
    if source.is_dir() and not (is_run_folder(source) or (source / RESULT).exists()):
        raise ProblemError(
            f"{source} is no run folder: name the --run-dir of `coopt solve` or "
            "`coopt coordinator`, once all its workers have joined, or a result's JSON file"
        )
    for _ in range(_ATTEMPTS - 1):
        try:
            return last_result(source)
        except ProblemError:
            continue
    return last_result(source)


def _has_ended(result: Result) -> bool:
    return result.message != NOT_ENDED
