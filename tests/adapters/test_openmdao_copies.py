"""The copy of an OpenMDAO model is the model as the script left it, or is refused."""

import numpy as np
import openmdao.api as om
import pytest

from coopt import Objective, Problem, ProblemError, solve
from coopt.adapters import CooptDriver, from_openmdao


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Bowl(om.ExplicitComponent):
    shift = 0.0

    def initialize(self):
        self.options.declare("centre", default=1.0)

    def setup(self):
        self.add_input("x", 0.0)
        self.add_output("f", 0.0)
        self.declare_partials("*", "*", method="cs")

    def compute(self, inputs, outputs):
        outputs["f"] = (inputs["x"] - self.options["centre"] - self.shift) ** 2


class Model(om.Group):
    def setup(self):
        self.add_subsystem("bowl", Bowl(), promotes=["*"])
        self.add_design_var("x", lower=-10, upper=10)
        self.add_objective("f")


class Loop(om.Group):
    """a = x + a/2, so a = 2x, and the optimum is x = 3. It has no solver of its own."""

    def setup(self):
        cycle = self.add_subsystem("cycle", om.Group(), promotes=["*"])
        cycle.add_subsystem("first", om.ExecComp("a = x + b"), promotes=["*"])
        cycle.add_subsystem("second", om.ExecComp("b = a / 2"), promotes=["*"])
        self.add_subsystem("cost", om.ExecComp("f = (a - 6) ** 2"), promotes=["*"])
        self.add_design_var("x", lower=-10, upper=10)
        self.add_objective("f")


def set_up(model):
    script = om.Problem(model, reports=False)
    script.setup()
    return script


def optimum(model, workers):
    result = solve(Problem([from_openmdao(model, "m")]), workers=workers)
    assert result.success
    return result.local["m"]["x"]


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("ran", [False, True])
def test_an_option_set_after_setup_holds(ran, workers):
    script = set_up(Model())
    script.model.bowl.options["centre"] = 5.0
    if ran:
        script.run_model()
    assert optimum(script, workers) == pytest.approx(5, abs=1e-5)
    assert (script["x"], script["f"]) == (0, 25 * ran)


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("solver", [om.NonlinearBlockGS, om.NewtonSolver])
def test_a_solver_set_after_setup_holds_with_its_options(solver, workers, capfd):
    script = set_up(Loop())
    cycle = script.model.cycle
    cycle.nonlinear_solver = solver(maxiter=100, atol=1e-13, rtol=0)
    if solver is om.NewtonSolver:
        cycle.nonlinear_solver.options["solve_subsystems"] = False
        cycle.linear_solver = om.DirectSolver()
    assert optimum(script, workers) == pytest.approx(3, abs=1e-5)
    assert capfd.readouterr().out == ""


def test_a_change_that_the_copy_loses_is_refused_and_a_builder_keeps_it():
    def build():
        script = set_up(Model())
        script.model.bowl.shift = 2.0
        return script

    with pytest.raises(
        ProblemError, match=r'm: your model gives "f" = 9, but coopt gets 1 .* builds'
    ):
        from_openmdao(build(), "m")
    assert optimum(build, 0) == pytest.approx(3, abs=1e-5)


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("stage", ["declared", "set up", "run"])
def test_a_submodel(stage, workers):
    inner = om.Problem(reports=False)
    inner.model.add_subsystem("bowl", Bowl(centre=4.0), promotes=["*"])
    script = om.Problem(reports=False)
    part = om.SubmodelComp(problem=inner, inputs=["x"], outputs=["f"])
    script.model.add_subsystem("part", part, promotes=["*"])
    script.model.add_design_var("x", lower=-10, upper=10)
    script.model.add_objective("f")
    if stage != "declared":
        script.setup()
    if stage == "run":
        script.run_model()
        assert np.isclose(script.compute_totals()["f", "x"], -8)
    assert optimum(script, workers) == pytest.approx(4, abs=1e-5)


def test_a_state_that_nothing_solves_is_refused_where_it_counts():
    model = om.Group()
    model.add_subsystem("balance", om.BalanceComp("y", lhs_name="x"), promotes=["*"])
    model.add_subsystem("bowl", Bowl(), promotes=["*"])
    model.set_input_defaults("x", 0.0)
    with pytest.raises(ProblemError, match='m: nothing solves the residuals of "balance"'):
        from_openmdao(model, "m", local=["x"], outputs=[Objective("y")])
    part = from_openmdao(
        model, "m", local=["x"], outputs=[Objective("f")], derivatives="finite-difference"
    )
    assert solve(Problem([part]), workers=0).local["m"]["x"] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    "scaling", [{"ref": 1}, {"ref": 10}, {"ref0": 3, "ref": -2}, {"adder": 7}, {"scaler": 0.1}]
)
@pytest.mark.parametrize("driver", [False, True])
def test_scaling_and_units_move_no_limit(scaling, driver):
    script = om.Problem(reports=False)
    metres = {"units": "m"}
    part = om.ExecComp(["f = -x - y", "g = 2 * y"], x=metres, y=metres, g=metres)
    script.model.add_subsystem("part", part, promotes=["*"])
    script.model.add_design_var("x", lower=0, upper=200, units="cm", **scaling)
    script.model.add_design_var("y", **scaling)
    script.model.add_constraint("g", upper=8000, units="mm", **scaling)
    script.model.add_objective("f")
    script.driver = CooptDriver(disp=False)
    script.setup()
    if driver:
        assert script.run_driver().success
        found = script["x"][0], script["y"][0]
    else:
        local = solve(Problem([from_openmdao(script, "m")]), workers=0).local["m"]
        found = local["x"] / 100, local["y"]
    assert found == pytest.approx((2, 4), abs=1e-4)
