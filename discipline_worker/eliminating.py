"""The worker's half of a solve whose couplings are eliminated: it runs disciplines where it is
told, and disguises what it has not offered."""

import logging
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from coopt.discipline_worker.declaring import refuse_forgotten_couplings
from coopt.discipline_worker.derivatives.box import Box
from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.discipline import TRACED, Discipline, prefers_products
from coopt.discipline_worker.evaluator import Evaluator, FailedEvaluation
from coopt.discipline_worker.evaluators import Evaluators
from coopt.discipline_worker.held import HeldDiscipline
from coopt.discipline_worker.offering import Offers
from coopt.discipline_worker.reporting import objective_terms
from coopt.discipline_worker.standard_form import StandardForm
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol import elimination as e
from coopt.protocol.binding import Binding, Kind, binding
from coopt.protocol.breaches import breaches, magnitude
from coopt.protocol.budgets import BudgetSpent
from coopt.protocol.conversation import Earlier, LocalResult, Prepare, Report
from coopt.protocol.declarations import Numbering, Quantity, joined
from coopt.protocol.values import Named
from coopt.protocol.verdicts import Violation

log = logging.getLogger("coopt")

NOTHING = np.zeros(0)


class Elimination:
    def __init__(
        self,
        disciplines: Sequence[Discipline],
        problem: Prepare,
        earlier: Mapping[str, Earlier],
        offers: Offers,
    ) -> None:
        self._problem, self._offers = problem, offers
        shared, links = ({q.name: q for q in part} for part in (problem.shared, problem.links))
        forms = (StandardForm(d, shared, links, problem.conversions) for d in disciplines)
        self._served = {
            form.discipline.name: _Served(form, earlier.get(form.discipline.name), offers)
            for form in forms
        }
        self.is_equipped = False
        self.local: dict[str, Named] = {}  # of the design at which it stands

    def disclosed(self) -> e.Disclosed:
        return e.Disclosed(tuple(served.disclosure() for served in self._served.values()))

    def equip(self, source: Evaluators) -> list[Evaluator]:
        evaluators = source.of([served.form for served in self._served.values()], self._problem)
        for evaluator in evaluators:
            self._served[evaluator.disciplines[0].name].evaluator = evaluator
        self.is_equipped = True
        return evaluators

    def run(self, request: e.RunPoints) -> e.PointsRun:
        names = set(self._problem.shared_names)
        return e.PointsRun(
            {
                name: tuple(self._served[name].answers(points, request.differences, names))
                for name, points in request.points.items()
            }
        )

    def multiply(self, request: e.Multiply) -> e.Multiplied:
        products = {}
        for name, weights in request.weights.items():
            served = self._served[name]
            try:
                products[name] = tuple(served.products(request.points[name], weights))
            except FailedEvaluation as failure:
                return e.Multiplied({}, served.account(failure))
        return e.Multiplied(products, "")

    def stand_at(self, request: e.StandAt) -> e.Stood:
        found: list[Violation] = []
        for name, stance in request.stances.items():
            served = self._served[name]
            served.stand_at(stance)
            self.local[name] = served.result.local
            if request.level is not None:
                found += served.violations(request.level)
        return e.Stood(self._offers.violations(found))

    def reports(self) -> list[Report]:
        results = (self._served[name].result for name in self.local)
        return [Report(own.discipline, {}, {}, 0.0, None, (), None, own) for own in results]


