"""`from_openmdao`, on OpenMDAO's own models and on each way in which it is silently wrong."""

import pickle
import subprocess
import sys
import threading

import cloudpickle
import numpy as np
import openmdao.api as om
import pytest
from openmdao.test_suite.components.sellar import (
    SellarDis1withDerivatives,
    SellarDis2withDerivatives,
)
from openmdao.test_suite.components.sellar_feature import SellarMDA

import coopt
from coopt import Constraint, Coupling, EvaluationError, Objective, Problem, ProblemError, Variable
from coopt.adapters import from_openmdao

SELLAR = 3.18339395


def sellar_problem(**options):
    """The group of OpenMDAO's tutorial: a cycle with Gauss-Seidel, and no linear solver."""
    problem = om.Problem(SellarMDA(), **options)
    problem.model.add_design_var("x", lower=0, upper=10)
    problem.model.add_design_var("z", lower=0, upper=10)
    problem.model.add_objective("obj")
    problem.model.add_constraint("con1", upper=0)
    problem.model.add_constraint("con2", upper=0)
    return problem.setup()


def cycle(nonlinear_solver=None):
    """y = x + w / 2 and w = y / 2, so dy/dx is 4/3, and 1 if the feedback is missed."""
    group = om.Group()
    group.add_subsystem("a", om.ExecComp("y = x + w / 2"), promotes=["*"])
    group.add_subsystem("b", om.ExecComp("w = y / 2"), promotes=["*"])
    if nonlinear_solver:
        group.nonlinear_solver = nonlinear_solver
    return group


def single(expression, **variables):
    group = om.Group()
    group.add_subsystem("only", om.ExecComp(expression, **variables), promotes=["*"])
    return group


@pytest.mark.parametrize("workers", [0, 2])
def test_openmdaos_sellar_components_give_the_published_optimum(workers, tmp_path, capfd):
    z, x = Variable("z", start=[5, 2], lower=0, upper=10), Variable("x", start=1, lower=0, upper=10)
    y1 = Variable("y1", lower=3.16, start=4)
    cost = om.ExecComp("obj = x**2 + z[1] + y1 + exp(-y2)", z=np.zeros(2))
    disciplines = [
        from_openmdao(SellarDis1withDerivatives(), "first", shared=[z, x, "y2"]),
        from_openmdao(
            SellarDis2withDerivatives, "second", shared=[z, y1], outputs=[Coupling("y2")]
        ),
        from_openmdao(cost, "cost", shared=[z, x, y1, "y2"], outputs=[Objective("obj")]),
    ]
    result = coopt.solve(Problem(disciplines), workers=workers)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(SELLAR, abs=1e-6)
    assert result.evaluations["first"]["function"] < 2 * result.evaluations["first"]["jacobian"]
    assert list(tmp_path.iterdir()) == []
    assert capfd.readouterr().out == ""


def test_a_built_problem_brings_its_own_declarations_and_leaves_no_files(tmp_path, capfd):
    result = coopt.solve(Problem([from_openmdao(sellar_problem, "sellar")]), workers=0)
    assert result.success
    assert result.objective == pytest.approx(SELLAR, abs=1e-5)
    assert result.local["sellar"]["z"] == pytest.approx([1.977639, 0], abs=1e-4)
    assert list(tmp_path.iterdir()) == []
    assert capfd.readouterr().out == ""


def test_a_problem_that_has_run_reaches_a_worker_with_its_values_and_is_left_as_it_was():
    problem = sellar_problem(reports=False)
    problem.set_val("x", 0.5)
    problem.run_model()
    problem.compute_totals()
    result = coopt.solve(Problem([from_openmdao(problem, "sellar", local=["z"])]), workers=1)
    assert result.objective == pytest.approx(0.25 + 3.16 + np.exp(-3.6147), abs=1e-3)
    assert problem.get_val("z") == pytest.approx([5, 2])
    assert isinstance(problem.model.cycle.linear_solver, om.LinearRunOnce)


