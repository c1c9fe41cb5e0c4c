"""Drives one run: consumes a method's iterations, and applies the limits."""

import functools
import json
import time
from collections.abc import Callable, Generator, Sequence

from coopt.coordinator.methods.catalogue import METHODS, method_named
from coopt.coordinator.methods.interface import Method
from coopt.coordinator.network.roster import Roster
from coopt.coordinator.result import Result
from coopt.coordinator.results.endings import CONFLICT_SHARE, describe
from coopt.coordinator.results.fields import findings, timing
from coopt.coordinator.results.outline import Row, by_name, followed, outline
from coopt.coordinator.settings import Settings
from coopt.coordinator.setup.merging import merge
from coopt.coordinator.setup.preparation import Preparation
from coopt.coordinator.setup.scale_probe import needed_rescaling
from coopt.numerics.master.interior import NoAnswer
from coopt.numerics.master.loop import Ending, Iteration
from coopt.numerics.nlp.assembler import BadReply
from coopt.numerics.nlp.qp import excess
from coopt.numerics.nlp.team import Reply
from coopt.numerics.nlp.termination import optimality
from coopt.protocol.checkpoints import State
from coopt.protocol.collector import collector_paused
from coopt.protocol.conversation import Collect, Collected
from coopt.protocol.declarations import Declaration, Numbering
from coopt.protocol.errors import DisciplineError, ProblemError

Observer = Callable[[Row, Callable[[], State]], bool | None]

MAX_ITERATIONS = 3000
# New starts where the scales hid something. Each may show one more variable of a chain.
MAX_REFITS = 12
SUCCESSES = (Ending.OPTIMAL, Ending.ACCEPTABLE, Ending.NOISY, "optimal", "acceptable")
UNSCALED = "a variable's scale is too far from its magnitude to judge the design: give it a scale"


def coordinate(
    team: Roster,
    settings: Settings,
    began: float,
    *,
    observe: Observer | None = None,
    resume: State | None = None,
) -> Result:
    """The run `began` at that `time.perf_counter`, before its workers started.

    `observe` gets each row of the history and a way to take a snapshot, and may stop the run.
    `resume` is such a snapshot. If every worker recalls its own of the same iterate, the run goes
    on as if it had never stopped. Otherwise it starts anew from that design.
    """
    run = _Run(team, settings, resume, began)
    try:
        try:
            return run.to_the_end(observe)
        except BadReply as error:
            raise DisciplineError(str(error), error.sender) from None
    except NoAnswer as error:
        return run.salvaged("failed", f"a point that the run needs cannot be evaluated: {error}")
    except KeyboardInterrupt:
        return run.salvaged("interrupted", "stopped by a signal, at the last accepted design")
    except DisciplineError as error:
        if run.last is not None:
            error.result = run.salvaged("failed", str(error).splitlines()[0])
        raise


def last_design(state: State, status: str, message: str) -> Result:
    """A result from a snapshot alone."""
    history, problem = state["history"], json.loads(state.get("problem", "{}"))
    return Result(
        status,
        message,
        history[-1]["objective"],
        state["shared"],
        iterations=history[-1]["iteration"],
        rounds=state["round"],
        bytes=state["bytes"],
        history=[by_name(row, problem) for row in history],
        problem=problem,
    )