class _Served:
    """One discipline. A point's local entries and its constraints' values cross in `_units`."""

    evaluator: Evaluator
    result: LocalResult

    def __init__(self, form: StandardForm, earlier: Earlier | None, offers: Offers) -> None:
        self.form, self._offers = form, offers
        self._held = HeldDiscipline(form, earlier, (), False)
        self._name, layout = form.discipline.name, form.layout
        declared, local = layout.declared.local, slice(form.local_size)
        self._declared = (  # or wider, if a change has made them so
            np.fmin(joined(declared, "lower"), form.lower[local]),
            np.fmax(joined(declared, "upper"), form.upper[local]),
        )
        self._local_units = self._units(layout.local, list(map(_size, declared)))
        self._row_units = self._units(layout.constraints, list(map(_limit, layout.constraints)))
        self._weight = form.weight.copy()
        self._weight[: len(form.limited)] /= self._row_units[form.limited]

    def disclosure(self) -> e.Disclosure:
        layout, discipline, units = self.form.layout, self.form.discipline, self._local_units
        return e.Disclosure(
            self._name,
            self._disguised(layout.local, units),
            self._held.local / units,
            self._declared[0] / units,
            self._declared[1] / units,
            self._disguised(layout.constraints, self._row_units),
            _derivatives(discipline),
            None if discipline.step is None else float(discipline.step),
        )

    def answers(
        self, points: Sequence[Floats], differences: bool, shared_names: set[str]
    ) -> Iterator[e.Answer]:
        evaluator, held, every = self.evaluator, self._held, list(map(self._inputs, points))
        plain = evaluator if isinstance(evaluator, FunctionEvaluator) else None
        probed: Sequence[Floats | None] = [None] * len(points)
        with ExitStack() as stack:
            if plain and differences:  # which may move a variable that a change has fixed
                stack.enter_context(plain.widened(self._room()))
                probed = plain.probe(every)
            for point, inputs, known in zip(points, every, probed, strict=True):
                try:
                    outputs = evaluator.values(inputs[:, None])[:, 0] if known is None else known
                except FailedEvaluation as failure:
                    yield e.Answer(self.account(failure), NOTHING, NOTHING, NOTHING)
                    continue
                if held.outputs is None:
                    (names,) = evaluator.report(inputs[:, None])
                    refuse_forgotten_couplings(self.form.discipline, names, shared_names)
                seen = plain.as_seen(inputs[:, None])[:, 0] if plain else None
                held.record(inputs, outputs, seen)
                rounding = self._values(held.noise(), np.abs(self._weight))
                yield e.Answer(
                    "",
                    self._as_seen(point, inputs, seen),
                    self._values(outputs, self._weight),
                    rounding if rounding.any() else NOTHING,
                )

    def products(self, point: Floats, weights: Sequence[Floats]) -> Iterator[Floats]:
        form, evaluator, inputs = self.form, self.evaluator, self._inputs(point)
        units = 1 / self._held.own_units.factor[:, 0]
        units[: form.local_size] *= self._local_units
        for each in weights:
            terms = self._weight * each[form.target]
            by_output = np.asarray(np.bincount(form.source, terms, form.layout.outputs.size), float)
            if isinstance(evaluator, FunctionEvaluator) and prefers_products(form.discipline):
                gradient = evaluator.product(inputs, by_output)
            else:
                jacobian = evaluator.jacobian(inputs[:, None])
                gradient = jacobian.transposed_times(by_output[:, None])[:, 0]
            if not np.isfinite(gradient[form.free[form.free < len(gradient)]]).all():
                raise FailedEvaluation(self._name, "its vjp is not finite")
            yield gradient * units

    def stand_at(self, stance: e.Stance) -> None:
        layout, inputs = self.form.layout, self._inputs(stance.point)
        outputs: dict[str, Any] = {}
        with suppress(FailedEvaluation, BudgetSpent):
            (outputs,) = self.evaluator.report(inputs[:, None])
        named, (bounds, limits) = layout.local + layout.constraints, self._split(stance.binding)
        self.result = LocalResult(
            self._name,
            _by_name(layout.local, inputs),
            outputs,
            _by_name(named, np.concatenate(self._split(stance.prices))),
            {q.name: q.units for q in layout.local if q.units},
            objective_terms(layout),
            (
                *_binding(
                    "constraint", layout.constraints, limits, list(map(_limit, layout.constraints))
                ),
                *_binding("bound", layout.local, bounds, list(map(_size, layout.local))),
            ),
        )

    def violations(self, level: float) -> Iterator[Violation]:
        outputs, noise = self.result.outputs, self._held.noise()
        for q in self.form.layout.constraints if outputs else ():
            allowed = noise[self.form.layout.outputs.slices[q.name]]
            yield from breaches(self._name, q, np.ravel(outputs[q.name]), allowed, level)

    def _inputs(self, point: Floats) -> Floats:
        """A variable on a bound arrives exactly there, whatever its unit."""
        count, form = self.form.local_size, self.form
        local = np.clip(point[:count] * self._local_units, *self._declared)
        for side in (form.lower[:count], form.upper[:count]):
            local = np.where(point[:count] == side / self._local_units, side, local)
        return np.concatenate([local, self._held.point(point[count:])[count:]])

    def _room(self) -> Box:
        box, count = Box.declared(self.form.layout), self.form.local_size
        lower, upper = box.lower.copy(), box.upper.copy()
        lower[:count], upper[:count] = self._declared
        return replace(box, lower=lower, upper=upper)

    def _as_seen(self, point: Floats, inputs: Floats, seen: Floats | None) -> Floats:
        if seen is None or np.array_equal(seen, inputs):
            return NOTHING
        shift = (seen - inputs) * self._held.own_units.factor[:, 0]
        shift[: self.form.local_size] /= self._local_units
        return np.asarray(point + shift)

    def _values(self, outputs: Floats, weight: Floats) -> Floats:
        form = self.form
        return np.asarray(np.bincount(form.target, weight * outputs[form.source], form.size), float)

    def _split(self, prices: Floats) -> tuple[Floats, Floats]:
        """By every local entry, and by every entry of a constraint, in the user's units."""
        count, limits = self.form.local_size, np.zeros(len(self._row_units))
        limits[self.form.limited] = prices[count:]
        return prices[:count] / self._local_units, limits / self._row_units

    def account(self, failure: FailedEvaluation) -> str:
        if not self._offers.apart:
            return str(failure)
        log.info("%s", failure)
        return f"{failure.discipline}: {failure.cause}"

    def _units(self, named: Sequence[Quantity], sizes: Sequence[Floats]) -> Floats:
        """1 for what is offered. Else its size, times 0.5 to 1 so that a size of 1 hides too."""
        units = [
            np.ones(q.size)
            if self._offers(self._name, q.name)
            else size * 0.5 ** (zlib.crc32(f"{self._name}:{q.name}".encode()) / 2**32)
            for q, size in zip(named, sizes, strict=True)
        ]
        return np.concatenate([NOTHING, *units])

    def _disguised(self, named: Sequence[Quantity], units: Floats) -> tuple[Quantity, ...]:
        entries, found = Numbering(named, None), []
        for q in named:
            unit = units[entries.of([q])]
            start, scale = (None if own is None else own / unit for own in (q.start, q.scale))
            name = q.name if self._offers(self._name, q.name) else ""
            found.append(
                Quantity(name, (q.size,), q.lower / unit, q.upper / unit, start, scale, None)
            )
        return tuple(found)


