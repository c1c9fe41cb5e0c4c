"""The split wing of examples/openaerostruct_wing.py, as two black boxes for `wide.py`."""

import numpy as np
from runs_cases import CASES

from coopt import EvaluationError
from coopt.discipline_worker.discipline import built, layout_of

SPLIT = CASES["openaerostruct-split"]


def split_wing(cases):
    """`cases` is the module of `wide.py`'s folder."""
    disciplines = [built(d) for d in SPLIT.build().disciplines]
    layouts = [layout_of(d) for d in disciplines]
    inputs = {q.name: q for own in layouts for q in own.local + own.reads}
    produced = {q.name for own in layouts for q in own.couplings}
    return cases.Case(
        "openaerostruct",
        [cases.Code(d.name, _function(d), [*layout_of(d).inputs.shapes]) for d in disciplines],
        {k: (q.start, q.lower, q.upper) for k, q in inputs.items() if k not in produced},
        {q.name: q.start for q in layouts[0].reads if q.name in produced},
        {q.name: (q.lower[0], q.upper[0]) for own in layouts for q in own.constraints},
        "fuelburn",
    )


def _function(discipline):
    """The peer knows a failure only as NaN."""
    outputs = layout_of(discipline).outputs

    def run(v):
        try:
            return discipline.function(v)
        except (EvaluationError, ValueError, RuntimeError):
            return outputs.unpack(np.full(outputs.size, np.nan))

    return run
