"""Traces that differ only in their constants are joined."""

import numpy as np
import pyomo.environ as pyo
import pytest
from support.tracing import assert_all_close, evaluators, everything, traced

from coopt import Discipline, Objective, Problem, Solver, Variable, solve
from coopt.adapters import from_pyomo

# Two constants of the third are equal, and CasADi keeps one node for both.
CONSTANTS = [(0.3, 1.7), (-2.5, 0.6), (4.5, 4.5), (0.7, 3.1), (1.1, -0.2)]


def model(a, b, numpy):
    weights = np.array([a + 9, b + 7, 0.25])

    def function(v):
        x = v["x"]
        c = [numpy.sin(a * x[0]) * v["load"] + x[1] ** (b + 5.25), (x * weights)[0] * x[2] / b]
        return {"c": c, "extra": a * x[2] - 0.125}

    return function


@pytest.mark.parametrize(
    ("library", "batch"), [("casadi", False), ("casadi", True), ("jax", False)]
)
def test_closures_are_one_batch_with_the_derivatives_of_each(library, batch):
    def made(library):
        numpy = pytest.importorskip("jax.numpy") if library == "jax" else np
        return [
            traced(model(a, b, numpy), 3, 2, f"d{k}", library, parameters={"load": 1.5 + k})
            for k, (a, b) in enumerate(CONSTANTS)
        ]

    (together,) = evaluators(made(library), batch)
    inputs, weights = (np.random.default_rng(0).uniform(0.5, 2, (n, 5)) for n in (3, 2))
    values, jacobians, hessians = everything(together, inputs, weights)
    for lane, discipline in enumerate(made("casadi")):
        (alone,) = evaluators([discipline])
        expected = everything(alone, inputs[:, [lane]], weights[:, [lane]])
        assert_all_close((values[:, [lane]], jacobians[[lane]], hessians[[lane]]), expected)
    extras = [lane["extra"] for lane in together.report(inputs)]
    assert extras == pytest.approx(np.array(CONSTANTS)[:, 0] * inputs[2] - 0.125)


@pytest.mark.parametrize("library", ["casadi", "jax"])
def test_functions_that_read_other_entries_are_not_joined(library):
    places = [(0, 1), (1, 0), (0, 2), (2, 1)]
    functions = [lambda v, i=i, j=j: {"c": v["x"][i] / v["x"][j]} for i, j in places]
    found = evaluators(
        [traced(f, name=f"d{k}", derivatives=library) for k, f in enumerate(functions)]
    )
    assert [len(evaluator.disciplines) for evaluator in found] == [1] * 4


def test_joined_closures_take_changes_and_give_sensitivities():
    def scenario(k, aim):
        return Discipline(
            f"s{k}",
            lambda v: {"miss": (v["x"] - aim - v["shift"]) ** 2},
            shared=[Variable("x")],
            outputs=[Objective("miss")],
            parameters={"shift": 0.0},
            derivatives="casadi",
        )

    with Solver(Problem([scenario(k, 3.5 + k) for k in range(5)]), workers=0) as solver:
        assert solver.solve().shared["x"] == pytest.approx(5.5)
        assert solver.solve(changes={("s1", "shift"): 5.0}).shared["x"] == pytest.approx(6.5)
        assert solver.sensitivity("shift")["shift"]["shared"]["x"] == pytest.approx(1)


def test_pyomo_models_that_were_built_one_by_one_are_joined():
    def scenario(aim):
        m = pyo.ConcreteModel()
        m.x = pyo.Var()
        m.miss = pyo.Objective(expr=(m.x - aim) ** 2)
        return from_pyomo(m, f"s{aim}", shared=[m.x])

    scenarios = [scenario(aim) for aim in (3, 4, 8, 9)]
    assert len(evaluators(scenarios)) == 1
    assert solve(Problem(scenarios), workers=0).shared["x"] == pytest.approx(6)
