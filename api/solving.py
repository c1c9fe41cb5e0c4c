"""`solve`, which runs a problem from Python."""

import os
import sys
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

from coopt.coordinator.result import Result
from coopt.coordinator.settings import Settings
from coopt.problem import Problem, link_limits
from coopt.progress import Progress
from coopt.protocol.errors import ProblemError
from coopt.running import WorkerPlan, run


def solve(
    problem: Problem,
    *,
    method: str = "schur",
    options: Mapping[str, Any] | None = None,
    workers: int | None = None,
    cluster: Any = None,
    start: Result | str | os.PathLike[str] | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    run_dir: str | os.PathLike[str] | None = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise the problem's objective, with its disciplines in worker processes.

    `workers` processes share the disciplines: by default one for each, up to the cores, and with 0
    they run in this process. `cluster`, a Dask `Client`, starts the workers on its cluster.

    `start` begins from the design of a result, its JSON file or a run folder. `run_dir` keeps
    checkpoints, journals and the result, and the same call goes on where the run stopped.
    `callback(row)` gets each row of the history, and stops the run by returning True. `progress`
    prints those rows to standard error.

    A wrong declaration raises `ProblemError`, and a discipline's own exception `DisciplineError`.
    Every other ending, Ctrl-C too, is the result's `status`. After a SIGTERM, the next call raises
    `SystemExit(143)`.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(f"solve takes a Problem, not {problem!r}: write Problem([...])")
    if workers is not None and not _is_count(workers):
        raise ProblemError(f"workers takes an int of 0 or more, not {workers!r}")
    if cluster is not None and workers == 0:
        raise ProblemError("workers=0 keeps the disciplines in this process: leave out cluster")
    if not (callback is None or callable(callback)):
        raise ProblemError(f"callback takes a function, not {callback!r}")
    if not (run_dir is None or isinstance(run_dir, str | os.PathLike)):
        raise ProblemError(f"run_dir takes a path, not {run_dir!r}")
    settings = Settings(
        method=method,
        options={} if options is None else options,
        tolerance=tolerance,
        max_iterations=max_iterations,
        links=link_limits(problem),
    )
    display = Progress(sys.stderr) if progress else None

    def observe(row: dict[str, Any]) -> object:
        if display:
            display.show(row)
        return callback(row) if callback else False

    plan = WorkerPlan(problem.disciplines, workers, cluster)
    return run(plan, settings, start, run_dir, observe, display)


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0
