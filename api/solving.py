"""`solve` and `analyse`, which run a problem from Python."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from coopt.coordinator.result import Result
from coopt.problem import Problem
from coopt.solver import used_once


def solve(
    problem: Problem,
    *,
    method: str = "schur",
    options: Mapping[str, Any] | None = None,
    workers: int | None = None,
    cluster: Any = None,
    changes: Mapping[Any, Any] | None = None,
    start: Result | Mapping[Any, Any] | str | os.PathLike[str] | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    max_evaluations: int | Mapping[str, int] | None = None,
    max_seconds: float | None = None,
    run_dir: str | os.PathLike[str] | None = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise the problem's objective, with its disciplines in worker processes.

    `workers` processes share the disciplines: by default one for each, up to the cores, or fewer
    for light traced ones. With 0 they run in this process. `cluster`, a Dask `Client`, starts the
    workers on its cluster.

    `changes` gives parameters other values, fixes variables, and moves limits, by name. `start`
    begins from the design of a result, its JSON file or a run folder, or a dict. `run_dir` keeps
    checkpoints, journals and the result, and the same call goes on where the run stopped.
    `callback(row)` gets each row of the history, and stops the run by returning True. `progress`
    prints those rows to standard error.

    `max_evaluations` caps the calls of each discipline's function, as one number or a dict by
    discipline, over all resumes. `max_seconds` is for this call. The end of either is spent on
    making the design feasible, for the result's `best`.

    A wrong declaration raises `ProblemError`, and a discipline's own exception `DisciplineError`.
    Every other ending, Ctrl-C too, is the result's `status`. After a SIGTERM, the next call raises
    `SystemExit(143)`.
    """
    with used_once(problem, workers=workers, cluster=cluster, run_dir=run_dir) as solver:
        return solver.solve(
            changes=changes,
            start=start,
            method=method,
            options=options,
            tolerance=tolerance,
            max_iterations=max_iterations,
            max_evaluations=max_evaluations,
            max_seconds=max_seconds,
            callback=callback,
            progress=progress,
        )


def analyse(
    problem: Problem,
    *,
    changes: Mapping[Any, Any] | None = None,
    start: Result | Mapping[Any, Any] | str | os.PathLike[str] | None = None,
    free: Iterable[Any] = (),
    workers: int | None = None,
    cluster: Any = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    max_evaluations: int | Mapping[str, int] | None = None,
    max_seconds: float | None = None,
    run_dir: str | os.PathLike[str] | None = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
    progress: bool = False,
) -> Result:
    """Hold every variable at `start`, by default as declared, and make the couplings agree.

    Nothing is optimised, and limits are only reported, in `feasible` and `violations`. The
    variables that `free` names move to meet the equality constraints and links. The status is
    `analysed`, or `failed` with the reason. The other keywords are those of `solve`.
    """
    with used_once(problem, workers=workers, cluster=cluster, run_dir=run_dir) as solver:
        return solver.analyse(
            changes=changes,
            start=start,
            free=free,
            tolerance=tolerance,
            max_iterations=max_iterations,
            max_evaluations=max_evaluations,
            max_seconds=max_seconds,
            callback=callback,
            progress=progress,
        )
