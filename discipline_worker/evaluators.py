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
        self._functions: dict[str, FunctionEvaluator] = {}
        self._current: set[str] = set()  # those that are of this run
        self._catalogue: Catalogue | None = None

    def begin_run(self) -> None:
        self._current.clear()

    def of(self, forms: Sequence[StandardForm], request: Prepare) -> list[Evaluator]:
        """Between them they hold each discipline once."""
        found: list[Evaluator] = []
        alike: dict[Hashable, list[Discipline]] = {}
        for form in forms:
            if form.discipline.derivatives in TRACED:
                key = form.discipline.name if request.alone else form.structure()
                alike.setdefault(key, []).append(form.discipline)
            else:
                found.append(self._function(form.discipline))
        if alike:
            from coopt.discipline_worker.tracing.catalogue import Catalogue
            from coopt.discipline_worker.tracing.evaluators import traced_evaluators

            catalogue = self._catalogue = self._catalogue or Catalogue()
            catalogue.recount()
            batch = False if request.alone else request.options.get("batch")
            for group in alike.values():
                found += traced_evaluators(group, batch, catalogue)
        return found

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
