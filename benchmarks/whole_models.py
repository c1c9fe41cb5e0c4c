"""Other people's Pyomo models, unchanged, at a small size and where they have one a large.

They need `pip install mpi-sppy idaes-pse oemof.solph` and `pip install --no-deps parapint`. Wheels
lack their projects' examples, so `sources` is a folder with clones of `pyomo` and `oemof-solph`.
"""

import ast
import contextlib
import importlib.util
import io
import json
import math
import runpy
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from pyomo import dae

PARMEST = "pyomo/pyomo/contrib/parmest/examples"
DAE = "pyomo/examples/dae"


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


def joined(models, costs, common):
    """An extensive form like parmest's. `common(model)` lists the variables that must agree."""
    m = pyo.ConcreteModel()
    m.same = pyo.ConstraintList()
    for k, own in enumerate(models):
        for objective in own.component_data_objects(pyo.Objective):
            objective.deactivate()
        m.add_component(f"scenario{k}", own)
        for variable, first in zip(common(own), common(models[0]), strict=True):
            variable.unfix()
            if k:
                m.same.add(variable == first)
    m.cost = pyo.Objective(expr=sum(costs))
    return m


def estimation(models, misfits, names):
    costs = [misfit / len(models) for misfit in misfits]
    return joined(models, costs, lambda own: map(own.component, names))


def semibatch(sources, experiments):
    """Beyond its 14 sets of data, they repeat."""
    from pyomo.contrib.parmest.examples.semibatch import semibatch as example

    files = [sources / PARMEST / f"semibatch/exp{k + 1}.out" for k in range(14)]
    models = [example.generate_model(json.loads(file.read_text())) for file in files]
    models += [models[k % 14].clone() for k in range(14, experiments)]
    return estimation(models, [m.SecondStageCost for m in models], ["k1", "k2", "E1", "E2"])


def reactor(sources):
    import pandas
    from pyomo.contrib.parmest.examples.reactor_design import reactor_design as example

    data = pandas.read_csv(sources / PARMEST / "reactor_design/reactor_data.csv")
    models = [example.ReactorDesignExperiment(data, k).get_labeled_model() for k in data.index]
    misfits = [sum((y - seen) ** 2 for y, seen in m.experiment_outputs.items()) for m in models]
    return estimation(models, misfits, ["k1", "k2", "k3"])


def of_parapint(example, *wanted):
    """Some definitions of an example alone, as its module needs MPI."""
    file = Path(importlib.util.find_spec("parapint").origin).parent / "examples" / example
    nodes = ast.walk(ast.parse(file.read_text()))
    found = [node for node in nodes if getattr(node, "name", "") in wanted]
    names = {"pe": pyo, "dae": dae, "math": math}
    exec(compile(ast.Module(found, []), file, "exec"), names)
    return [names[name] for name in wanted]


def burgers(points, steps):
    (build,) = of_parapint("burgers.py", "build_burgers_model")
    return build(mock.Mock(dt=1 / steps), nfe_x=points, nfe_t=steps)


def parapint_farmer(count):
    """Its data, and the function that builds a scenario. Beyond its three, yields are drawn."""
    data, create = of_parapint("stochastic.py", "Farmer", "create_scenario")
    data, chance = data(), np.random.default_rng(0)
    if count > len(data.scenarios):
        mean, data.scenarios = data.crop_yield["AverageScenario"], [*map(str, range(count))]
        for name in data.scenarios:
            data.crop_yield[name] = {c: y * chance.uniform(0.8, 1.2) for c, y in mean.items()}
            data.scenario_probabilities[name] = 1 / count
    return data, create


def parapint_stochastic(count):
    data, create = parapint_farmer(count)
    models = [create(data, name) for name in data.scenarios]
    return joined(models, [m.obj.expr for m in models], lambda m: m.devoted_acreage.values())


