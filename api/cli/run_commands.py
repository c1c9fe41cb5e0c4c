"""`coopt solve`, `coopt coordinator` and `coopt analyse`."""

import logging
from argparse import Namespace
from typing import TextIO

from coopt.cli import NO_SOLUTION, exit_code
from coopt.cli.calling import call_of, print_summary, write_files
from coopt.cli.values import changes_of
from coopt.coordinator.cases.case import Case
from coopt.coordinator.result import RESULT, Result
from coopt.protocol.errors import DisciplineError

logger = logging.getLogger("coopt")


def run(options: Namespace, output: TextIO) -> int:
    changes = changes_of(options)
    try:
        with call_of(options, plain=True) as call:
            start = call.start(options.start)
            result = call.run(Case(options.task, changes, start, tuple(options.free)))
    except DisciplineError as error:
        write_files(error.result or Result("failed", str(error).splitlines()[0]), options, output)
        raise
    written = write_files(result, options, output)
    if options.run_dir and result.success and not (options.run_dir / RESULT).exists():
        logger.error("%s lacks this result: free some space, and run again", options.run_dir)
        written = False
    if result.history:
        print_summary(result, options, output)
    else:
        logger.error("%s: %s", result.status, result.message)
    return exit_code(result.status) if written else NO_SOLUTION
