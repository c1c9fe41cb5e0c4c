"""What SQP's steps have learnt of a discipline's curvature, for a warm start at their end."""

import numpy as np

from coopt.discipline_worker.scaled_model import ScaledModel
from coopt.numerics.hessians.inheriting import rescaled
from coopt.numerics.hessians.interface import EstimateState
from coopt.numerics.linalg.sparse import Floats
from coopt.records import record


@record
class Learnt:
    estimate: EstimateState
    form: tuple[bytes, ...]  # which variables were free, and what the values were made of
    scale: Floats
    origin: Floats
    factors: Floats

    @classmethod
    def of(cls, model: ScaledModel, estimate: EstimateState) -> "Learnt":
        form = model.form
        parts = tuple(part.tobytes() for part in (form.free, form.source, form.weight))
        scale, origin = model.scale[form.free, 0], model.origin[form.free, 0]
        return cls(estimate, parts, scale, origin, model.factors[:, 0])

    def for_model(self, model: ScaledModel) -> EstimateState | None:
        """In its scaling, or None if it has other variables or values."""
        new = Learnt.of(model, self.estimate)
        if new.form != self.form:
            return None
        shift = np.asarray((self.origin - new.origin) / new.scale)
        return rescaled(self.estimate, self.scale / new.scale, shift, new.factors / self.factors)
