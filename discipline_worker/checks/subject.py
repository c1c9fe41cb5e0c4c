"""Runs the checks on one discipline, and turns every error into a finding."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from coopt.discipline_worker.approximations import try_approximation
from coopt.discipline_worker.batch import Batch
from coopt.discipline_worker.checks.findings import Findings
from coopt.discipline_worker.checks.hessian import check_hessian
from coopt.discipline_worker.checks.jacobian import check_jacobian, check_product, entries_of
from coopt.discipline_worker.checks.magnitudes import check_influence, check_magnitudes
from coopt.discipline_worker.checks.nearby import nearby
from coopt.discipline_worker.checks.noise import measure_noise, report_noise
from coopt.discipline_worker.converting import OwnUnits
from coopt.discipline_worker.declaring import refuse_forgotten_couplings
from coopt.discipline_worker.derivatives.digits import Digits
from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.derivatives.site import Site
from coopt.discipline_worker.discipline import TRACED, Discipline, has_hessian, layout_of
from coopt.discipline_worker.evaluator import Evaluator, FailedEvaluation
from coopt.discipline_worker.preparation import failed_start
from coopt.discipline_worker.responder import full_account
from coopt.discipline_worker.standard_form import StandardForm
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.conversation import Prepare
from coopt.protocol.errors import DisciplineError, ProblemError

if TYPE_CHECKING:
    from coopt.discipline_worker.tracing.catalogue import Catalogue

# With more inputs than this, do not difference the Jacobian merely to check their scaling.
MAX_DIFFERENCED = 30


@contextmanager
def reporting_errors(findings: Findings) -> Iterator[None]:
    try:
        yield
    except FailedEvaluation as failure:
        findings.fault(failure.cause, _own_words(failed_start(failure, False), findings.name))
    except (ProblemError, DisciplineError) as error:
        text = _own_words(error, findings.name)
        findings.fault(text.partition("\n")[0], text)
    except SystemExit:
        findings.fault("exit", "its code called exit(): raise EvaluationError, or any exception")


def _own_words(error: Exception, name: str) -> str:
    return full_account(error).removeprefix(f"{name}: ")


class Subject:
    """A discipline under check.

    `outputs` is its outputs at the start, once they have been evaluated. If that start is a
    `stand_in`, magnitudes are not checked. `runs_per_iteration` is None for a traced discipline.
    """

    def __init__(self, discipline: Discipline) -> None:
        self.discipline, self.layout = discipline, layout_of(discipline)
        self.findings = Findings(discipline.name)
        self.outputs: dict[str, Any] | None = None
        self.runs_per_iteration: int | None = None
        self.differenced = self.stand_in = False
        self._site: Site | None = None
        self._iterated = False
        self._evaluator: Evaluator | None = None
        self._batch: Batch | None = None

    @property
    def prepared(self) -> bool:
        return self._batch is not None

    @property
    def runs(self) -> int:
        return self._evaluator.calls()[0].function if self._evaluator else 0

    def prepare(self, request: Prepare, catalogue: "Catalogue | None" = None) -> None:
        with reporting_errors(self.findings):
            shared, links = ({q.name: q for q in part} for part in (request.shared, request.links))
            form = StandardForm(self.discipline, shared, links, request.conversions)
            if self.discipline.derivatives in TRACED:
                from coopt.discipline_worker.tracing.evaluators import traced_evaluators

                (self._evaluator,) = traced_evaluators([self.discipline], False, catalogue)
            else:
                self._evaluator = FunctionEvaluator(self.discipline, None)
            self._batch = Batch(self._evaluator, [form], request, {})

    def sweep(self, known: Mapping[str, Floats]) -> dict[str, Floats]:
        """Its couplings, or nothing if that fails. `evaluate` will then report why."""
        with reporting_errors(Findings(self.discipline.name)):
            if self._batch is not None:
                outputs, slices = self._batch.sweep(known)[:, 0], self.layout.outputs.slices
                return {q.name: outputs[slices[q.name]] for q in self.layout.couplings}
        return {}

    def evaluate(self, start: Floats, scale: Floats) -> Findings:
        """Evaluate at this start of its shared variables. Failures are returned, not recorded."""
        assert self._batch is not None
        failures = Findings(self.discipline.name)
        with reporting_errors(failures):
            self._batch.place(start[:, None], scale[:, None], False)
            inputs, own = self._batch.first_inputs(), OwnUnits(self._batch.forms)
            self._batch.evaluator.values(inputs)
            self.outputs = self._batch.evaluator.report(inputs)[0]
            self._start = own(inputs)[:, 0]
        return failures

    def examine(self, shared_names: Collection[str], *, closely: bool) -> None:
        """Take its derivatives at the start. If `closely`, spend more evaluations on checks."""
        evaluator, findings = self._evaluator, self.findings
        assert evaluator is not None and self.outputs is not None
        with reporting_errors(findings):
            refuse_forgotten_couplings(self.discipline, self.outputs, shared_names)
        if self._batch and self.discipline.approximation is not None:
            with reporting_errors(findings):
                try_approximation(self._batch)
        with reporting_errors(findings):
            site = self._iterate(evaluator)
            if not closely:
                return
            if site is None:
                values = evaluator.values(self._start[:, None])[:, 0]
                check_magnitudes(self.layout, self._start, np.abs(values), findings)
            elif isinstance(evaluator, FunctionEvaluator) and len(site.box.free):
                self._judge(evaluator, site)

    @property
    def seconds_per_iteration(self) -> float | None:
        """An estimate from all the calls so far. None if no iteration could be done."""
        if self._site is None:
            return 0.0 if self._iterated else None
        typical = self._site.runs.code.typical_seconds
        rounds = math.ceil(len(self._site.box.free) / self.discipline.jobs) * self.differenced
        derivatives = typical("jacobian") + typical("vjp") * self.products_per_iteration
        return typical("function") * (1 + rounds) + derivatives + typical("hessian")

    @property
    def products_per_iteration(self) -> int:
        """If they make up its Jacobian."""
        own = self.discipline
        return self.layout.outputs.size if own.vjp and not own.jacobian else 0

    def close(self) -> None:
        if isinstance(self._evaluator, FunctionEvaluator):
            self._evaluator.close()

    def _iterate(self, evaluator: Evaluator) -> Site | None:
        """Do one iteration's evaluations, except finite differences."""
        inputs, size, site = self._start[:, None], self.layout.outputs.size, None
        if isinstance(evaluator, FunctionEvaluator):
            site = evaluator.site(self._start, Digits.unseen(size))
            given = site.runs.given_jacobian(self._start)
            whole = not size or (given is not None and given.rows.all())
            self.runs_per_iteration = 1 + (0 if whole else len(site.box.free))
            self.differenced = site.differenced
        else:
            evaluator.jacobian(inputs)
        if has_hessian(self.discipline):
            evaluator.hessian(inputs, np.ones((size, 1)))
        self._site, self._iterated = site, True
        return site

    def _judge(self, evaluator: FunctionEvaluator, start: Site) -> None:
        layout, findings = self.layout, self.findings
        if (site := nearby(evaluator, start)) is None:
            evaluator.jacobian(self._start[:, None])  # a run needs this, so report it if it fails
            findings.advise(
                "nearby",
                "it fails at each point that was tried near the start, so its derivatives and its "
                "noise are not checked: give it bounds that keep it where it can evaluate",
            )
            return
        jacobian, whole = site.exact, not site.differenced
        if not whole and len(site.box.free) <= MAX_DIFFERENCED:
            jacobian, whole = entries_of(evaluator.jacobian(site.point[:, None])), True
        noise = measure_noise(start, site, jacobian, whole, layout.outputs)
        report_noise(noise, site, layout, findings)
        doubtful = np.zeros_like(site.rows)
        if not site.rows.all():
            doubtful = check_jacobian(evaluator, site, noise, findings)
        if self.discipline.vjp and not doubtful.any():
            check_product(layout, site, noise, findings)
        if self.discipline.hessian is not None:
            check_hessian(evaluator, site, noise, doubtful, findings)
        if not (doubtful.any() or self.stand_in):
            check_magnitudes(layout, start.point, noise.sizes, findings)
            if whole:
                check_influence(layout, site, jacobian, findings)