def test_an_option_that_is_not_recordable_survives_the_copy():
    model = single("y = 2 * x")
    model.options.declare("table", default=[1, 2], recordable=False)
    sent = pickle.loads(cloudpickle.dumps(from_openmdao(model)))
    assert sent.function.host.problem.model.options["table"] == [1, 2]


def test_a_model_that_cannot_be_copied_runs_here_and_says_how_to_reach_a_worker():
    model = single("y = 2 * x")
    model.licence = threading.Lock()
    discipline = from_openmdao(model, "locked")
    assert discipline.function({"x": 2.0}) == {"y": 4}
    with pytest.raises(ProblemError, match=r"locked: .* a function that builds the model"):
        cloudpickle.dumps(discipline)


def test_only_the_worker_calls_the_builder(tmp_path):
    def build():
        with open(tmp_path / "builds", "a") as file:
            file.write("+")
        return single("y = (x - 3)**2")

    problem = Problem([from_openmdao(build, outputs=[Objective("y")])])
    assert not (tmp_path / "builds").exists()
    assert coopt.solve(problem, workers=1).shared["x"] == pytest.approx(3)
    assert (tmp_path / "builds").read_text() == "+"


def test_one_model_serves_two_points_through_rename_and_parameters():
    model = single("y = (x - centre)**2 + (t - centre)**2")
    points = [
        from_openmdao(
            model,
            name,
            local=[f"{name}.t"],
            outputs=[Objective("y")],
            rename={"t": f"{name}.t"},
            parameters={"centre": centre},
        )
        for name, centre in [("climb", 1), ("cruise", 5)]
    ]
    result = coopt.solve(Problem(points), workers=0)
    assert result.shared == {"x": pytest.approx(3)}
    assert result.local["cruise"] == {"cruise.t": pytest.approx(5)}


def test_the_jacobian_is_that_of_its_own_point_not_of_the_last_run():
    discipline = from_openmdao(single("y = x**2"))
    discipline.function({"x": 1.0})
    assert discipline.jacobian({"x": 3.0})["y"]["x"] == pytest.approx(6)


class Root(om.ImplicitComponent):
    def setup(self):
        self.add_input("x")
        self.add_output("y")
        self.declare_partials("y", ["x", "y"], method="cs")

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["y"] = 3 * outputs["y"] - 4 * inputs["x"]

    def solve_nonlinear(self, inputs, outputs):
        outputs["y"] = 4 * inputs["x"] / 3


@pytest.mark.parametrize("model", [cycle(om.NonlinearBlockGS(maxiter=50)), Root()])
def test_totals_are_right_with_no_linear_solver(model):
    sent = pickle.loads(cloudpickle.dumps(from_openmdao(model)))
    assert sent.jacobian({"x": 2.0})["y"]["x"] == pytest.approx(4 / 3)


def test_a_solver_that_does_not_converge_is_a_failed_evaluation(capfd):
    function = from_openmdao(cycle(om.NonlinearBlockGS(maxiter=3))).function
    with pytest.raises(EvaluationError, match="failed to converge"):
        function({"x": 100.0})
    assert capfd.readouterr().out == ""


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_diverged_state_does_not_spoil_the_next_run():
    group = single("y = exp(x) + w / 2")
    group.add_subsystem("back", om.ExecComp("w = y / 2"), promotes=["*"])
    group.nonlinear_solver = om.NonlinearBlockGS(maxiter=50)
    function = from_openmdao(group).function
    with pytest.raises(EvaluationError, match="NaN"):
        function({"x": 1e3})
    assert function({"x": 0.0})["y"] == pytest.approx(4 / 3)


class Cliff(om.ExplicitComponent):
    """It declares no partials, which OpenMDAO takes for zero."""

    def setup(self):
        self.add_input("x", 0.2)
        self.add_output("y")

    def compute(self, inputs, outputs):
        if inputs["x"] > 0.7:
            raise om.AnalysisError("over the edge")
        outputs["y"] = 50 * (inputs["x"] - 0.6) ** 2