def _derivatives(discipline: Discipline) -> e.Derivatives:
    if prefers_products(discipline):
        return "either" if discipline.jacobian else "vjp"
    if discipline.jacobian or discipline.derivatives in TRACED:
        return "jacobian"
    return "complex-step" if discipline.derivatives == "complex-step" else "differences"


def _size(variable: Quantity) -> Floats:
    """The first of these that is known and not zero."""
    size = np.ones(variable.size)
    guides = (
        (variable.upper - variable.lower) / 4,
        *(joined([variable], k) for k in ("start", "scale")),
    )
    for guide in guides:
        size = np.where(np.isfinite(guide) & (guide != 0), np.abs(guide), size)
    return size


def _limit(constraint: Quantity) -> Floats:
    sides = np.nan_to_num([constraint.lower, constraint.upper], posinf=0.0, neginf=0.0)
    return magnitude(constraint, np.abs(sides).max(axis=0))


def _by_name(named: Sequence[Quantity], flat: Floats) -> Named:
    ends = np.cumsum([q.size for q in named])
    return {q.name: q.shaped(flat[end - q.size : end]) for q, end in zip(named, ends, strict=True)}


def _binding(
    kind: Kind, named: Sequence[Quantity], prices: Floats, sizes: Sequence[Floats]
) -> list[Binding]:
    arrays = (
        prices,
        joined(named, "lower"),
        joined(named, "upper"),
        np.concatenate([NOTHING, *sizes]),
    )
    return binding(kind, [named], *(array[:, None] for array in arrays))[0]
