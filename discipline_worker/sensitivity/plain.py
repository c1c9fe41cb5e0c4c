"""A discipline that is not traced, at its optimum and in its function's own units."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from coopt.discipline_worker.batch import Batch
from coopt.discipline_worker.converting import OwnUnits
from coopt.discipline_worker.derivatives.box import Box
from coopt.discipline_worker.derivatives.evaluator import FunctionEvaluator
from coopt.discipline_worker.derivatives.site import Site
from coopt.discipline_worker.derivatives.steps import LONGEST
from coopt.discipline_worker.sensitivity.quotient import Line, Outputs
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.scaling import UNKNOWN_MAGNITUDE
from coopt.numerics.worker.newton import AcceptedIterate
from coopt.records import record


@record
class Plain:
    """The `inputs` in the merged units are `factor` times those of the `site`, plus a constant."""

    evaluator: FunctionEvaluator
    site: Site
    outputs: Outputs
    inputs: Floats
    factor: Floats

    @classmethod
    def of(cls, batch: Batch, accepted: AcceptedIterate) -> "Plain":
        """It costs no run, since the last Jacobian was taken there."""
        evaluator, own = batch.source, OwnUnits(batch.forms)
        assert isinstance(evaluator, FunctionEvaluator)
        merged = batch.model.inputs(accepted.point)
        inputs = own(merged) if batch.form.conversions else merged
        terms = evaluator.jacobian(inputs).term_sizes(inputs)[:, 0]
        site, weights = evaluator.visit(inputs), batch.model.output_weights(accepted.weights)[:, 0]
        size = np.abs(site.values) + terms
        outputs = Outputs(site.values, evaluator.noise()[:, 0], size, weights, ~site.digits.moved)
        return cls(evaluator, site, outputs, merged[:, 0], own.factor[:, 0])

    @contextmanager
    def widened(self, lower: Floats, upper: Floats) -> Iterator[Site]:
        """The site, with room for the fixed inputs as far as these bounds, in the merged units."""
        box, point, count = self.site.box, self.site.point, len(self.inputs)
        value = np.where(box.movable, point, box.lower)
        low, high = (value + (side[:count] - self.inputs) / self.factor for side in (lower, upper))
        wider = Box(
            np.where(box.movable, box.lower, np.minimum(low, box.lower)),
            np.where(box.movable, box.upper, np.maximum(high, box.upper)),
            np.where(box.movable | (point == 0), box.magnitude, np.abs(point)),
            box.origin,
        )
        with self.evaluator.widened(wider):
            yield replace(self.site, box=wider)


def along(site: Site, column: int) -> Line:
    """One input, inside the site's box."""

    def moved(offset: float) -> Floats:
        return site.moved(offset * (np.arange(len(site.point)) == column))

    def run(offsets: Sequence[float]) -> Iterable[Floats | None]:
        return site.runs.probe(map(moved, offsets))

    def seen(offset: float) -> float:
        return float(moved(offset)[column] - at)

    at, box, length = site.point[column], site.box, site.lengths[column]
    room, width = (box.lower[column] - at, box.upper[column] - at), box.width[column]
    widths = width / length if np.isfinite(width) else 1.0 if at else UNKNOWN_MAGNITUDE
    return Line(run, length, room, seen, LONGEST * max(widths, 1.0))