def test_a_component_with_no_partials_is_differenced_and_its_analysis_error_is_survived():
    discipline = from_openmdao(Cliff(), outputs=[Objective("y")])
    with pytest.raises(EvaluationError, match="over the edge"):
        discipline.function({"x": 1.0})
    assert coopt.solve(Problem([discipline]), workers=0).shared["x"] == pytest.approx(0.6, abs=1e-5)


def indexed():
    group = single(["y = 2 * x", "f = -(x - 5)**2"], shape=3, units="m")
    group.add_design_var("x", indices=[0, -1], lower=0, upper=900, units="cm", ref=100)
    group.add_constraint("y", indices=[0], upper=4)
    group.add_constraint("y", indices=[2], equals=600, units="cm", alias="tip")
    group.add_objective("f", index=0, scaler=-10)
    return group


def test_indices_aliases_units_and_a_negative_scaler_mean_what_they_do_in_openmdao():
    result = coopt.solve(Problem([from_openmdao(indexed(), "m")]), workers=0)
    assert result.local["m"]["x"] == pytest.approx([200, 100, 300], abs=1e-3)
    assert result.objective == pytest.approx(9, abs=1e-4)
    assert result.outputs["m"]["tip"] == pytest.approx(600)


def test_a_variable_that_is_declared_whole_has_its_whole_jacobian_in_its_own_units():
    discipline = from_openmdao(
        indexed(), shared=[Variable("x", 3, units="mm")], outputs=[Constraint("y", units="km")]
    )
    assert list(discipline.shared[0].upper) == pytest.approx([9000, np.inf, 9000])
    assert discipline.outputs[0].upper[0] == pytest.approx(0.004)
    point = {"x": np.array([1000.0, 2000, 3000])}
    assert discipline.function(point) == {"y": pytest.approx([0.002, 0.004, 0.006])}
    assert discipline.jacobian(point)["y"]["x"] == pytest.approx(2e-6 * np.eye(3))


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (SellarMDA(), {"shared": ["y1"]}, 'm: the model computes "y1".*overwrite'),
        (SellarMDA(), {"parameters": {"cycle.d2.y1": 1}}, "the model computes"),
        (SellarMDA(), {"shared": ["x", "cycle.d1.x"]}, "are one variable"),
        (SellarMDA(), {"shared": ["zz"]}, 'did you mean "z"'),
        (SellarMDA(), {"outputs": ["objj"]}, 'did you mean "obj"'),
        (SellarMDA(), {"shared": [Variable("z", 3)]}, "has 2 values in the model"),
        (SellarMDA(), {"rename": {"span": "x"}}, 'no input "span"'),
        (SellarMDA(), {"rename": {"conn1": "c"}}, 'rename holds "conn1".*"con1"'),
        (SellarMDA(), {"shard": ["x"]}, 'takes no "shard".*"shared"'),
        (SellarMDA(), {"shared": "x"}, "shared takes a list"),
        (SellarMDA(), {"derivatives": "jax"}, "the model's own derivatives"),
        (indexed(), {"shared": [Variable("x", units="kg")]}, "declared in kg.*has it in m"),
        (indexed(), {"outputs": [Objective("y")]}, "must be one number"),
        (cycle(), {}, '"a.w" runs before "b.w".*nonlinear_solver'),
        (3, {}, "takes a component, a group, a problem"),
    ],
)
def test_a_wrong_declaration_is_refused_with_its_cause(model, keywords, message):
    with pytest.raises(ProblemError, match=message):
        from_openmdao(model, "m", **keywords)


def test_the_fingerprint_is_the_same_in_another_process_and_follows_the_model():
    script = (
        "import sys, coopt.adapters as adapters\n"
        "assert not {'openmdao', 'gemseo', 'pyomo', 'fmpy', 'casadi'} & set(sys.modules)\n"
        "from openmdao.test_suite.components.sellar_feature import SellarMDA\n"
        "print(adapters.from_openmdao(SellarMDA()).function.fingerprint())"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert printed.stdout.strip() == str(from_openmdao(SellarMDA()).function.fingerprint())
    models = [single("y = a * x"), single("y = a + x"), single("y = a * x", a=2.0)]
    assert len({str(from_openmdao(m, shared=["x"]).function.fingerprint()) for m in models}) == 3
