"""`CooptDriver` in the scripts that `ScipyOptimizeDriver` runs."""

import numpy as np
import openmdao.api as om
import pytest
from openmdao.test_suite.components.paraboloid import Paraboloid
from openmdao.test_suite.components.sellar import SellarDerivatives
from openmdao.test_suite.components.sellar_feature import SellarMDA

from coopt import DisciplineError
from coopt.adapters import CooptDriver


def sellar(driver, model):
    problem = om.Problem(model, reports=False)
    problem.driver = driver
    problem.driver.options["optimizer"] = "SLSQP"
    problem.driver.options["tol"] = 1e-8
    problem.model.add_design_var("x", lower=0, upper=10)
    problem.model.add_design_var("z", lower=0, upper=10)
    problem.model.add_objective("obj")
    problem.model.add_constraint("con1", upper=0)
    problem.model.add_constraint("con2", upper=0)
    return problem


@pytest.mark.parametrize("totals", ["analytic", "approximated", "wrong"])
def test_the_sellar_script_changes_by_one_line_and_is_recorded(totals, caplog):
    solvers = {"nonlinear_solver": om.NonlinearBlockGS, "linear_solver": om.ScipyKrylov}
    model = SellarDerivatives(**solvers) if totals == "analytic" else SellarMDA()
    problem = sellar(CooptDriver(maxiter=100, disp=False), model)
    if totals == "approximated":
        problem.model.approx_totals()
    problem.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    problem.setup()
    assert problem.run_driver().success
    assert problem.get_val("obj") == pytest.approx(3.18339395, abs=1e-5)
    assert problem.get_val("z") == pytest.approx([1.977639, 0], abs=1e-4)
    assert ("no linear solver" in caplog.text) == (totals == "wrong")
    problem.cleanup()
    cases = om.CaseReader(problem.get_outputs_dir() / "cases.sql").get_cases("driver")
    assert len(cases) == problem.driver.iter_count
    assert cases[-1]["z"] == pytest.approx(problem.get_val("z"))


@pytest.mark.parametrize("coloured", [False, True])
def test_scaling_units_indices_and_every_kind_of_constraint_give_the_closed_form(coloured):
    problem = om.Problem(reports=False, driver=CooptDriver())
    model = problem.model
    equations = ["gain = -sum((x - 5)**2)", "y = 2 * x", "square = x**2"]
    array = {"shape": 6, "units": "m"}
    model.add_subsystem("c", om.ExecComp(equations, x=array, y=array, square={"shape": 6}))
    model.add_subsystem("after", om.ExecComp("twice = 2 * gain"))
    model.connect("c.gain", "after.gain")
    model.add_design_var(
        "c.x", indices=[0, 1, 2, 3, 4], units="cm", lower=0, upper=450, ref0=100, ref=300
    )
    model.add_objective("c.gain", ref=-20)
    model.add_constraint("c.y", indices=[0], equals=300, units="cm", linear=True, scaler=0.01)
    model.add_constraint("c.y", indices=[1], upper=0.005, units="km", alias="far", ref=0.001)
    model.add_constraint("c.square", indices=[2, 3], lower=1, upper=[4, 9], adder=3, scaler=-2)
    if coloured:
        problem.driver.declare_coloring(show_summary=False)
    problem.setup()
    problem.run_driver()
    assert problem.driver.result.success
    assert problem.get_val("c.x") == pytest.approx([1.5, 2.5, 2, 3, 4.5, 1], abs=1e-5)
    assert problem.get_val("after.twice") == pytest.approx(2 * problem.get_val("c.gain"))
    prices = problem.driver.coopt_result.multipliers["model"]
    assert (prices["c.y"], prices["far"]) == pytest.approx((-0.035, -2500), rel=1e-4)


def paraboloid(component, **options):
    problem = om.Problem(reports=False, driver=CooptDriver(**options))
    problem.model.add_subsystem("p", component, promotes=["*"])
    problem.model.add_design_var("x", lower=-50, upper=50)
    problem.model.add_design_var("y", lower=-50, upper=50)
    problem.model.add_objective("f_xy")
    return problem.setup()


def test_a_run_that_stops_short_is_no_success_and_can_be_run_again(capsys):
    problem = paraboloid(Paraboloid(), maxiter=1)
    assert not problem.run_driver().success
    assert "FAILED" in capsys.readouterr().out
    problem.driver.options["maxiter"] = 50
    assert problem.run_driver().success
    assert problem.get_val("f_xy") == pytest.approx(-27 - 1 / 3)


@pytest.mark.parametrize("error", [om.AnalysisError, KeyError])
def test_an_analysis_error_shortens_the_step_and_any_other_reaches_the_script(error):
    class Fragile(Paraboloid):
        runs = 0

        def compute(self, inputs, outputs):
            self.runs += 1
            if self.runs == 2:
                raise error("no answer")
            super().compute(inputs, outputs)

    problem = paraboloid(Fragile(), disp=False)
    if error is KeyError:
        with pytest.raises(KeyError, match="no answer"):
            problem.run_driver()
    else:
        assert problem.run_driver().success
        assert np.hstack([problem["x"], problem["y"]]) == pytest.approx([20 / 3, -22 / 3], abs=1e-4)


def test_a_model_that_fails_at_its_start_says_why():
    class Broken(Paraboloid):
        def compute(self, inputs, outputs):
            raise om.AnalysisError("no mesh")

    with pytest.raises(DisciplineError, match="no mesh"):
        paraboloid(Broken()).run_driver()


def test_a_colouring_is_found_at_the_same_points_in_every_run_and_the_users_generator_is_kept():
    class Squares(om.ExplicitComponent):
        def setup(self):
            self.add_input("x", np.ones(6))
            self.add_output("y", np.ones(6))
            self.declare_partials("y", "x", method="cs")
            self.declare_coloring(method="cs", show_summary=False)

        def compute(self, inputs, outputs):
            points.append(inputs["x"].real.tolist())
            outputs["y"] = (inputs["x"] - np.arange(6)) ** 2

    runs = []
    for seed in (1, 2):
        points = []
        np.random.seed(seed)
        problem = om.Problem(driver=CooptDriver(disp=False), reports=False)
        problem.model.add_subsystem("squares", Squares(), promotes=["*"])
        problem.model.add_subsystem("sum", om.ExecComp("f = sum(y)", y=np.ones(6)), promotes=["*"])
        problem.model.add_design_var("x")
        problem.model.add_objective("f")
        problem.setup(force_alloc_complex=True)
        problem.run_driver()
        runs.append(points)
        assert np.random.random() == np.random.RandomState(seed).random()
    assert runs[0] == runs[1]
