"""Other people's Pyomo models, unchanged, at a small size and where they have one a large.

They need `pip install --no-deps mpi-sppy parapint`. Pyomo's wheel lacks its examples and parmest's
data, so those models take the folder of Pyomo's source.
"""

import ast
import importlib.util
import json
import math
import runpy
from pathlib import Path

import pyomo.environ as pyo
from pyomo import dae

PARMEST = "pyomo/contrib/parmest/examples"


def extensive(creator, count, **keywords):
    from mpisppy.utils import sputils

    names = [f"scen{k}" for k in range(count)]
    return sputils.create_EF(names, creator, scenario_creator_kwargs=keywords)


def farmer(scenarios, crops=1):
    from mpisppy.tests.examples.farmer import scenario_creator

    return extensive(scenario_creator, scenarios, crops_multiplier=crops, num_scens=scenarios)


def farmer_cvar(scenarios, crops=1):
    from mpisppy.tests.examples.farmer import scenario_creator
    from mpisppy.utils.cvar import cvar_scenario_creator

    creator = cvar_scenario_creator(scenario_creator, cvar_weight=1, cvar_alpha=0.9)
    return extensive(creator, scenarios, crops_multiplier=crops, num_scens=scenarios)


def aircond(*branching):
    from mpisppy.tests.examples.aircond import parms, scenario_creator

    keywords = {key: default for key, (_, default) in parms.items()}
    return extensive(
        scenario_creator, math.prod(branching), branching_factors=branching, **keywords
    )


def estimation(models, parameters):
    """An extensive form like parmest's, with a copy of the parameters in each experiment."""
    m = pyo.ConcreteModel()
    m.same, total = pyo.ConstraintList(), 0
    for k, (own, misfit) in enumerate(models):
        for objective in own.component_data_objects(pyo.Objective):
            objective.deactivate()
        m.add_component(f"experiment{k}", own)
        total += misfit / len(models)
        for name in parameters:
            own.component(name).unfix()
            if k:
                m.same.add(own.component(name) == models[0][0].component(name))
    m.misfit = pyo.Objective(expr=total)
    return m


def semibatch(source, experiments):
    """Beyond its 14 sets of data, they repeat."""
    from pyomo.contrib.parmest.examples.semibatch import semibatch as example

    folder = source / PARMEST / "semibatch"
    data = [json.loads((folder / f"exp{k % 14 + 1}.out").read_text()) for k in range(experiments)]
    models = [example.generate_model(each) for each in data]
    return estimation([(m, m.SecondStageCost) for m in models], ["k1", "k2", "E1", "E2"])


def reactor(source):
    import pandas
    from pyomo.contrib.parmest.examples.reactor_design import reactor_design as example

    data = pandas.read_csv(source / PARMEST / "reactor_design/reactor_data.csv")
    models = [example.ReactorDesignExperiment(data, k).get_labeled_model() for k in data.index]
    misfits = [sum((y - seen) ** 2 for y, seen in m.experiment_outputs.items()) for m in models]
    return estimation(list(zip(models, misfits, strict=True)), ["k1", "k2", "k3"])


def burgers(points, steps):
    """Parapint's function alone, as its module needs MPI."""
    file = Path(importlib.util.find_spec("parapint").origin).parent / "examples/burgers.py"
    nodes = ast.walk(ast.parse(file.read_text()))
    found = [node for node in nodes if getattr(node, "name", "") == "build_burgers_model"]
    names = {"pe": pyo, "dae": dae, "math": math}
    exec(compile(ast.Module(found, []), file, "exec"), names)
    holder = type("Holder", (), {"dt": 1 / steps})()
    return names["build_burgers_model"](holder, nfe_x=points, nfe_t=steps)


def dynamic(source, file, elements, data=None):
    folder = source / "examples"
    names = runpy.run_path(str(folder / "dae" / file))
    m = names["model"].create_instance(str(folder / "dae" / data)) if data else names["m"]
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3)
    return m


def models(large, source):
    """Functions that build them, by name. `source` may be None."""
    if large:
        own = {
            "farmer 500x10": lambda: farmer(500, 10),
            "farmer with CVaR 500x10": lambda: farmer_cvar(500, 10),
            "aircond 20x20x20": lambda: aircond(20, 20, 20),
            "burgers 50x800": lambda: burgers(50, 800),
        }
        return own | ({"semibatch 280": lambda: semibatch(source, 280)} if source else {})
    own = {
        "farmer 300": lambda: farmer(300),
        "farmer with CVaR 100": lambda: farmer_cvar(100),
        "aircond 4x4x4": lambda: aircond(4, 4, 4),
        "burgers 20x100": lambda: burgers(20, 100),
    }
    pyomos = {
        "reactor": lambda: reactor(source),
        "semibatch 14": lambda: semibatch(source, 14),
        "optimal control 1000": lambda: dynamic(source, "Optimal_Control.py", 1000),
        "path constraint 200": lambda: dynamic(source, "Path_Constraint.py", 200),
        "estimation 200": lambda: dynamic(source, "Parameter_Estimation.py", 200, "data_set2.dat"),
    }
    return own | (pyomos if source else {})
