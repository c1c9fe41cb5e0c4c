"""One call of a `Solver` or one command: its settings, over any number of cases."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from coopt.coordinator.budgets.budget import Budget, Evaluations, lift
from coopt.coordinator.cases.case import Case
from coopt.coordinator.cases.folders import STOPS, case_folder, finished_result
from coopt.coordinator.cases.names import Names
from coopt.coordinator.cases.posing import posed_merge, posing_of
from coopt.coordinator.choices.search import Search, root_of, within
from coopt.coordinator.choices.space import ChoicesFound
from coopt.coordinator.network.network_team import WorkerReplaced
from coopt.coordinator.network.reception import Absent
from coopt.coordinator.recovery import ManagedTeam, Observer, Supervisor
from coopt.coordinator.result import Result
from coopt.coordinator.results.outline import Row
from coopt.coordinator.run import Standing
from coopt.coordinator.run_folder import RunFolder
from coopt.coordinator.settings import Settings
from coopt.launch.threads import one_blas_thread
from coopt.progress import Progress
from coopt.protocol.errors import ProblemError
from coopt.running import Runner
from coopt.signals import terminate_as_interrupt
from coopt.starting import Start, start_from

Answer = TypeVar("Answer")


class Call:
    """A `plain` call has one case, which is stored in the run folder itself.

    `display` shows each row of each case, or a line for each case of a study.
    """

    def __init__(
        self,
        runner: Runner,
        settings: Settings,
        callback: Observer | None = None,
        display: Progress | None = None,
        *,
        plain: bool = False,
        max_evaluations: Evaluations = None,
        max_seconds: float | None = None,
    ) -> None:
        settings = dataclasses.replace(settings, budget=Budget(max_evaluations, max_seconds))
        self.settings, self.display = settings, display
        self.folder = runner.path
        self.stopped: Result | None = None  # the case after which no other should begin
        self._runner, self._callback, self._plain = runner, callback, plain
        self._origin: Start | None = None
        self._values: Mapping[Any, Any] | None = None  # a start by names
        self._root: RunFolder | None = None
        self._began: float | None = time.perf_counter()
        self._shown: Callable[[Row], Row] = dict
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(terminate_as_interrupt())
            if self.display:
                stack.enter_context(self.display.watching(self._runner.awaited))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *raised: object) -> None:
        self._stack.close()

    def start(self, given: object) -> Result | Mapping[Any, Any] | None:
        """A case's start, from the user's: a result, its file, a run folder, or a dict."""
        if given is None or isinstance(given, Mapping):
            self._values = given
            return given
        if isinstance(given, Result) and not self.folder:
            return given
        self._origin = start_from(given, self.folder)
        return self._origin.completed(self._runner.plan.names)

    @property
    def team(self) -> ManagedTeam:
        return self.gathered(lambda supervisor: supervisor.team)

    @property
    def names(self) -> Names:
        return self.gathered(Supervisor.names)

    def gathered(self, ask: Callable[[Supervisor], Answer]) -> Answer:
        """Have `ask` use the team between two cases, again if a worker is replaced meanwhile."""
        try:
            return self.ask(ask)
        except Absent as absence:
            self.stopped = Result("failed", str(absence))
            raise ProblemError(str(absence)) from None

    def ask(self, ask: Callable[[Supervisor], Answer]) -> Answer:
        """As `gathered`, but it raises `Absent` if a worker stays away."""
        supervisor = self._supervisor()
        while True:
            with suppress(WorkerReplaced):
                supervisor.gather(self.settings.links)
                return ask(supervisor)

    def check(self, changes: Mapping[Any, Any]) -> None:
        """Refuse wrong changes, with no run of any model."""

        def pose(supervisor: Supervisor) -> None:
            posing = posing_of(Case(changes=changes), supervisor.names)
            posed_merge(supervisor.team, posing, supervisor.links)
            supervisor.vacate()
            posing.tell(supervisor.team)

        self.gathered(pose)

    def run(self, case: Case) -> Result:
        return self._solved(case, self._plain)

    def relaxed(
        self,
        case: Case,
        *,
        iterations: int | None = None,
        shown: Callable[[Row], Row] = dict,
        stored: bool = True,
    ) -> Result:
        """One continuous solve, whatever the choices, of at most so many `iterations`.

        `shown` turns each of its rows into the one that the user sees.
        """
        settings, self._shown = self.settings, shown
        if iterations is not None:
            self.settings = dataclasses.replace(settings, max_iterations=iterations)
        try:
            return self._solved(dataclasses.replace(case, relaxed=True), False, stored)
        finally:
            self.settings, self._shown = settings, dict

    def conclude(self, status: str) -> None:
        """Have workers started apart end with this status, and not with that of the last case."""
        self._supervisor().recalled(Result(status, ""))

    def standing(self) -> Standing:
        """Have the workers stand at the last optimum, by a warm solve if they have left it."""
        if self._runner.last is None:
            raise ProblemError("this needs an optimum: call solve first")
        settings, case, result = self._runner.last
        self.settings = dataclasses.replace(settings, budget=self.settings.budget)
        if not result.success:
            raise ProblemError(f'this needs an optimum, and the last solve ended "{result.status}"')
        supervisor = self._supervisor()
        if settings.budget:  # it was for that call alone
            self.gathered(lambda supervisor: lift(supervisor.team))
        if not (supervisor.standing and supervisor.standing.result is result):
            if self.gathered(lambda supervisor: supervisor.has_choices):
                case = within(case, self.gathered(partial(root_of, case)).nearest(result), None)
            again = self._solved_as_variables(dataclasses.replace(case, start=result))
            if not (again.success and supervisor.standing):
                raise ProblemError(f"the last optimum cannot be found again: {again.message}")
            supervisor.standing = dataclasses.replace(supervisor.standing, case=case, result=result)
        return supervisor.standing

    def _solved_as_variables(self, case: Case) -> Result:
        """With the couplings as variables, since only then do the workers hold whole Jacobians."""
        settings = self.settings
        if "couplings" in settings.options:
            options = {**settings.options, "couplings": "idf"}
            self.settings = dataclasses.replace(settings, options=options)
        try:
            return self._solved(case, False, stored=False)
        finally:
            self.settings = settings

    def _solved(self, case: Case, plain: bool, stored: bool = True) -> Result:
        began, self._began = self._began or time.perf_counter(), None
        designs = case.designs
        start = designs.result() if designs else None
        settings = dataclasses.replace(self.settings, case=case, start=start)
        supervisor, folder = self._supervisor(), self._root if plain else None
        if self.folder and stored and not plain:
            try:
                path = self.ask(lambda s: case_folder(self.folder or Path(), s, settings))
            except (Absent, KeyboardInterrupt) as error:
                status = "failed" if isinstance(error, Absent) else "interrupted"
                self.stopped = Result(status, str(error) or "stopped by a signal")
                return self.stopped
            settings.budget.keep_in(path)
            if result := finished_result(path):
                settings.budget.count(result)
                supervisor.recalled(result)
                return result
            folder = RunFolder(path, None)
        try:
            with one_blas_thread():
                result = supervisor.solve(settings, folder, self._observe, began, lasting=not plain)
        except ChoicesFound:
            self._began = began
            result = Search(self, case, folder).run()
            supervisor.recalled(result)
        if result.status in STOPS or supervisor.is_abandoned:
            self.stopped = result
        return result

    def _supervisor(self) -> Supervisor:
        if self._plain and self._root is None:
            self._root = self._runner.root(self._origin or self._values)
        return self._runner.supervisor(self.settings, self._origin, self._root)

    def _observe(self, row: dict[str, Any]) -> object:
        row = self._shown(row)
        if self.display:
            self.display.show(row)
        return self._callback(row) if self._callback else False
