"""The worker's half of an analysis: it runs disciplines where it is told, and reports on them."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy

from coopt.discipline_worker.declaring import refuse_forgotten_couplings
from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.evaluator import Evaluator, FailedEvaluation
from coopt.discipline_worker.evaluators import Evaluators
from coopt.discipline_worker.held import HeldDiscipline
from coopt.discipline_worker.offering import Offers
from coopt.discipline_worker.reporting import Design, objective_terms
from coopt.discipline_worker.standard_form import StandardForm
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol import analysis as a
from coopt.protocol.breaches import breaches, magnitude
from coopt.protocol.conversation import Earlier, LocalResult, Report
from coopt.protocol.declarations import Numbering, limited
from coopt.protocol.verdicts import Violation

log = logging.getLogger("coopt")

Lanes = list[HeldDiscipline]


class Analysis:
    def __init__(
        self,
        disciplines: Sequence[Discipline],
        request: a.Hold,
        earlier: Mapping[str, Earlier],
        offers: Offers,
    ) -> None:
        self._problem = problem = request.problem
        self._offers = offers
        free: dict[str, list[a.Free]] = {}
        for each in request.free:
            offers.require(each.discipline, each.name)
            free.setdefault(each.discipline, []).append(each)
        shared, links = ({q.name: q for q in part} for part in (problem.shared, problem.links))
        reached, self._shared_names = set(request.reached), set(problem.shared_names)
        self._held = {
            d.name: HeldDiscipline(
                StandardForm(d, shared, links, problem.conversions),
                earlier.get(d.name),
                free.get(d.name, ()),
                d.name in reached,
            )
            for d in disciplines
        }
        self._evaluator: dict[str, tuple[Evaluator, int]] = {}  # each discipline's, and its lane
        self._objectives: dict[str, float] = {}

    def equip(self, source: Evaluators) -> list[Evaluator]:
        """Take new evaluators, which a solve has not confined to other bounds."""
        source.begin_run()
        evaluators = source.of([held.form for held in self._held.values()], self._problem)
        for evaluator in evaluators:
            self._evaluator |= {d.name: (evaluator, k) for k, d in enumerate(evaluator.disciplines)}
        return evaluators

    def holding(self) -> a.Holding:
        every, offers = self._held.values(), self._offers
        return a.Holding(
            {held.name: held.free_entries() for held in every if len(held.free)},
            tuple(
                a.Equality(held.name, q.name if offers(held.name, q.name) else None, count)
                for held in every
                for q in held.layout.constraints
                if (count := int(held.equal(q).sum()))
            ),
            {
                held.name: tuple(name for name in held.clipped if offers(held.name, name))
                for held in every
                if held.clipped
            },
        )

    def evaluate(self, request: a.Evaluate) -> a.Evaluated:
        for name, values in request.free.items():
            self._held[name].local[self._held[name].free] = values
        points = {name: self._held[name].point(shared) for name, shared in request.runs.items()}
        failures: dict[str, str] = {}
        for lanes in self._batches(points):
            while lanes and (failure := self._run(lanes, points)):
                brief = f"{failure.discipline}: {failure.cause}"
                failures[failure.discipline] = brief if self._offers.apart else str(failure)
                if self._offers.apart:
                    log.info("%s", failure)
                lanes = [held for held in lanes if held.name != failure.discipline]
        answers = {name: self._held[name].couplings() for name in points if name not in failures}
        complete = len(self._objectives) == len(self._held)
        return a.Evaluated(
            {name: values for name, (values, _) in answers.items()},
            {name: noise for name, (_, noise) in answers.items() if noise},
            failures,
            dict(self._jacobians(request.jacobians)),
            float(sum(self._objectives.values())) if complete else None,
        )

    def balance(self) -> a.Balanced:
        if len(self._objectives) < len(self._held):
            return a.Balanced(None, None, np.zeros(0))
        rows = Numbering(self._problem.links, limited(self._problem.links))
        links, parts = np.zeros((2, rows.size)), [np.zeros((3, 0))]
        for held in self._held.values():
            links[:, rows.of(held.layout.links)] += held.links()
            for q, values, noise in held.constraints():
                if (equal := held.equal(q)).any() and self._offers(held.name, q.name):
                    arrays = values - q.lower, noise, magnitude(q, q.lower)
                    parts.append(np.array(arrays)[:, equal])
        residuals, noise, magnitudes = np.hstack(parts)
        return a.Balanced(a.Measured(*links), a.Measured(residuals, noise), magnitudes)

    def equations(self) -> list[Discipline]:
        return [held.equations() for held in self._held.values()]

    def adopt(self, designs: Sequence[Design]) -> None:
        """Hold the free variables where a solve of the `equations` has left them."""
        for batch, accepted, _ in designs:
            variables = batch.model.variables(accepted.point)
            for lane, name in enumerate(batch.names):
                held = self._held[name]
                held.local[held.free] = variables[held.free, lane]

    def conclude(self, request: a.Conclude) -> a.Concluded:
        found: list[Violation] = []
        unmet = []
        for held in self._held.values():
            for q, values, noise in held.constraints():
                equal = held.equal(q)
                allowed = np.where(equal & request.trimmed, np.inf, noise)
                found += breaches(held.name, q, values, allowed, request.level)
                allowed = np.where(equal, allowed, np.inf)
                if any(breaches(held.name, q, values, allowed, request.level)):
                    name = q.name if self._offers(held.name, q.name) else None
                    unmet.append(a.Equality(held.name, name, int(equal.sum())))
        return a.Concluded(self._offers.violations(found), tuple(unmet))

    def reports(self) -> list[Report]:
        """A discipline that has had no answer reports its local variables alone."""
        outputs: dict[str, dict[str, Any]] = {}
        for lanes in self._batches(self._objectives.keys()):
            with suppress(FailedEvaluation):
                reported = self._of(lanes).report(_latest_inputs(lanes))
                outputs |= {held.name: own for held, own in zip(lanes, reported, strict=True)}
        return [_report(held, outputs.get(name, {})) for name, held in self._held.items()]

    def _batches(self, names: Collection[str]) -> list[Lanes]:
        """These disciplines, by their evaluators, and in the order of their lanes."""
        found: dict[int, Lanes] = {}
        for name in sorted(names, key=lambda name: self._evaluator[name][1]):
            found.setdefault(id(self._evaluator[name][0]), []).append(self._held[name])
        return list(found.values())

    def _of(self, lanes: Lanes) -> Evaluator:
        """An evaluator of these disciplines alone, so that the rest of a batch is not run."""
        evaluator: Any = self._evaluator[lanes[0].name][0]
        if len(lanes) < len(evaluator.disciplines):
            evaluator = evaluator.only(tuple(self._evaluator[held.name][1] for held in lanes))
        return evaluator  # type: ignore[no-any-return]

    def _run(self, lanes: Lanes, points: Mapping[str, Floats]) -> FailedEvaluation | None:
        evaluator = self._of(lanes)
        inputs = np.stack([points[held.name] for held in lanes], axis=1)
        try:
            outputs = evaluator.values(inputs)
        except FailedEvaluation as failure:
            return failure
        if any(held.outputs is None for held in lanes):
            for held, names in zip(lanes, evaluator.report(inputs), strict=True):
                refuse_forgotten_couplings(held.form.discipline, names, self._shared_names)
        seen = evaluator.as_seen(inputs)[:, 0] if isinstance(evaluator, FunctionEvaluator) else None
        for held, own in zip(lanes, outputs.T, strict=True):
            held.record(points[held.name], own.copy(), seen)
            self._objectives[held.name] = held.objective()
        return None

    def _jacobians(self, blocks: Mapping[str, a.Block]) -> Iterator[tuple[str, Floats]]:
        for lanes in self._batches(blocks):
            evaluator, inputs = self._of(lanes), _latest_inputs(lanes)
            rows = [held.coupling_rows(blocks[held.name].rows) for held in lanes]
            try:
                if isinstance(evaluator, FunctionEvaluator):
                    jacobian = evaluator.given_jacobian(inputs, rows[0])
                else:
                    jacobian = evaluator.jacobian(inputs)
            except FailedEvaluation:
                continue
            for lane, held in enumerate(lanes if jacobian else ()):
                assert jacobian is not None
                pattern, columns = jacobian.pattern, len(held.local) + blocks[held.name].columns
                entries = jacobian.values[:, lane], (pattern.rows, pattern.columns)
                block = scipy.sparse.csr_array(entries, pattern.shape)[rows[lane]][
                    :, columns
                ].toarray()
                if np.isfinite(block).all():
                    yield held.name, block / held.own_units.factor[columns, 0]


def _latest_inputs(lanes: Lanes) -> Floats:
    return np.stack([np.asarray(held.inputs) for held in lanes], axis=1)


def _report(held: HeldDiscipline, outputs: dict[str, Any]) -> Report:
    layout = held.layout
    values = held.local if held.inputs is None else held.inputs
    local = {q.name: q.shaped(values[layout.inputs.slices[q.name]]) for q in layout.local}
    units = {q.name: q.units for q in layout.local if q.units}
    own = LocalResult(held.name, local, outputs, {}, units, objective_terms(layout))
    return Report(held.name, {}, {}, 0.0, None, (), None, own)