class _Run:
    """It is also the team that the method sees, so that it can count the rounds."""

    def __init__(
        self, team: Roster, settings: Settings, resume: State | None, began: float
    ) -> None:
        self._began = self._solving_since = began
        self._team, self._settings, self._resume = team, settings, resume
        self._declarations = [d for member in team.members for d in member]
        _refuse_priorities(self._declarations, settings.method)
        merged = merge(self._declarations, settings.links, complete=True)
        self._prepared = Preparation(self, team.members, merged, settings)
        self._outline = outline(settings.method, merged, self._declarations)
        self._followed = self._prepared.entries.of(followed(self._prepared.shared))
        self._rounds: int = resume["round"] if resume else 0
        self._bytes = resume["bytes"] - team.bytes if resume else 0
        self._history: list[Row] = list(resume["history"]) if resume else []
        self.last: Iteration | None = None

    def __len__(self) -> int:
        return len(self._team)

    def ask(self, requests: Sequence[object], reply: type[Reply]) -> list[Reply]:
        self._rounds += 1
        return self._team.ask(requests, reply)

    def to_the_end(self, observe: Observer | None) -> Result:
        settings, resume = self._settings, self._resume
        earlier = last_design(resume, "", "") if resume else settings.start
        self._prepared.run(earlier, resume, self._rounds + 1)
        self._solving_since = time.perf_counter()
        self._begin_method()
        limit = MAX_ITERATIONS if settings.max_iterations is None else settings.max_iterations
        iterations = self._iterations()
        number = self._history.pop()["iteration"] if resume else 0
        try:
            while True:
                iteration = next(iterations)
                self._history.append(self._row(number, iteration))
                self.last = iteration
                if observe and observe(by_name(self._history[-1], self._outline), self._snapshot):
                    return self._collected("interrupted", "stopped by the callback")
                if number >= limit and not iteration.final:
                    return self._collected("iteration_limit", f"stopped after {number} iterations")
                number += 1
        except StopIteration as end:
            if isinstance(end.value, Ending):
                return self._ended(end.value, iteration)
            return self._collected(*end.value)

    def _begin_method(self) -> None:
        kind: type[Method] = method_named(self._settings.method)
        self._method = kind(self._prepared, kind.Options(**self._settings.options))

    def _iterations(self) -> Generator[Iteration, None, Ending | tuple[str, str]]:
        """The method's, begun again for as long as its success rests on scales that hide a gain."""
        ranked = len({priority for d in self._declarations for priority in d.priorities}) > 1
        for _ in range(MAX_REFITS):
            ending = yield from self._method.run()
            if ranked or (ending if isinstance(ending, Ending) else ending[0]) not in SUCCESSES:
                return ending
            assert self.last is not None
            if (found := needed_rescaling(self._prepared, self.last)) is None:
                return ending
            if METHODS[self._settings.method].priorities:  # it keeps the declared scales
                return "failed", UNSCALED
            self._prepared.restart(self.last, found.factors, found.size)
            self._begin_method()
        yield next(self._method.run())  # the result is in the new scales
        return "failed", UNSCALED

    def salvaged(self, status: str, message: str) -> Result:
        if self.last is None:
            resume = self._resume
            return last_design(resume, status, message) if resume else Result(status, message)
        request = Collect(None, self._history[-1]["rounds"])
        replies = self._team.salvage([request] * len(self), Collected)
        return self._result(status, message, replies)

    def _collected(self, status: str, message: str) -> Result:
        return self._result(status, message, self.ask([Collect(None)] * len(self), Collected))

    @collector_paused()
    def _ended(self, ending: Ending, last: Iteration) -> Result:
        prepared, level = self._prepared, CONFLICT_SHARE * last.merit.worst
        request = Collect(level if ending is Ending.INFEASIBLE else None)
        replies = self.ask([request] * len(self), Collected)
        outside = excess(last.links, prepared.region) > level
        rows = Numbering(prepared.links, prepared.limited)
        links = [link.name for link in prepared.links if outside[rows.of([link])].any()]
        reports = [report for reply in replies for report in reply.reports]
        return self._result(*describe(ending, last, prepared, reports, links), replies)

    def _row(self, number: int, iteration: Iteration) -> Row:
        return {
            "iteration": number,
            "phase": "restoration" if iteration.restoring else "optimisation",
            "objective": iteration.merit.objective / self._prepared.objective_scale,
            "infeasibility": iteration.errors.violation,
            "optimality": optimality(iteration.errors),
            "barrier": iteration.barrier,
            "step": iteration.length,
            "rounds": self._rounds,
            "seconds": time.perf_counter() - self._began,
            **iteration.notes,
            "shared": self._prepared.unscaled(iteration.variables)[self._followed],
        }

    def _snapshot(self) -> State:
        assert self.last is not None
        prepared = self._prepared
        return prepared.snapshot() | {
            "round": self._rounds,
            "bytes": self._bytes + self._team.bytes,
            "history": list(self._history),
            "shared": prepared.by_name(prepared.unscaled(self.last.variables)),
            "method": self._method.snapshot(),
            "problem": self._outline_text,
        }

    def _result(self, status: str, message: str, replies: Sequence[Collected | None]) -> Result:
        assert self.last is not None
        reports = [report for reply in replies if reply for report in reply.reports]
        setup, solve = self._solving_since - self._began, time.perf_counter() - self._solving_since
        return Result(
            status,
            message,
            objective=self._history[-1]["objective"],
            iterations=self._history[-1]["iteration"],
            rounds=self._rounds,
            bytes=self._bytes + self._team.bytes,
            timing=timing(self._team.members, replies, setup, solve),
            history=[by_name(row, self._outline) for row in self._history],
            **findings(self._prepared, self.last, reports, self._outline),
        )

    @functools.cached_property
    def _outline_text(self) -> str:
        """Every checkpoint holds it, and text is the quickest form to store."""
        return json.dumps(self._outline)


def _refuse_priorities(declarations: Sequence[Declaration], method: str) -> None:
    by_priority = {priority: d.name for d in declarations for priority in d.priorities}
    if len(by_priority) > 1 and not METHODS[method].priorities:
        who = ", ".join(f"{p} in {name}" for p, name in sorted(by_priority.items()))
        raise ProblemError(
            f'the objectives have different priorities ({who}), and the method "{method}" '
            'minimises one sum: give them weights instead, or use the method "multilevel"'
        )
