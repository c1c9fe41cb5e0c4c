"""`Solver.sensitivity` and `Solver.reduced_hessian`: how the last optimum changes."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from coopt.calls import Call
from coopt.coordinator.cases.case import Case, Name
from coopt.coordinator.cases.names import Names, spelt
from coopt.coordinator.result import Result
from coopt.coordinator.run import Standing
from coopt.coordinator.sensitivity.optimum import Design, Optimum, Slope
from coopt.coordinator.sensitivity.questions import Question, question_of
from coopt.coordinator.sensitivity.resolving import TOLERANCE, Resolving
from coopt.coordinator.settings import Settings
from coopt.launch.threads import one_blas_thread
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.assembler import BadReply
from coopt.protocol.cases import Edit
from coopt.protocol.errors import DisciplineError, ProblemError
from coopt.protocol.sensitivity import OpenOptimum
from coopt.protocol.text import listed

logger = logging.getLogger("coopt")

Answer = TypeVar("Answer")
Reopen = Callable[[], AbstractContextManager[Call]]

KEYS = ("objective", "shared", "local", "source")


class Sensitivity(Mapping[str, Any]):
    """Reads as a dict. Where `shared` and `local` take solves, those wait until one is read."""

    def __init__(self, objective: Any, source: str, design: Callable[[], Design]) -> None:
        self._known, self._design = {"objective": objective, "source": source}, design

    def __getitem__(self, key: str) -> Any:
        if key in KEYS and key not in self._known:
            design = self._design()
            self._known |= {"shared": design.shared, "local": design.local}
            del self._design  # which keeps the Solver alive
        return self._known[key]

    def __contains__(self, key: object) -> bool:
        return key in KEYS

    def __iter__(self) -> Iterator[str]:
        return iter(KEYS)

    def __len__(self) -> int:
        return len(KEYS)

    def __repr__(self) -> str:
        shown = (repr(self._known[key]) if key in self._known else "..." for key in KEYS)
        return "{" + ", ".join(map("{!r}: {}".format, KEYS, shown)) + "}"

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def sensitivities(
    call: Call, names: Sequence[Name], reopen: Reopen
) -> dict[Any, Mapping[str, Any]]:
    """`reopen` gives a call for the solves that are put off."""
    if not names:
        raise ProblemError('sensitivity takes one name or more, as in sensitivity("allowable")')

    def ask(standing: Standing, known: Names) -> dict[Any, Mapping[str, Any]]:
        questions = [question_of(name, known, standing.prepared.merged) for name in names]
        optimum = Optimum(standing)
        solves = _Solves(reopen, call.settings, standing.case)
        resolving = Resolving(standing.result, solves, optimum.noise)
        return {
            question.name: _Answer(question, optimum, resolving, solves).sensitivity()
            for question in questions
        }

    return _at_the_optimum(call, ask)


def reduced_hessian(call: Call) -> tuple[list[str], Floats]:
    return _at_the_optimum(call, lambda at, names: Optimum(at, hessians=True).reduced_hessian())


def _at_the_optimum(call: Call, ask: Callable[[Standing, Names], Answer]) -> Answer:
    """All of it is asked again if a worker is replaced meanwhile."""
    call.standing()
    if old := call.team.not_knowing(OpenOptimum):
        raise ProblemError(f"{listed(old)}: its worker is too old for this: upgrade its coopt")
    try:
        with one_blas_thread():
            return call.gathered(lambda supervisor: ask(call.standing(), supervisor.names()))
    except BadReply as error:
        raise DisciplineError(str(error), error.sender) from None


class _Solves:
    """Solves the optimum's case with further edits, through `call`."""

    def __init__(self, reopen: Reopen, settings: Settings, case: Case) -> None:
        self.reopen, self._case = reopen, case
        self.call: Call | None = None
        if settings.method not in ("schur", "direct"):  # the others seldom reach the tolerance
            settings = replace(settings, method="schur", options={})
        self._settings = replace(settings, max_iterations=None)

    def __call__(self, edits: tuple[Edit, ...], start: Result, tight: bool) -> Result:
        assert self.call is not None
        settings = self._settings
        if tight:
            settings = replace(settings, tolerance=min(settings.tolerance or TOLERANCE, TOLERANCE))
        self.call.settings = settings
        case = replace(self._case, edits=self._case.edits + edits, start=start)
        result = self.call.relaxed(case, stored=False)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        return result


class _Answer:
    """To one question, with a slope for each of its entries."""

    def __init__(
        self, question: Question, optimum: Optimum, resolving: Resolving, solves: _Solves
    ) -> None:
        self._question, self._resolving, self._solves = question, resolving, solves
        self._slopes, self._exact = [optimum.slope(t) for t in question.entries], optimum.exact

    def sensitivity(self) -> Sensitivity:
        objective = self._stacked([slope.objective for slope in self._slopes])
        if np.isnan(objective).any():
            logger.warning(
                "%s has no derivative, as no run beside its value has an answer. If its bounds "
                "are declared equal, declare it with room, and fix it by changes",
                spelt(self._question.name),
            )
        solving = any(map(_needs_solves, self._slopes))
        source = "hessians" if self._exact and not solving else "solves"
        found = Sensitivity(objective, source, self._solved if solving else self._design)
        if not solving:
            found["shared"]
        return found

    def _solved(self) -> Design:
        with self._solves.reopen() as call:
            self._solves.call = call
            design = self._design()
            if call.team.has_outsiders:  # whose own files hold the design at which they end
                with suppress(ProblemError):
                    call.standing()
                call.conclude(self._resolving.base.status)
        return design

    def _design(self) -> Design:
        designs = [self._of(slope) for slope in self._slopes]
        if any(design.one_sided for design in designs):
            logger.warning(
                "a limit begins or ceases to hold at this optimum, so the design's derivatives by "
                "%s are those of raising it",
                spelt(self._question.name),
            )
        base = self._resolving.base
        return Design(
            {name: self._stacked([d.shared[name] for d in designs]) for name in base.shared},
            {
                who: {name: self._stacked([d.local[who][name] for d in designs]) for name in own}
                for who, own in base.local.items()
            },
        )

    def _of(self, slope: Slope) -> Design:
        if not _needs_solves(slope):
            return slope.design or (self._unknown if math.isnan(slope.objective) else self._still)
        try:
            return self._resolving.design(slope.levers)
        except ProblemError as error:
            name = spelt(self._question.name)
            raise ProblemError(f"the design has no derivatives by {name}: {error}") from None

    @cached_property
    def _still(self) -> Design:
        return self._resolving.filled(0.0)

    @cached_property
    def _unknown(self) -> Design:
        return self._resolving.filled(np.nan)

    def _stacked(self, by_entry: Sequence[Any]) -> Any:
        """With the axes of what is varied after those of what responds."""
        stacked = np.stack(by_entry, axis=-1) * self._question.factor + 0.0
        shaped = stacked.reshape(stacked.shape[:-1] + self._question.shape)
        return shaped if shaped.ndim else float(shaped)


def _needs_solves(slope: Slope) -> bool:
    return slope.design is None and bool(slope.levers) and not math.isnan(slope.objective)
