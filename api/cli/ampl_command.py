"""`coopt STUB -AMPL [KEY=VALUE]...`, the convention by which AMPL, Pyomo and JuMP run a solver."""

import contextlib
import logging
import os
from argparse import Namespace
from importlib import import_module
from pathlib import Path
from typing import TextIO

from coopt.calls import Call
from coopt.cli import BAD_INPUT, SUCCESS, version
from coopt.cli.ampl_options import VARIABLE, AmplOptions, ampl_options
from coopt.coordinator.cases.case import Case
from coopt.coordinator.result import Result
from coopt.coordinator.settings import Settings
from coopt.launch.prefork import Spare, fork_spares
from coopt.progress import Progress
from coopt.protocol.errors import DisciplineError, ProblemError
from coopt.protocol.platform import cores
from coopt.running import Runner, WorkerPlan
from coopt.whole import sol_file
from coopt.whole.answer import Answer, answer_of, warm_start
from coopt.whole.nl_file import contents, load_nl
from coopt.whole.nl_header import Unsupported, read_header
from coopt.whole.splitting import blocks_of, problem_of

logger = logging.getLogger("coopt")

# A smaller file is solved before workers would repay their start.
BYTES_FOR_WORKERS = 2_000_000


def solve(arguments: Namespace, output: TextIO) -> int:
    """The exit code is 0 whatever the outcome for a sound file, or AMPL would not read the .sol."""
    stub = Path(arguments.stub)
    if stub.suffix == ".nl" and not Path(f"{stub}.nl").exists():
        stub = stub.with_suffix("")
    source, header = Path(f"{stub}.nl"), None
    data = contents(source)

    def conclude(text: str, code: int, answer: Answer | None = None, sense: float = 1) -> None:
        message = f"coopt {version()}: {text}"
        sol_file.write_sol(Path(f"{stub}.sol"), header, message, code, answer, sense)
        print(message, file=output)

    with contextlib.ExitStack() as stack:
        try:
            header = read_header(data, source.name)
            options = ampl_options(os.environ.get(VARIABLE, ""), arguments.pairs)
            workers = options.workers
            if workers is None:
                workers = cores() if len(data) >= BYTES_FOR_WORKERS and cores() > 1 else 0
            spares = fork_spares(workers, _load_batches if len(data) >= BYTES_FOR_WORKERS else None)
            stack.callback(_dismiss, spares)
            model = load_nl(source, data)
            if fault := model.contradiction():
                conclude(f"infeasible: {fault}", sol_file.INFEASIBLE)
                return SUCCESS
            blocks = blocks_of(model)
            problem = problem_of(model, blocks)
            if len(blocks) == 1 and options.workers is None:
                workers = 0
            plan = WorkerPlan(problem.disciplines, workers, spares=spares)
            start = warm_start(model, blocks) if options.warm_start else None
            result = _solved(plan, options, start, output)
        except ProblemError as error:
            conclude(str(error), sol_file.REFUSED)
            return SUCCESS if isinstance(error, Unsupported) else BAD_INPUT
    text, answer = f"{result.status}: {result.message}", None
    with contextlib.suppress(ProblemError):  # it ended before it had a design
        answer = answer_of(model, blocks, result, model.sense)
        text += f"\nobjective {model.sense * result.objective:.12g}, {result.iterations} iterations"
    text = "\n".join([text, *(f"warning: {warning}" for warning in result.warnings or ())])
    conclude(text, sol_file.code_of(result), answer, model.sense)
    return SUCCESS


def _solved(plan: WorkerPlan, options: AmplOptions, start: Result | None, output: TextIO) -> Result:
    settings = Settings(tolerance=options.tolerance, max_iterations=options.max_iterations)
    display = Progress(output) if options.shows_progress else None
    try:
        with (
            contextlib.closing(Runner(plan, None)) as runner,
            Call(runner, settings, None, display, plain=True, max_seconds=options.seconds) as call,
        ):
            return call.run(Case(start=call.start(start)))
    except DisciplineError as error:
        return error.result or Result("failed", str(error))


def _load_batches() -> None:
    """What a worker would load only once it had its blocks."""
    for module in ("checkpointing", "tracing.evaluators", "tracing.casadi_trace", "tracing.tapes"):
        import_module(f"coopt.discipline_worker.{module}")
    import_module("coopt.numerics.compiler.library")


def _dismiss(spares: list[Spare]) -> None:
    while spares:
        spares.pop().dismiss()