def flowsheet(scenarios):
    """IDAES's demo of a mixer, a heater and a flash, initialised by the `ipopt` on the PATH.

    The question is ours: the one temperature that best gives a vapour flow, whatever the feed.
    """
    import idaes
    from idaes.models.flowsheets import demo_flowsheet as demo

    idaes.cfg.ipopt_v2.options.linear_solver = "mumps"
    for option in [key for key in idaes.cfg.ipopt_v2.options if key.startswith("ma57")]:
        del idaes.cfg.ipopt_v2.options[option]
    first = demo.build_flowsheet()
    for step in (demo.set_scaling, demo.set_dof, demo.initialize_flowsheet, demo.solve_flowsheet):
        step(first)
    models, costs = [first.clone() for _ in range(scenarios)], []
    for m, flow in zip(models, np.linspace(0.9, 1.1, scenarios).tolist(), strict=True):
        m.fs.M01.inlet_1.flow_mol.fix(flow)
        costs.append((m.fs.F03.vap_outlet.flow_mol[0] - 1) ** 2 / scenarios)
    return joined(models, costs, lambda m: [m.fs.H02.outlet.temperature[0]])


def storage(sources, hours):
    """oemof's example of investment in wind, sun and a store, for the first hours of its year."""
    import pandas
    from oemof import solph

    folder = sources / "oemof-solph/examples/storage_investment"
    data = pandas.read_csv(folder / "storage_investment.csv")[:hours]
    main = runpy.run_path(str(folder / "v1_invest_optimize_all_technologies.py"))["main"]
    with (
        mock.patch("pandas.read_csv", lambda _: data),
        mock.patch("oemof.tools.logger.define_logging"),
    ):
        return solph.Model(main(optimize=False))


class _Reached(Exception):
    """A script has handed over its model."""


def scripted(sources, script, folder=None):
    """The model of one of Pyomo's dynamic examples, whose script runs until it would solve."""

    def solve(model, **options):
        raise _Reached(model)

    with (
        contextlib.chdir(folder or sources / DAE),
        contextlib.redirect_stdout(io.StringIO()),
        mock.patch.object(sys, "path", [str(sources / DAE), *sys.path]),
        mock.patch("pyomo.environ.SolverFactory", lambda name: mock.Mock(solve=solve)),
    ):
        try:
            runpy.run_path(str(sources / DAE / script), run_name="__main__")
        except _Reached as reached:
            return reached.args[0]


def gas_network(sources, scenarios):
    data = (sources / DAE / "stochpdegas_automatic.dat").read_text()
    with tempfile.TemporaryDirectory() as folder:
        changed = data.replace("param S:= 1", f"param S:= {scenarios}")
        Path(folder, "stochpdegas_automatic.dat").write_text(changed)
        return scripted(sources, "run_stochpdegas_automatic.py", folder)


def small(sources):
    """Functions that build them, by name."""
    return {
        "farmer 300": lambda: farmer(300),
        "farmer with CVaR 100": lambda: farmer_cvar(100),
        "aircond 4x4x4": lambda: aircond(4, 4, 4),
        "reactor": lambda: reactor(sources),
        "semibatch 14": lambda: semibatch(sources, 14),
        "burgers 20x100": lambda: burgers(20, 100),
        "parapint stochastic 3": lambda: parapint_stochastic(3),
        "flowsheet 50": lambda: flowsheet(50),
        "storage 336": lambda: storage(sources, 336),
        "optimal control": lambda: scripted(sources, "run_Optimal_Control.py"),
        "path constraint": lambda: scripted(sources, "run_Path_Constraint.py"),
        "parameter estimation": lambda: scripted(sources, "run_Parameter_Estimation.py"),
        "car": lambda: scripted(sources, "car_example.py"),
        "distillation": lambda: scripted(sources, "run_distill.py"),
        "gas network 1": lambda: gas_network(sources, 1),
    }


def large(sources):
    return {
        "farmer 12000": lambda: farmer(12_000),
        "farmer with CVaR 1000": lambda: farmer_cvar(1000),
        "aircond 10x10x12": lambda: aircond(10, 10, 12),
        "semibatch 28": lambda: semibatch(sources, 28),
        "parapint stochastic 12000": lambda: parapint_stochastic(12_000),
        "flowsheet 700": lambda: flowsheet(700),
        "gas network 3": lambda: gas_network(sources, 3),
        "storage 2000": lambda: storage(sources, 2000),
    }
