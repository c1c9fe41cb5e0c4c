"""The approximations that a worker's disciplines declare, as models in the real ones' scales."""

import copy
import logging
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

from coopt.discipline_worker import meter
from coopt.discipline_worker.batch import Batch
from coopt.discipline_worker.converting import in_merged_units
from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.discipline import TRACED, Discipline, built, has_hessian, layout_of
from coopt.discipline_worker.fingerprint import is_same_value
from coopt.discipline_worker.scaled_model import ScaledModel
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.model import Derivatives, Undefined
from coopt.numerics.nlp.stand_in_messages import CostsListed
from coopt.protocol.errors import DisciplineError, ProblemError
from coopt.protocol.text import listed

log = logging.getLogger("coopt")

Answer = TypeVar("Answer")


class Approximations:
    def __init__(self, disciplines: Sequence[Discipline]) -> None:
        self._seconds = {d.name: float(d.cost) for d in disciplines if d.cost}
        self._cheap: dict[str, _Approximation] = {}
        for discipline in (d for d in disciplines if d.approximation is not None):
            if has_hessian(discipline):
                log.warning(
                    "%s: its Hessian makes a better stand-in, so its approximation is not run",
                    discipline.name,
                )
            self._cheap[discipline.name] = _Approximation(discipline)

    @property
    def declaring(self) -> list[str]:
        """The disciplines that have a cost or an approximation."""
        return sorted({*self._seconds, *self._cheap})

    def listed(self) -> CostsListed:
        return CostsListed(self._seconds, tuple(self._cheap))

    def model_for(self, batch: Batch) -> "_Approximation | None":
        cheap = self._cheap.get(batch.names[0])
        return cheap and cheap.beside(batch)

    def close(self) -> None:
        for cheap in self._cheap.values():
            cheap.close()


def try_approximation(batch: Batch) -> None:
    """Run the approximation of a placed batch at its start, and raise whatever goes wrong."""
    with closing(_Approximation(batch.form.discipline)) as cheap:
        cheap.beside(batch).run_at(batch.first_inputs())


class _Approximation:
    """A `Model`, once it is `beside` a batch. Its runs are in no budget, and may fail."""

    _model: ScaledModel

    def __init__(self, real: Discipline) -> None:
        self._name = f"the approximation of {real.name}"
        self._cheap = cheap = _as_discipline(real, self._name)
        # The others follow the real one's, through `changes` too.
        self._own_parameters = {
            name: value
            for name, value in cheap.parameters.items()
            if name not in real.parameters or not is_same_value(value, real.parameters[name])
        }
        self._evaluator: FunctionEvaluator | None = None
        self._has_warned = False

    def beside(self, batch: Batch) -> "_Approximation":
        """Its differences begin anew, so that a resumed run finds the same slopes."""
        real, cheap = batch.form.discipline, copy.copy(self._cheap)
        cheap.name, cheap.journal, cheap.rename = self._name, False, real.rename
        cheap.parameters = real.parameters | self._own_parameters
        cheap._layout = copy.copy(layout_of(real))
        cheap._layout.name = self._name
        if cheap.derivatives in TRACED:
            cheap.derivatives = "finite-difference"
        self._evaluator = FunctionEvaluator(cheap, None, self._evaluator)
        self._model = batch.model.on(in_merged_units(self._evaluator, batch.forms))
        return self

    def values(self, point: Floats) -> Floats:
        return self._answer(self._model.values, point)

    def derivatives(self, point: Floats) -> Derivatives:
        return self._answer(self._model.derivatives, point)

    def hessian(self, point: Floats, weights: Floats) -> None:
        return None

    def refine_differences(self, point: Floats, confirming: bool) -> bool:
        return False

    def run_at(self, inputs: Floats) -> None:
        self._without_exit(self._model.evaluator.values, inputs)

    def close(self) -> None:
        if self._evaluator:
            self._evaluator.close()

    def _answer(self, ask: Callable[[Floats], Answer], point: Floats) -> Answer:
        token = meter.current.set(None)
        try:
            return self._without_exit(ask, point)
        except (Undefined, DisciplineError) as failure:
            if not self._has_warned:
                self._has_warned, cause = True, failure.__cause__
                why = f"{failure}: {cause}" if cause else failure
                log.warning("%s: the run goes on without it wherever it fails", why)
            raise Undefined(f"{self._name} has no answer") from None
        finally:
            meter.current.reset(token)

    def _without_exit(self, ask: Callable[[Floats], Answer], point: Floats) -> Answer:
        try:
            return ask(point)
        except SystemExit as error:
            text = f"{self._name}: its code called exit({error.code!r})"
            raise DisciplineError(text, self._name) from None


def _as_discipline(real: Discipline, name: str) -> Discipline:
    given: Any = real.approximation
    if isinstance(given, str | Path):
        from coopt.discipline_worker.programs.loading import load

        given = load(given)
    if not isinstance(given, Discipline):
        return Discipline(name, given)
    cheap = built(given)
    ours, theirs = _interface(real), _interface(cheap)
    inputs = {key for key in theirs if key.startswith("the input")}
    if differing := sorted(k for k in ours.keys() | inputs if ours.get(k) != theirs.get(k)):
        lacking = [key for key in differing if key not in theirs]
        unlike = [key for key in differing if key in theirs]
        faults = [
            f"{verb} {listed(keys)}"
            for verb, keys in (("lacks", lacking), ("differs in", unlike))
            if keys
        ]
        raise ProblemError(
            f"{real.name}: its approximation, {cheap.name}, {' and '.join(faults)}: give "
            "it the same inputs and outputs, with the same names, sizes and units"
        )
    return cheap


def _interface(discipline: Discipline) -> dict[str, object]:
    """Each input and each output with a role, by the model's name: its shape and units."""
    layout = layout_of(discipline)
    quantities = *layout.local, *layout.reads, *layout.constraints, *layout.couplings
    units = {q.name: q.units for q in quantities}
    return {
        f'the {kind} "{name}"': (shape, units.get(discipline.rename.get(name, name)))
        for kind, slots in (("input", layout.model_inputs), ("output", layout.model_outputs))
        for name, shape in slots.shapes.items()
    }
