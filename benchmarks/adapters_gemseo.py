"""`from_gemseo` on each discipline of `gemseo.problems` that needs no argument.

At the default inputs, every continuous output is compared with `execute` of a second instance, and
its derivatives with `linearize`, or with central differences where it has none.
"""

from functools import partial

import gemseo.problems
import numpy as np
from adapters_checks import Evaluated, NoModel, central_differences, classes_in, library_alone
from gemseo.core.discipline.discipline import Discipline

from coopt import Constraint
from coopt.adapters import from_gemseo


def cases(folders):
    for name, kind in classes_in(gemseo.problems, Discipline):
        yield name, partial(compared, kind)


def compared(kind):
    with library_alone():
        theirs, model = kind(), kind()
        inputs, outputs = (
            [name for name in grammar if grammar.data_converter.is_continuous(name)]
            for grammar in (theirs.io.input_grammar, theirs.io.output_grammar)
        )
        inputs = [name for name in inputs if name not in outputs]  # an MDA's first guesses
        outputs = [name for name in outputs if name != "MDA residuals norm"]  # no result
        point = {name: theirs.io.input_grammar.defaults[name] for name in inputs}

        def values_at(at):
            data = theirs.execute(at)
            return {name: np.array(data[name]) for name in outputs}

        values = values_at(point)
    if not (inputs and outputs):
        raise NoModel("it has no continuous input or output")
    roles = [Constraint(name, upper=0) for name in outputs]
    ours = Evaluated(from_gemseo(model, "model", shared=inputs, outputs=roles), point)
    ours.check_values(values)
    with library_alone():
        if ours.differenced:
            blocks = central_differences(values_at, point)
        else:
            blocks = theirs.linearize(point, compute_all_jacobians=True)
    ours.check_jacobian(blocks)
    return "differenced" if ours.differenced else None
