"""The worker's half of setting a run up: batches, starting values and scaling."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from coopt.discipline_worker.batch import Batch
from coopt.discipline_worker.declaring import refuse_forgotten_couplings
from coopt.discipline_worker.discipline import TRACED, Discipline
from coopt.discipline_worker.evaluator import Evaluator, FailedEvaluation
from coopt.discipline_worker.standard_form import StandardForm
from coopt.numerics.contribution import summed
from coopt.numerics.measures import largest
from coopt.numerics.model import Undefined
from coopt.numerics.part import Part
from coopt.numerics.sparse import Floats, Indices
from coopt.protocol.conversation import Earlier, Place, Placed, Prepare, Scale, Sweep, Swept
from coopt.protocol.declarations import Numbering, free, limited
from coopt.protocol.errors import DisciplineError


def failed_start(failure: FailedEvaluation) -> DisciplineError:
    error = DisciplineError(
        f"{failure.discipline}: {failure.cause} at the starting point: give it a start that it "
        "can evaluate, or bounds that keep it where it can",
        failure.discipline,
    )
    error.add_note(failure.detail)
    return error


class Preparation:
    def __init__(
        self,
        disciplines: Sequence[Discipline],
        request: Prepare,
        earlier: Mapping[str, Earlier],
        evaluator_of: Callable[[Discipline], Evaluator],
    ) -> None:
        self.request = request
        shared, links = ({q.name: q for q in part} for part in (request.shared, request.links))
        forms = {d.name: StandardForm(d, shared, links) for d in disciplines}
        evaluators = [evaluator_of(d) for d in disciplines if d.derivatives not in TRACED]
        evaluators += _traced(list(forms.values()), request)
        self.batches = [
            Batch(evaluator, [forms[d.name] for d in evaluator.disciplines], request, earlier)
            for evaluator in evaluators
        ]
        self._entries = Numbering(request.shared, None)
        self.shared = Numbering(request.shared, free(request.shared))
        self.links = Numbering(request.links, limited(request.links))

    def recall(self, states: Sequence[dict[str, Any]]) -> bool:
        """Take up the batches' snapshots, if they are of these very batches."""
        if [state["names"] for state in states] != [batch.names for batch in self.batches]:
            return False
        self._states = states
        return True

    def sweep(self, request: Sweep) -> Swept:
        couplings = {}
        for batch in self.batches:
            lanes = [k for k, name in enumerate(batch.names) if name in request.disciplines]
            if not lanes:
                continue
            try:
                outputs = batch.sweep(request.known)
            except FailedEvaluation as failure:
                raise failed_start(failure) from None
            for lane in lanes:
                layout = batch.forms[lane].layout
                for coupling in layout.couplings:
                    couplings[coupling.name] = outputs[layout.outputs.slices[coupling.name], lane]
        return Swept(couplings)

    def place(self, request: Place, apart: bool) -> Placed:
        for k, batch in enumerate(self.batches):
            batch.state = self._states[k] if request.exact else None
            at = _places(self._entries, batch, "shared")
            batch.place(request.start[at], request.scale[at], apart)
            batch.restore_differences()
        if request.exact:
            return Placed(0.0, 0.0, np.zeros(self.shared.size), *np.zeros((2, self.links.size)))
        values, slopes, gradients = zip(*map(self._measured, self.batches), strict=True)
        shared = [_places(self.shared, batch, "shared") for batch in self.batches]
        links = [_places(self.links, batch, "links") for batch in self.batches]
        forms = [batch.form for batch in self.batches]
        steepest = max(largest(g[: f.free_local]) for g, f in zip(gradients, forms, strict=True))

        def on_links(arrays: Sequence[Floats]) -> Floats:
            parts = (a[f.rows : f.size - 1] for a, f in zip(arrays, forms, strict=True))
            return summed(links, parts, self.links.size)

        pulls = (g[f.free_local :] for g, f in zip(gradients, forms, strict=True))
        return Placed(
            objective=float(sum(value[-1].sum() for value in values)),
            local_slope=float(2.0 ** np.round(np.log2(steepest))) if steepest else 0.0,
            gradient=summed(shared, pulls, self.shared.size),
            links=on_links(values),
            link_slopes=on_links([slope * slope for slope in slopes]),
        )

    def parts(self, request: Scale) -> list[Part]:
        parts = []
        for batch in self.batches:
            shared, links = (
                _places(self.shared, batch, "shared"),
                _places(self.links, batch, "links"),
            )
            factors, shares = request.links[links], request.shares[shared]
            parts.append(batch.part(request.objective, factors, shares, (shared, links)))
        return parts

    def _measured(self, batch: Batch) -> tuple[Floats, Floats, Floats]:
        try:
            names = batch.output_names()
            for form, outputs in zip(batch.forms, names, strict=True):
                refuse_forgotten_couplings(form.discipline, outputs, set(self.request.shared_names))
            return batch.measure()
        except FailedEvaluation as failure:
            raise failed_start(failure) from None
        except Undefined:
            assert batch.model.failure is not None
            raise failed_start(batch.model.failure) from None


def _places(numbering: Numbering, batch: Batch, kind: str) -> Indices:
    return np.stack([numbering.of(getattr(form.layout, kind)) for form in batch.forms], axis=1)


def _traced(forms: Sequence[StandardForm], request: Prepare) -> list[Evaluator]:
    alike: dict[Hashable, list[Discipline]] = {}
    for form in forms:
        if form.discipline.derivatives in TRACED:
            key = form.discipline.name if request.alone else form.structure()
            alike.setdefault(key, []).append(form.discipline)
    if not alike:
        return []
    from coopt.discipline_worker.tracing.evaluators import forget_traces, traced_evaluators

    forget_traces()
    batch = False if request.alone else request.options.get("batch")
    return [evaluator for group in alike.values() for evaluator in traced_evaluators(group, batch)]
