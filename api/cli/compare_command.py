"""`coopt compare`: solves one problem by each method in turn, and tabulates what each cost.

Each run is a `coopt solve` in a process of its own, so one that crashes or hangs loses no other.
"""

import json
import math
import subprocess
import sys
import tempfile
from argparse import Namespace
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import IO, TextIO

from coopt.cli import BAD_INPUT, INTERRUPTED, NO_SOLUTION, SUCCESS, exit_code
from coopt.cli.console import check_writable, write_file
from coopt.cli.targets import load_problem
from coopt.coordinator.methods.catalogue import METHODS
from coopt.coordinator.result import Result
from coopt.coordinator.results.wording import duration, one_line
from coopt.coordinator.settings import Settings
from coopt.protocol import platform
from coopt.protocol.errors import ProblemError

FORMAT, VERSION = "coopt-comparison", 1
# The command line, in a process that does not outlive this one.
_COOPT = (
    "from coopt.protocol.platform import die_after_hang_up; die_after_hang_up();"
    "from coopt.cli import main; raise SystemExit(main())"
)
# For a run that is broken off to report its last design, before it is ended.
_REPORTING_SECONDS = 10
# A run's reason is sought in this much of the end of what it printed.
_TAIL_BYTES = 65536
_COLUMNS = {  # the width and the form
    "objective": (15, ".8g"),
    "iterations": (10, ","),
    "rounds": (9, ","),
    "evaluations": (11, ","),
    "bytes": (13, ","),
    "seconds": (8, ".2f"),
}
_STATUS_WIDTH = len("iteration_limit")


@dataclass(frozen=True)
class Row:
    """`status` is a result's, "refused" or "time_limit". What is not known is None."""

    method: str
    status: str
    message: str
    objective: float | None = None
    iterations: int | None = None
    rounds: int | None = None
    evaluations: int | None = None  # calls of the functions, differences included
    bytes: int | None = None
    seconds: float | None = None


def compare(options: Namespace, output: TextIO) -> int:
    methods = _chosen(options)
    if isinstance(options.json, Path):
        check_writable(options.json)
    folder = Path.cwd()
    load_problem(options.targets, dict(options.set))  # a wrong target is no method's refusal
    table = sys.stderr if options.json == "-" else output
    width = max(map(len, ["method", *methods]))
    print(_line(width, "method", "status", list(_COLUMNS)), file=table, flush=True)
    rows = []
    for method in methods:
        rows.append(row := _run(method, options, folder))
        print(_line(width, method, row.status, _cells(row)), file=table, flush=True)
        if row.status == "interrupted":
            break
    if notes := [f"{r.method}: {one_line(r.message)}" for r in rows if r.status != "optimal"]:
        print("", *notes, sep="\n", file=table, flush=True)
    text = json.dumps({"format": FORMAT, "version": VERSION, "methods": list(map(asdict, rows))})
    if isinstance(options.json, Path):
        write_file(options.json, text)
    elif options.json:
        print(text, file=output)
    if rows[-1].status == "interrupted":
        return INTERRUPTED
    if all(row.status == "refused" for row in rows):
        return BAD_INPUT
    return SUCCESS if any(exit_code(row.status) == SUCCESS for row in rows) else NO_SOLUTION


def _chosen(options: Namespace) -> list[str]:
    named = [name.strip() for text in options.method for name in text.split(",")]
    for name in named or ["schur"]:
        Settings(name, tolerance=options.tolerance)
    if options.time_limit == 0:
        raise ProblemError("--time-limit 0 leaves no time to run: inf is no limit")
    return list(dict.fromkeys(named or METHODS))


def _run(method: str, options: Namespace, folder: Path) -> Row:
    with tempfile.TemporaryDirectory(prefix="coopt-") as scratch, tempfile.TemporaryFile() as log:
        file = Path(scratch) / "result.json"
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _COOPT, *_arguments(method, options, file)],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=log,
            **platform.own_group(),
        )
        stopped = _wait(process, options.time_limit)
        if file.exists():
            row = _of_result(method, Result.load(file))
        else:
            status = "refused" if process.returncode == BAD_INPUT else "failed"
            row = Row(method, status, _reason(log, process.returncode))
    if stopped == "interrupted":
        return replace(row, status=stopped, message="stopped by a signal")
    if stopped and (row.status == "interrupted" or row.iterations is None):
        return replace(row, status=stopped, message=f"stopped after {duration(options.time_limit)}")
    return row


def _arguments(method: str, options: Namespace, file: Path) -> list[str]:
    flags = [
        ("method", method),
        ("json", file),
        ("workers", options.workers),
        ("tolerance", options.tolerance),
        ("max-iterations", options.max_iterations),
        *(("set", f"{key}={value}") for key, value in options.set),
    ]
    given = [f"--{flag}={value}" for flag, value in flags if value is not None]
    return ["solve", "--quiet", *given, "--", *options.targets]


def _wait(process: "subprocess.Popen[bytes]", limit: float) -> str | None:
    """Until it has ended. Returns the status that it was stopped with, if it was."""
    try:
        process.wait(limit if math.isfinite(limit) else None)
        return None
    except (subprocess.TimeoutExpired, KeyboardInterrupt) as why:
        stopped = "interrupted" if isinstance(why, KeyboardInterrupt) else "time_limit"
    platform.break_off(process)
    try:
        process.wait(_REPORTING_SECONDS)
    except (subprocess.TimeoutExpired, KeyboardInterrupt) as why:
        platform.end_group(process, 1.0)
        return "interrupted" if isinstance(why, KeyboardInterrupt) else stopped
    return stopped


def _of_result(method: str, result: Result) -> Row:
    if not result.history:
        return Row(method, result.status, result.message)
    calls = [counts["function"] for counts in result.evaluations.values()]
    return Row(
        method,
        result.status,
        result.message,
        result.objective if math.isfinite(result.objective) else None,
        result.iterations,
        result.rounds,
        sum(calls) if calls else None,
        result.bytes,
        result.timing.get("total"),
    )


def _reason(log: IO[bytes], code: int) -> str:
    """Of a run that left no result."""
    log.seek(max(log.seek(0, 2) - _TAIL_BYTES, 0))
    text = "\n" + log.read().decode(errors="replace").strip()
    if code == BAD_INPUT and "\ncoopt: " in text:
        return text.rpartition("\ncoopt: ")[2]
    ending = f"was ended by signal {-code}" if code < 0 else f"ended with the code {code}"
    last = text.rpartition("\n")[2]
    return f"its process {ending}" + (f", after printing: {last}" if last else "")


def _cells(row: Row) -> list[str]:
    values = [(getattr(row, name), form) for name, (_, form) in _COLUMNS.items()]
    return ["-" if value is None else format(value, form) for value, form in values]


def _line(width: int, method: str, status: str, cells: list[str]) -> str:
    numbers = (cell.rjust(size) for cell, (size, _) in zip(cells, _COLUMNS.values(), strict=True))
    return " ".join([method.ljust(width + 1), status.ljust(_STATUS_WIDTH), *numbers])
