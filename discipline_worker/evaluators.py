"""A worker's evaluators, with what they keep from one set-up and one run to the next."""

from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.discipline import TRACED, Discipline
from coopt.discipline_worker.evaluator import Evaluator
from coopt.discipline_worker.standard_form import StandardForm
from coopt.protocol.conversation import Prepare

if TYPE_CHECKING:
    from coopt.discipline_worker.tracing.catalogue import Catalogue


class Evaluators:
    """Within a run they are kept whole, over faults. Another run keeps only answers and traces."""

    def __init__(self, folder: Callable[[str], Path | None]) -> None:
        self._folder = folder
        self.warm = False  # whether a run's differences go on from what the last one found
        self.design: str | None = None  # the id of this run's result, once that is kept
        self.last_design: str | None = None
        self._functions: dict[str, FunctionEvaluator] = {}
        self._current: set[str] = set()  # those that are of this run
        self._catalogue: Catalogue | None = None
        self._traced: list[Evaluator] = []  # of the last set-up
        self._batch: bool | None = None  # its option
        self._runs = 0

    def begin_run(self) -> None:
        self.last_design, self.design = self.design, None
        self._current.clear()
        self._runs += 1

    def repose(self, disciplines: Sequence[Discipline]) -> bool:
        """Give the last set-up's evaluators other parameters. False if it must be done anew."""
        if self._functions or self._catalogue is None or any(d._limits for d in disciplines):
            return False
        from coopt.discipline_worker.tracing.evaluators import reposed

        self._catalogue.runs = self._runs
        by_name = {discipline.name: discipline for discipline in disciplines}
        return all(reposed(e, by_name, self._batch, self._catalogue) for e in self._traced)

    def of(self, forms: Sequence[StandardForm], request: Prepare) -> list[Evaluator]:
        """Between them they hold each discipline once."""
        found: list[Evaluator] = []
        alike: dict[Hashable, list[Discipline]] = {}
        first: dict[Hashable, StandardForm] = {}
        for form in forms:
            if form.discipline._evaluator:
                found.append(form.discipline._evaluator)
            elif form.discipline.derivatives in TRACED:
                key = form.discipline.name if request.alone else form.structure()
                alike.setdefault(key, []).append(form.discipline)
                form.share_with(first.setdefault(key, form))
            else:
                found.append(self._function(form.discipline))
        if alike:
            from coopt.discipline_worker.tracing.catalogue import Catalogue
            from coopt.discipline_worker.tracing.evaluators import family_evaluators

            catalogue = self._catalogue = self._catalogue or Catalogue()
            catalogue.recount(self._runs)
            batch = self._batch = False if request.alone else request.options.get("batch")
            self._traced = family_evaluators(alike.values(), batch, catalogue)
        return found + self._traced

    def beside(self, changed: Sequence[Discipline], like: Evaluator) -> list[Evaluator]:
        """For copies of some disciplines of `like`, with other parameters. None of them is kept."""
        if isinstance(like, FunctionEvaluator):
            return [like.twin(discipline) for discipline in changed]
        from coopt.discipline_worker.tracing.evaluators import traced_evaluators

        return traced_evaluators(changed, like.batched, self._catalogue)

    def close(self) -> None:
        for evaluator in self._functions.values():
            evaluator.close()

    def _function(self, discipline: Discipline) -> FunctionEvaluator:
        name = discipline.name
        if name not in self._current:
            self._current.add(name)
            earlier = self._functions.get(name)
            self._functions[name] = FunctionEvaluator(discipline, self._folder(name), earlier)
            if earlier and self.warm:
                self._functions[name].inherit(earlier)
        return self._functions[name]
