"""`coopt solve` and `coopt coordinator`."""

import contextlib
import functools
import logging
import sys
from argparse import Namespace
from pathlib import Path
from typing import TextIO

from coopt.calls import Call
from coopt.cli import NO_SOLUTION, exit_code
from coopt.cli.console import check_writable, write_file
from coopt.cli.targets import load_problem_from
from coopt.coordinator.cases.case import Case
from coopt.coordinator.result import RESULT, Result
from coopt.coordinator.settings import Settings
from coopt.launch.channels import Door, check_protection
from coopt.launch.prefork import fork_spares
from coopt.problem import link_limits
from coopt.progress import Progress
from coopt.protocol import limits
from coopt.protocol.addresses import Address
from coopt.protocol.errors import DisciplineError, ProblemError
from coopt.protocol.platform import cores
from coopt.running import Runner, WorkerPlan

logger = logging.getLogger("coopt")


def solve(options: Namespace, output: TextIO) -> int:
    return _run(options, output, options.workers, None)


def coordinator(options: Namespace, output: TextIO) -> int:
    address = Address.parse(options.bind)
    check_protection(address, options.keys, options.insecure)
    door = Door(address, _expected(options.expect), options.keys, options.wait)
    if not (door.expected or options.targets):
        raise ProblemError("the run would have no discipline: --expect some, or give a target")
    return _run(options, output, None, door)


def _expected(text: str) -> tuple[str, ...] | int:
    if not text.strip().isdecimal():
        return tuple(name.strip() for name in text.split(",") if name.strip())
    if int(text) > limits.DISCIPLINES:
        raise ProblemError(f"--expect {text} is over the limit, {limits.DISCIPLINES:,} disciplines")
    return int(text)


def _run(options: Namespace, output: TextIO, workers: int | None, door: Door | None) -> int:
    if isinstance(options.json, Path):
        check_writable(options.json)
    if options.report:
        check_writable(options.report)
        if options.report == options.json:
            raise ProblemError("--json and --report each need a file of their own")
    if options.set and not options.targets:
        raise ProblemError(f'no target takes the setting "{options.set[0][0]}": none is given')
    spares = fork_spares((cores() if workers is None else workers) if options.targets else 0)
    remake = functools.partial(load_problem_from, Path.cwd(), options.targets, dict(options.set))
    problem = remake() if options.targets else None
    settings = Settings(
        method=options.method,
        options=dict(options.option),
        tolerance=options.tolerance,
        max_iterations=options.max_iterations,
        links=link_limits(problem) if problem else (),
    )
    disciplines = problem.disciplines if problem else ()
    plan = WorkerPlan(disciplines, workers, door=door, remake=remake, spares=spares)
    progress = None if options.quiet else Progress(sys.stderr)

    try:
        with (
            contextlib.closing(Runner(plan, options.run_dir)) as runner,
            Call(runner, settings, None, progress, plain=True) as call,
        ):
            result = call.run(Case(start=call.start(options.start)))
    except DisciplineError as error:
        failed = error.result or Result("failed", str(error).splitlines()[0])
        _write_json(failed, options.json, output)
        _write_report(failed, options)
        raise
    written = _write_json(result, options.json, output) & _write_report(result, options)
    if options.run_dir and result.success and not (options.run_dir / RESULT).exists():
        logger.error("%s lacks this result: free some space, and run again", options.run_dir)
        written = False
    if not result.history:
        logger.error("%s: %s", result.status, result.message)
    elif options.json != "-":
        print(result.summary(), file=output)
    elif not (options.quiet and result.success):
        with contextlib.suppress(OSError):  # the result is out, and only the log is full
            print(result.summary(), file=sys.stderr)
    return exit_code(result.status) if written else NO_SOLUTION


def _write_report(result: Result, options: Namespace) -> bool:
    if not options.report:
        return True
    from coopt.report.command import write_report

    return write_report(result, " ".join(options.targets) or options.report.stem, options.report)


def _write_json(result: Result, file: Path | str | None, output: TextIO) -> bool:
    """Return False if it went to standard output for want of a better place."""
    if isinstance(file, Path):
        try:
            write_file(file, result.to_json())
            return True
        except OSError as error:
            logger.error("cannot write %s (%s), so the result follows here", file, error.strerror)
    if file is not None:
        print(result.to_json(), file=output)
    return not isinstance(file, Path)
