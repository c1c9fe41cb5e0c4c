"""`Solver`, which keeps a problem's workers alive from one question to the next."""

import math
import os
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from copy import deepcopy
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, Self

from coopt.calls import Call
from coopt.coordinator.cases.case import Case, Name
from coopt.coordinator.result import Result
from coopt.coordinator.settings import Settings
from coopt.launch.channels import Door, check_protection
from coopt.numerics.linalg.sparse import Floats
from coopt.problem import Problem, link_limits
from coopt.progress import Progress
from coopt.protocol.addresses import Address
from coopt.protocol.errors import ProblemError
from coopt.protocol.values import is_count
from coopt.running import Runner, WorkerPlan
from coopt.sensitivities import reduced_hessian, sensitivities
from coopt.studies.casebook import common_case
from coopt.studies.multistart import run_multistart
from coopt.studies.pareto import run_pareto
from coopt.studies.study import Study
from coopt.studies.sweep import Cases, run_sweep

Start = Result | Mapping[Any, Any] | str | os.PathLike[str] | None
Callback = Callable[[dict[str, Any]], object]


class Solver:
    """Solves one problem many times, with the same workers. Use it in a `with`, or `close` it.

    With `bind` it is a coordinator too, and waits up to `wait` seconds for the workers started
    apart that it should `expect`: their disciplines' names, or their number.
    """

    def __init__(
        self,
        problem: Problem | None = None,
        *,
        workers: int | None = None,
        cluster: Any = None,
        run_dir: str | os.PathLike[str] | None = None,
        bind: str | None = None,
        expect: Iterable[str] | int = (),
        keys: str | os.PathLike[str] | None = None,
        wait: float | None = None,
    ) -> None:
        door = _door(bind, expect, keys, wait)
        if not (isinstance(problem, Problem) or (problem is None and door and door.expected)):
            raise ProblemError(f"solve takes a Problem, not {problem!r}: write Problem([...])")
        if workers is not None and not is_count(workers):
            raise ProblemError(f"workers takes an int of 0 or more, not {workers!r}")
        if workers == 0 and (cluster is not None or (door and problem)):
            other = "cluster" if cluster is not None else "bind"
            raise ProblemError(
                f"workers=0 keeps the disciplines in this process: leave out {other}"
            )
        if not (run_dir is None or isinstance(run_dir, str | os.PathLike)):
            raise ProblemError(f"run_dir takes a path, not {run_dir!r}")
        self._links = link_limits(problem) if problem else ()
        plan = (
            WorkerPlan(problem.disciplines, workers, cluster, door)
            if problem
            else WorkerPlan((), door=door)
        )
        self._runner = Runner(plan, run_dir)
        self._is_plain = False  # whether it is used once, and so has the run folder to itself
        self._finaliser = weakref.finalize(self, self._runner.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()

    def close(self) -> None:
        """End the workers, those started apart too."""
        self._finaliser()

    def solve(
        self,
        *,
        changes: Mapping[Any, Any] | None = None,
        start: Start = None,
        method: str = "schur",
        options: Mapping[str, Any] | None = None,
        tolerance: float | None = None,
        max_iterations: int | None = None,
        max_evaluations: int | Mapping[str, int] | None = None,
        max_seconds: float | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Result:
        """As `coopt.solve`."""
        with self._call(
            method=method,
            options=options,
            tolerance=tolerance,
            max_iterations=max_iterations,
            max_evaluations=max_evaluations,
            max_seconds=max_seconds,
            callback=callback,
            progress=progress,
        ) as call:
            case = Case("solve", {} if changes is None else changes, call.start(start))
            self._runner.last = None
            result = call.run(case)
            self._runner.last = call.settings, replace(case, changes=deepcopy(case.changes)), result
            return result

    def analyse(
        self,
        *,
        changes: Mapping[Any, Any] | None = None,
        start: Start = None,
        free: Iterable[Any] = (),
        tolerance: float | None = None,
        max_iterations: int | None = None,
        max_evaluations: int | Mapping[str, int] | None = None,
        max_seconds: float | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Result:
        """As `coopt.analyse`."""
        with self._call(
            tolerance=tolerance,
            max_iterations=max_iterations,
            max_evaluations=max_evaluations,
            max_seconds=max_seconds,
            callback=callback,
            progress=progress,
        ) as call:
            return call.run(common_case(call, changes, start, "analyse", free))

    def sweep(
        self,
        cases: Cases,
        *,
        task: str = "solve",
        changes: Mapping[Any, Any] | None = None,
        start: Start = None,
        free: Iterable[Any] = (),
        **settings: Any,
    ) -> Study:
        """As `coopt.sweep`."""
        with self._call(**settings) as call:
            return run_sweep(call, cases, common_case(call, changes, start, task, free))

    def pareto(
        self,
        objectives: Iterable[str],
        *,
        points: int = 11,
        changes: Mapping[Any, Any] | None = None,
        start: Start = None,
        **settings: Any,
    ) -> Study:
        """As `coopt.pareto`."""
        with self._call(**settings) as call:
            return run_pareto(call, objectives, points, common_case(call, changes, start))

    def multistart(
        self,
        *,
        starts: int = 20,
        seed: int = 0,
        changes: Mapping[Any, Any] | None = None,
        **settings: Any,
    ) -> Study:
        """As `coopt.multistart`."""
        with self._call(**settings) as call:
            return run_multistart(call, starts, seed, common_case(call, changes))

    def sensitivity(self, *names: Name) -> dict[Any, Mapping[str, Any]]:
        """The last optimum's derivatives by parameters and limits, named as in `changes`.

        Each name has those of the `objective`, and of the `shared` and `local` variables. Their
        `source` is "hessians", or "solves", which are put off until they are read.
        """
        with self._call() as call:
            return sensitivities(call, names, self._later_call)

    def reduced_hessian(self) -> tuple[list[str], Floats]:
        """The names of the free shared variables, and the last optimum's curvature in them."""
        with self._call() as call:
            return reduced_hessian(call)

    @contextmanager
    def _later_call(self) -> Iterator[Call]:
        """If this Solver is closed, with new workers, unless they were started apart."""
        with ExitStack() as stack:
            if self._finaliser.alive or self._runner.plan.door:
                yield stack.enter_context(self._call())
            else:
                runner = stack.enter_context(closing(Runner(self._runner.plan, None)))
                yield stack.enter_context(Call(runner, Settings(links=self._links)))

    @contextmanager
    def _call(
        self,
        *,
        method: str = "schur",
        options: Mapping[str, Any] | None = None,
        tolerance: float | None = None,
        max_iterations: int | None = None,
        max_evaluations: int | Mapping[str, int] | None = None,
        max_seconds: float | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Iterator[Call]:
        if not self._finaliser.alive:
            raise ProblemError("this Solver is closed: use it inside its `with`, or make another")
        if not (callback is None or callable(callback)):
            raise ProblemError(f"callback takes a function, not {callback!r}")
        options = {} if options is None else options
        settings = Settings(method, options, tolerance, max_iterations, self._links)
        display = Progress(sys.stderr) if progress else None
        with Call(
            self._runner,
            settings,
            callback,
            display,
            plain=self._is_plain,
            max_evaluations=max_evaluations,
            max_seconds=max_seconds,
        ) as call:
            yield call


def used_once(problem: Problem, **keywords: Any) -> Solver:
    """For `solve` and `analyse`, whose one case is stored in the run folder itself."""
    solver = Solver(problem, **keywords)
    solver._is_plain = True
    return solver


def _door(bind: object, expect: Any, keys: Any, wait: object) -> Door | None:
    if bind is None:
        if expect or keys is not None or wait is not None:
            raise ProblemError("expect, keys and wait are for workers started apart: give bind too")
        return None
    if not (wait is None or (isinstance(wait, Real) and float(wait) >= 0)):
        raise ProblemError(f"wait takes a number of seconds, not {wait!r}")
    if isinstance(expect, str):
        expect = [name.strip() for name in expect.split(",")]
    names = tuple(expect) if isinstance(expect, Iterable) else ()
    if not (is_count(expect) or (isinstance(expect, Iterable) and {*map(type, names)} <= {str})):
        raise ProblemError(f"expect takes the disciplines' names, or their number, not {expect!r}")
    address, folder = Address.parse(str(bind)), None if keys is None else Path(keys)
    check_protection(address, folder, insecure=False)
    expected = int(expect) if is_count(expect) else names
    return Door(address, expected, folder, math.inf if wait is None else float(wait))
