"""Pyomo's dynamic and estimation examples. Each script runs until it would call a solver."""

import contextlib
import importlib.util
import io
import logging
import runpy
import sys
from functools import partial
from pathlib import Path
from unittest import mock

from corpus.cases import Case

# name: variables, and the command in the repository's examples/dae
DYNAMIC = {
    "distillation": (5119, "run_distill.py"),
    "pyomo-optimal-control": (302, "run_Optimal_Control.py"),
    "pyomo-path-constraint": (297, "run_Path_Constraint.py"),
    "pyomo-parameter-estimation": (166, "run_Parameter_Estimation.py"),
    "pyomo-car": (109, "car_example.py"),
    "pyomo-kinetics-yield": (808, "ReactionKinetics.py 2"),
    "pyomo-kinetics-fit": (10850, "ReactionKinetics.py 3"),
}
# name: variables, the script in parmest's examples, and which of its estimations is meant
ESTIMATIONS = {
    "semibatch": (8864, "semibatch/parameter_estimation_example.py", 0),
    "parmest-reactor": (79, "reactor_design/parameter_estimation_example.py", 0),
    "parmest-reactor:sensors": (79, "reactor_design/multisensor_data_example.py", 0),
    "parmest-rooney-biegler": (8, "rooney_biegler/parameter_estimation_example.py", 0),
    "parmest-kinetics": (2, "reaction_kinetics/simple_reaction_parmest_example.py", 1),
}
PARMEST = "pyomo/contrib/parmest/examples"
PACKAGED = ("parmest-rooney-biegler", "parmest-kinetics")  # the package lacks the others' data


class _Reached(BaseException):
    """The script has handed over its problem."""


def _handed_over(script, *arguments):
    with (
        contextlib.chdir(script.parent),
        contextlib.redirect_stdout(io.StringIO()),
        mock.patch.object(sys, "argv", [script.name, *arguments]),
        mock.patch.object(sys, "path", [str(script.parent), *sys.path]),
    ):
        try:
            runpy.run_path(str(script), run_name="__main__")
        except _Reached as reached:
            return reached.args
    raise RuntimeError(f"{script} solves nothing")


def _dynamic(script, *arguments):
    from corpus.pyomo_model import joined

    def solve(model, **options):
        raise _Reached(model)

    with mock.patch("pyomo.environ.SolverFactory", lambda name: mock.Mock(solve=solve)):
        return joined(_handed_over(script, *arguments))


def _estimation(script, number):
    """As parmest poses it: the mean of the experiments' misfits, with the unknowns shared."""
    import pyomo.environ as pyo
    from pyomo.contrib.parmest import parmest

    from corpus.pyomo_model import joined

    logging.getLogger("pyomo").setLevel(logging.ERROR)  # it warns of the examples' own style
    earlier = [mock.Mock(theta_est=lambda: (None, None))] * number

    def estimator(experiments, obj_function=None):
        if earlier:
            return earlier.pop()
        raise _Reached(experiments, obj_function)

    with mock.patch.object(parmest, "Estimator", estimator):
        experiments, misfit = _handed_over(script)
    misfit = getattr(parmest, misfit) if isinstance(misfit, str) else misfit
    models = [experiment.get_labeled_model() for experiment in experiments]
    for model in models:
        own = list(model.component_data_objects(pyo.Objective, active=True))
        for objective in own:
            objective.deactivate()
        model.misfit = pyo.Objective(expr=(misfit(model) if misfit else own[0].expr) / len(models))
        for unknown in model.unknown_parameters:
            unknown.unfix()
    return joined(models, [unknown.name for unknown in models[0].unknown_parameters])


def _packaged(script, number):
    root = Path(importlib.util.find_spec("pyomo").origin).parent.parent
    return _estimation(root / PARMEST / script, number)


def pyomo_cases(checkout):
    """A case that needs a checkout of Pyomo's repository has no `build` without one."""
    for name, (size, command) in DYNAMIC.items():
        script, *arguments = command.split()
        build = checkout and partial(_dynamic, checkout / "examples/dae" / script, *arguments)
        yield Case(name, "pyomo", size, build, ("hessians",))
    for name, (size, script, number) in ESTIMATIONS.items():
        if name in PACKAGED:
            build = partial(_packaged, script, number)
        else:
            build = checkout and partial(_estimation, checkout / PARMEST / script, number)
        yield Case(name, "pyomo", size, build, ("hessians",))
