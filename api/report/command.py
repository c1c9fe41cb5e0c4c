"""`coopt report`, and the file that `--report` asks for."""

import json
import logging
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from coopt.cli import SUCCESS
from coopt.cli.console import check_writable, write_file
from coopt.coordinator.result import RESULT, Result
from coopt.coordinator.run_folder import NOT_ENDED, is_run_folder, last_result
from coopt.protocol import formats
from coopt.protocol.errors import ProblemError
from coopt.report.baseline import check_comparable
from coopt.report.page import page
from coopt.report.spreadsheet import history_csv, table_csv
from coopt.report.study_page import study_page
from coopt.studies.study import STUDY, Study

logger = logging.getLogger("coopt")

_ATTEMPTS = 3  # a run in progress may replace its files while they are read


def report(options: Namespace, output: TextIO) -> int:
    source: Path = options.source
    outcome = Study.load(source) if _holds_study(source) else _read(source)
    baseline = _baseline(options.baseline, outcome) if options.baseline else None
    default = source / "report.html" if source.is_dir() else source.with_suffix(".html")
    try:
        files = [(options.output or default, _page(outcome, source.name, baseline))]
        files += [(options.csv, _csv(outcome))] if options.csv else []
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        what = "study" if isinstance(outcome, Study) else "result"
        other = f", or {options.baseline} is" if baseline else ""
        raise ProblemError(f"{source} is a damaged {what}{other}: {error!r}") from None
    stored = {file for path in (source, options.baseline) if path for file in _stored(path)}
    places = [file.resolve() if isinstance(file, Path) else file for file, _ in files]
    if len({*stored, *places}) < len(stored) + len(places):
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


def write_report(outcome: Result | Study, name: str, file: Path) -> bool:
    """Write the page at the end of a run. A failure is only logged, so the result is not lost."""
    try:
        write_file(file, _page(outcome, name, None))
    except OSError as error:
        logger.error("cannot write %s: %s", file, error.strerror)
        return False
    return True


def _page(outcome: Result | Study, name: str, baseline: Result | None) -> str:
    if isinstance(outcome, Study):
        return study_page(outcome, name, baseline)
    return page(outcome, name, ended=outcome.message != NOT_ENDED, baseline=baseline)


def _csv(outcome: Result | Study) -> str:
    return table_csv(outcome.table()) if isinstance(outcome, Study) else history_csv(outcome)


def _stored(path: Path) -> list[Path]:
    return [file.resolve() for file in ([path / RESULT, path / STUDY] if path.is_dir() else [path])]


def _holds_study(source: Path) -> bool:
    """A folder that holds a result too stands for the later of the two."""
    with suppress(OSError, ValueError, RecursionError):
        if source.is_dir():
            written = {file.name: file.stat().st_mtime for file in _stored(source) if file.exists()}
            return written.get(STUDY, -1) >= written.get(RESULT, 0)
        return formats.STUDY.holds(json.loads(source.read_bytes()))
    return False


def _baseline(path: Path, outcome: Result | Study) -> Result:
    if _holds_study(path):
        raise ProblemError(f"--baseline takes one design, and {path} is a study: name a result")
    baseline = _read(path)
    try:
        results = outcome.results if isinstance(outcome, Study) else [outcome]
        check_comparable(baseline, results, str(path))
    except (AttributeError, KeyError, TypeError) as error:
        raise ProblemError(f"{path} or the other result is damaged: {error!r}") from None
    return baseline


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
