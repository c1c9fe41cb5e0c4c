"""The worker's half of setting a run up: batches, starting values and scaling."""

from collections.abc import Mapping, Sequence

import numpy as np

from coopt.discipline_worker.batch import Batch, Sizes
from coopt.discipline_worker.checkpoint import BatchSnapshot
from coopt.discipline_worker.declaring import refuse_forgotten_couplings
from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.evaluator import FailedEvaluation
from coopt.discipline_worker.evaluators import Evaluators
from coopt.discipline_worker.standard_form import StandardForm
from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.nlp.model import Undefined
from coopt.numerics.nlp.scaling import power_of_two
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.contribution import summed
from coopt.protocol import verdicts as v
from coopt.protocol.conversation import (
    Earlier,
    Place,
    Placed,
    Prepare,
    Scale,
    Sweep,
    Swept,
)
from coopt.protocol.declarations import Numbering, free, limited
from coopt.protocol.errors import DisciplineError


def failed_start(failure: FailedEvaluation, apart: bool) -> DisciplineError:
    """The error for a failed start. For a worker started `apart`, the detail is an unsent note."""
    error = DisciplineError(
        f"{failure.discipline}: {failure.cause} at the starting point: mend the model, or give "
        "it a start that it can evaluate" + ("" if apart else f"\n{failure.detail}"),
        failure.discipline,
    )
    if apart:
        error.add_note(failure.detail)
    return error


class Preparation:
    def __init__(
        self,
        disciplines: Sequence[Discipline],
        request: Prepare,
        earlier: Mapping[str, Earlier],
        evaluators: Evaluators,
        apart: bool,
    ) -> None:
        self.request, self._apart = request, apart
        shared, links = ({q.name: q for q in part} for part in (request.shared, request.links))
        forms = {d.name: StandardForm(d, shared, links, request.conversions) for d in disciplines}
        self.batches = [
            Batch(evaluator, [forms[d.name] for d in evaluator.disciplines], request, earlier)
            for evaluator in evaluators.of(list(forms.values()), request)
        ]
        self._entries = Numbering(request.shared, None)
        self.shared = Numbering(request.shared, free(request.shared))
        self.links = Numbering(request.links, limited(request.links))

    def recall(self, states: Sequence[BatchSnapshot]) -> bool:
        """Keep the batches' snapshots for `place`, if they are of exactly these batches."""
        if [list(state.names) for state in states] != [batch.names for batch in self.batches]:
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
                raise failed_start(failure, self._apart) from None
            for lane in lanes:
                layout = batch.forms[lane].layout
                for coupling in layout.couplings:
                    couplings[coupling.name] = outputs[layout.outputs.slices[coupling.name], lane]
        return Swept(couplings)

    def place(self, request: Place, tentative: bool) -> Placed:
        """A `tentative` start that fails is no error: `examine` reports it."""
        for k, batch in enumerate(self.batches):
            batch.state = self._states[k] if request.exact else None
            at = _places(self._entries, batch, "shared")
            batch.place(request.start[at], request.scale[at], self._apart, request.floor[at])
        sizes, self._failure = [], ""
        try:
            sizes = [] if request.exact else [self._measured(batch) for batch in self.batches]
        except DisciplineError as error:
            if not tentative:
                raise
            self._failure = f"{error.discipline}: no answer where a restart was to begin"

        def total(field: str, numbering: Numbering, kind: str) -> Floats:
            if not sizes:
                return np.zeros(numbering.size)
            places = (_places(numbering, batch, kind) for batch in self.batches)
            return summed(places, (getattr(own, field) for own in sizes), numbering.size)

        steepest = max((own.local_slope for own in sizes), default=0.0)
        return Placed(
            objective=float(sum(own.objective for own in sizes)),
            local_slope=float(power_of_two(np.array(steepest))) if steepest else 0.0,
            gradient=total("gradient", self.shared, "shared"),
            influence=total("influence", self.shared, "shared"),
            produced=total("produced", self.shared, "shared"),
            links=total("links", self.links, "links"),
            link_slopes=total("link_slopes", self.links, "links"),
        )

    def examine(self, request: v.Examine) -> v.Examined:
        pinned, sharpness, small = np.zeros((3, self.shared.size))
        if self._failure:
            return v.Examined(self._failure, False, pinned, sharpness, False, small)
        found = [batch.examine(request.spans) for batch in self.batches]
        for batch, own in zip(self.batches, found, strict=True):
            places = _places(self.shared, batch, "shared")
            pinned[places[own.pinned[batch.form.free_local :]]] = 1.0
            if own.sharpness is not None and own.small is not None:
                np.maximum.at(sharpness, places, own.sharpness)
                np.maximum.at(small, places, own.small)
        linear, far = all(own.linear for own in found), any(own.far for own in found)
        return v.Examined("", linear, pinned, sharpness, far, small)

    def move_origin(self, request: v.MoveOrigin) -> None:
        for batch in self.batches:
            batch.move_origin(request.origin[_places(self._entries, batch, "shared")])

    def parts(self, request: Scale) -> list[BatchState]:
        return [
            batch.part(
                request, _places(self.shared, batch, "shared"), _places(self.links, batch, "links")
            )
            for batch in self.batches
        ]

    def _measured(self, batch: Batch) -> Sizes:
        try:
            names = batch.output_names()
            for form, outputs in zip(batch.forms, names, strict=True):
                refuse_forgotten_couplings(form.discipline, outputs, set(self.request.shared_names))
            return batch.measure()
        except FailedEvaluation as failure:
            raise failed_start(failure, self._apart) from None
        except Undefined:
            assert batch.model.failure is not None
            raise failed_start(batch.model.failure, self._apart) from None


def _places(numbering: Numbering, batch: Batch, kind: str) -> Indices:
    return np.stack([numbering.of(getattr(form.layout, kind)) for form in batch.forms], axis=1)
