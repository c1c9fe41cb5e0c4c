"""`from_openmdao` on each component and group of OpenMDAO's `test_suite` that needs no argument.

The model is set up and run by OpenMDAO, and then adapted. Every free input is a variable, and every
computed output is compared with that run. Derivatives are compared with `compute_totals`. Where
those differ, as when the model lacks a linear solver or partials, central differences of
`run_model` decide.
"""

import os
from functools import partial

import numpy as np
import openmdao.api as om
import openmdao.test_suite
from adapters_checks import (
    Evaluated,
    Mismatch,
    NoModel,
    central_differences,
    classes_in,
    library_alone,
)
from openmdao.core.system import System

from coopt import Constraint, DisciplineError
from coopt.adapters import from_openmdao

SOLVED = 1e-6  # the relative error that solvers leave


def cases(folders):
    os.environ["OPENMDAO_REPORTS"] = "0"  # some modules run a problem when they are imported
    for name, kind in classes_in(openmdao.test_suite, System):
        yield name, partial(compared, kind)


def compared(kind):
    with library_alone():
        problem = om.Problem(reports=False)
        problem.model.add_subsystem("model", kind(), promotes=["*"])
        problem.setup()
        problem.run_model()
        inputs, outputs = names_in(problem.model)
        point = {name: problem.get_val(name, copy=True) for name in inputs}

        def values_at(at):
            for name, value in at.items():
                problem.set_val(name, value)
            problem.run_model()
            return {name: problem.get_val(name, copy=True) for name in outputs}

        values = values_at(point)
    if not (inputs and outputs and all(np.isfinite(v).all() for v in values.values())):
        raise NoModel("it has no free input, no output, or no finite value at its defaults")
    roles = [Constraint(name, upper=0) for name in outputs]
    try:
        ours = Evaluated(from_openmdao(problem, "model", shared=inputs, outputs=roles), point)
    except DisciplineError:
        with library_alone():  # some examples are there to show a faulty `linearize`
            problem.model.linear_solver = om.DirectSolver()
            problem.setup()
            problem.run_model()
            problem.model.run_linearize()
        raise
    ours.check_values(values, SOLVED)
    try:
        with library_alone():
            totals = problem.compute_totals(outputs, inputs, return_format="dict")
        ours.check_jacobian(totals, None if ours.differenced else SOLVED)
    except (Mismatch, NoModel):
        with library_alone():
            differences = central_differences(values_at, point)
        ours.check_jacobian(differences, 1e-3)
        return "with differences, and not with its own totals"


def names_in(model):
    """The promoted names of the free sources, and those of the computed outputs."""
    found = {kind: model.get_io_metadata(kind, ["tags"]) for kind in ("input", "output")}
    inputs, outputs = {}, []
    for path, meta in found["output"].items():
        if not (meta["discrete"] or path.startswith("_auto_ivc.")):
            if "openmdao:indep_var" in meta["tags"]:
                inputs[path] = meta["prom_name"]
            else:
                outputs.append(meta["prom_name"])
    for path, meta in found["input"].items():
        if not meta["discrete"] and (source := model.get_source(path)).startswith("_auto_ivc."):
            inputs[source] = meta["prom_name"]
    return list(inputs.values()), outputs
