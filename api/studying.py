"""`sweep`, `pareto` and `multistart`, each a `Solver` that is used once."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from coopt.problem import Problem
from coopt.solver import Solver, Start
from coopt.studies.study import Study
from coopt.studies.sweep import Cases


def sweep(
    problem: Problem,
    cases: Cases,
    *,
    task: str = "solve",
    changes: Mapping[Any, Any] | None = None,
    start: Start = None,
    free: Iterable[Any] = (),
    workers: int | None = None,
    cluster: Any = None,
    run_dir: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Study:
    """Solve or analyse each of `cases`: a dict of lists, for their grid, or a list of changes.

    `changes` hold in every case. The first begins at `start`, and each other from its finished
    neighbours. A case that fails is a row. `settings` are the other keywords of `solve`.
    """
    with Solver(problem, workers=workers, cluster=cluster, run_dir=run_dir) as solver:
        return solver.sweep(cases, task=task, changes=changes, start=start, free=free, **settings)


def pareto(
    problem: Problem,
    objectives: Iterable[str],
    *,
    points: int = 11,
    changes: Mapping[Any, Any] | None = None,
    start: Start = None,
    workers: int | None = None,
    cluster: Any = None,
    run_dir: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Study:
    """The trade-off of two or three `objectives`, as `points` designs spread evenly over it.

    Each name is summed over its disciplines, and other objectives are left out. `settings` are the
    other keywords of `solve`.
    """
    with Solver(problem, workers=workers, cluster=cluster, run_dir=run_dir) as solver:
        return solver.pareto(objectives, points=points, changes=changes, start=start, **settings)


def multistart(
    problem: Problem,
    *,
    starts: int = 20,
    seed: int = 0,
    changes: Mapping[Any, Any] | None = None,
    workers: int | None = None,
    cluster: Any = None,
    run_dir: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Study:
    """Solve from a Latin hypercube of `starts` inside the bounds, and group the equal optima.

    `settings` are the other keywords of `solve`.
    """
    with Solver(problem, workers=workers, cluster=cluster, run_dir=run_dir) as solver:
        return solver.multistart(starts=starts, seed=seed, changes=changes, **settings)
