"""`coopt sweep`, `coopt pareto` and `coopt multistart`."""

import logging
from argparse import Namespace
from collections.abc import Callable
from typing import TextIO

from coopt.calls import Call
from coopt.cli import NO_SOLUTION, exit_code
from coopt.cli.calling import call_of, print_summary, write_files
from coopt.cli.cases_file import CasesFile
from coopt.cli.values import axes_of, changes_of, grid_of
from coopt.coordinator.cases.case import Case
from coopt.protocol.errors import ProblemError
from coopt.studies.casebook import common_case, outcome
from coopt.studies.multistart import run_multistart
from coopt.studies.pareto import run_pareto
from coopt.studies.study import STUDY, Study
from coopt.studies.sweep import run_sweep

logger = logging.getLogger("coopt")


def sweep(options: Namespace, output: TextIO) -> int:
    file, axes = options.cases and CasesFile(options.cases), axes_of(options.over)
    if options.cases and options.cases in (options.json, options.report):
        raise ProblemError(f"{options.cases} holds the cases: write the study to another file")

    def conduct(call: Call, common: Case) -> Study:
        return run_sweep(
            call, file.cases(call.names) if file else grid_of(axes, call.names), common
        )

    return _study(options, output, conduct)


def pareto(options: Namespace, output: TextIO) -> int:
    names = [name.strip() for name in options.objectives.split(",")]
    return _study(options, output, lambda call, case: run_pareto(call, names, options.points, case))


def multistart(options: Namespace, output: TextIO) -> int:
    starts, seed = options.starts, options.seed
    return _study(options, output, lambda call, case: run_multistart(call, starts, seed, case))


def _study(options: Namespace, output: TextIO, conduct: Callable[[Call, Case], Study]) -> int:
    changes = changes_of(options)
    with call_of(options, plain=False) as call:
        try:
            study = conduct(
                call, common_case(call, changes, options.start, options.task, options.free)
            )
        except ProblemError as error:
            if not call.stopped:
                raise
            logger.error("%s", error)  # a worker never came, which is no fault of the input
            return NO_SOLUTION
    written = write_files(study, options, output)
    if options.run_dir and not (options.run_dir / STUDY).exists():
        logger.error("%s lacks this study: free some space, and run again", options.run_dir)
        written = False
    print_summary(study, options, output)
    return exit_code(outcome(study)) if written else NO_SOLUTION
