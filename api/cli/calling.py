"""What the commands that solve have in common: their workers, their settings and their files."""

import contextlib
import functools
import logging
import math
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from coopt.calls import Call
from coopt.cli.console import check_writable, write_file
from coopt.cli.targets import load_problem_from
from coopt.cli.values import budget_of
from coopt.coordinator.result import Result
from coopt.coordinator.settings import Settings
from coopt.launch.channels import Door, check_protection
from coopt.launch.prefork import fork_spares
from coopt.problem import link_limits
from coopt.progress import Progress
from coopt.protocol import limits
from coopt.protocol.addresses import Address
from coopt.protocol.errors import ProblemError
from coopt.protocol.platform import cores
from coopt.running import Runner, WorkerPlan
from coopt.studies.study import Study

logger = logging.getLogger("coopt")


@contextlib.contextmanager
def call_of(options: Namespace, *, plain: bool) -> Iterator[Call]:
    door, workers, budget = _door(options), options.workers, budget_of(options.max_evaluations)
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
    with (
        contextlib.closing(Runner(plan, options.run_dir)) as runner,
        Call(
            runner,
            settings,
            display=None if options.quiet else Progress(sys.stderr),
            plain=plain,
            max_evaluations=budget,
            max_seconds=options.max_seconds,
        ) as call,
    ):
        yield call


def write_files(outcome: Result | Study, options: Namespace, output: TextIO) -> bool:
    """Those of `--json` and `--report`. False if either could not be written."""
    return _write_json(outcome, options.json, output) & _write_report(outcome, options)


def print_summary(outcome: Result | Study, options: Namespace, output: TextIO) -> None:
    if options.json != "-":
        print(outcome.summary(), file=output)
    elif not (options.quiet and outcome.success):
        with contextlib.suppress(OSError):  # the result is out, and only the log is full
            print(outcome.summary(), file=sys.stderr)


def _door(options: Namespace) -> Door | None:
    if options.bind is None:
        given = options.expect is not None or options.keys or options.insecure
        if given or options.wait < math.inf:
            raise ProblemError(
                "--expect, --keys, --insecure and --wait are for workers started apart: give "
                "--bind too"
            )
        if not options.targets:
            raise ProblemError("give a TARGET, or --bind and --expect for workers started apart")
        return None
    if options.expect is None:
        raise ProblemError("--bind needs --expect: the disciplines that join, or how many")
    if options.workers == 0:
        raise ProblemError("--workers 0 keeps the disciplines in this process: leave out --bind")
    address = Address.parse(options.bind)
    check_protection(address, options.keys, options.insecure)
    door = Door(address, _expected(options.expect), options.keys, options.wait)
    if not (door.expected or options.targets):
        raise ProblemError("the run would have no discipline: --expect some, or give a target")
    return door


def _expected(text: str) -> tuple[str, ...] | int:
    if not text.strip().isdecimal():
        return tuple(name.strip() for name in text.split(",") if name.strip())
    if int(text) > limits.DISCIPLINES:
        raise ProblemError(f"--expect {text} is over the limit, {limits.DISCIPLINES:,} disciplines")
    return int(text)


def _write_report(outcome: Result | Study, options: Namespace) -> bool:
    if not options.report:
        return True
    from coopt.report.command import write_report

    return write_report(outcome, " ".join(options.targets) or options.report.stem, options.report)


def _write_json(outcome: Result | Study, file: Path | str | None, output: TextIO) -> bool:
    """Return False if it went to standard output for want of a better place."""
    if isinstance(file, Path):
        try:
            write_file(file, outcome.to_json())
            return True
        except OSError as error:
            logger.error("cannot write %s (%s), so the result follows here", file, error.strerror)
    if file is not None:
        print(outcome.to_json(), file=output)
    return not isinstance(file, Path)
