"""Runs `coopt check` in this process."""

import io
from argparse import Namespace

from coopt import Problem
from coopt.checking import command
from coopt.discipline_worker.checks.findings import Findings


def check(*targets, **settings):
    """The exit code and the report."""
    output = io.StringIO()
    pairs = [(key, str(value)) for key, value in settings.items()]
    code = command.check(Namespace(targets=list(map(str, targets)), set=pairs), output)
    return code, output.getvalue()


def check_disciplines(*disciplines, links=()):
    output = io.StringIO()
    problem = Problem(disciplines, links=links)
    return command.report(problem, Findings("the problem"), output), output.getvalue()
