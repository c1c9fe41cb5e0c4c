"""`coopt check`."""

from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from coopt.checking import text
from coopt.checking.survey import Kind, survey
from coopt.cli import BAD_INPUT, SUCCESS
from coopt.cli.targets import load_problem_from
from coopt.discipline_worker.checks.findings import Findings
from coopt.discipline_worker.responder import full_account
from coopt.problem import Problem
from coopt.protocol.errors import ProblemError


def check(options: Namespace, output: TextIO) -> int:
    overall = Findings("the problem")
    return report(_load(options.targets, dict(options.set), overall), overall, output)


def report(problem: Problem, overall: Findings, output: TextIO) -> int:
    """Print each part as it is done, and return the exit code. `overall` is what loading found."""

    def show(lines: Iterable[str]) -> None:
        print(*lines, "", sep="\n", file=output, flush=True)

    everything: list[Findings] = []
    for part in survey(problem, overall, whole=not overall.found):
        if isinstance(part, Kind):
            everything += [subject.findings for subject in part.subjects]
            show(text.of_kind(part))
        else:
            everything.append(part)
            show(text.of_findings(part))
    if overall.found:
        show(text.of_findings(overall))
    print(text.verdict(len(everything), [*everything, overall]), file=output)
    faulty = any(finding.fault for own in (*everything, overall) for finding in own.found)
    return BAD_INPUT if faulty else SUCCESS


def _load(targets: list[str], settings: dict[str, str], overall: Findings) -> Problem:
    """All the targets, or else all but the one that spoils them."""
    folder = Path.cwd()
    try:
        return load_problem_from(folder, targets, settings)
    except ProblemError as error:
        for k in reversed(range(len(targets) if len(targets) > 1 else 0)):
            with suppress(ProblemError):
                rest = load_problem_from(folder, targets[:k] + targets[k + 1 :], settings)
                overall.fault("load", f"{full_account(error)}\nSo {targets[k]} is left out.")
                return rest
        raise
