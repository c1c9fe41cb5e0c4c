"""The reduced Hessian is the curvature of the optimum in the shared variables."""

from math import pi

import numpy as np
import pytest
from support.tank import tank

from coopt import (
    Constraint,
    Coupling,
    Discipline,
    Link,
    Objective,
    Problem,
    ProblemError,
    Solver,
    Variable,
)

# Rooney and Biegler's data, as in Pyomo's parmest. The covariance is what Pyomo 6.11's
# `cov_est(method="reduced_hessian")` gave with Ipopt 3.14.19, for the response as an `Expression`.
HOURS, DEMANDS = [1.0, 2.0, 3.0, 4.0, 5.0, 7.0], [8.3, 10.3, 19.0, 16.0, 15.6, 19.8]
PARMEST = [[6.30579403, -0.43953410], [-0.43953410, 0.04193591]]

WAYS = ["casadi", "finite-difference", "complex-step"]


def experiment(v):
    model = v["asymptote"] * (1 - np.exp(-v["rate"] * v["hour"]))
    return {"misfit": (v["y"] - v["measured"]) ** 2, "response": v["y"] - model}


def fit(derivatives):
    return Problem(
        Discipline(
            f"experiment.{k}",
            experiment,
            shared=[Variable("asymptote", start=15), Variable("rate", start=0.5)],
            local=[Variable("y", start=measured, lower=0)],
            outputs=[Objective("misfit"), Constraint("response", equals=0)],
            parameters={"hour": hour, "measured": measured},
            derivatives=derivatives,
        )
        for k, (hour, measured) in enumerate(zip(HOURS, DEMANDS, strict=True))
    )


def curvature(problem, workers=0, **settings):
    with Solver(problem, workers=workers) as solver:
        result = solver.solve(**settings)
        return result, *solver.reduced_hessian()


@pytest.mark.parametrize(("derivatives", "workers"), [*zip(WAYS, [2, 0, 0], strict=True)])
def test_the_covariance_of_rooney_and_bieglers_fit_is_parmests(derivatives, workers):
    result, names, matrix = curvature(fit(derivatives), workers)
    covariance = 2 * result.objective / (len(HOURS) - 2) * np.linalg.inv(matrix)
    assert names == ["asymptote", "rate"]
    assert covariance == pytest.approx(np.array(PARMEST), rel=1e-4)
    hours, (asymptote, rate) = np.array(HOURS), result.shared.values()
    decay = np.exp(-rate * hours)
    slopes, fitted = np.array([1 - decay, asymptote * hours * decay]), asymptote * (1 - decay)
    bend = np.array([[0 * hours, hours], [hours, -asymptote * hours**2]]) * decay
    assert matrix == pytest.approx(2 * (slopes @ slopes.T + bend @ (fitted - DEMANDS)), rel=1e-5)


@pytest.mark.parametrize("derivatives", WAYS)
@pytest.mark.parametrize("changes", [{}, {"radius": {"upper": 0.8}}])
def test_an_active_constraint_is_eliminated_and_a_shared_bound_is_not(derivatives, changes):
    result, names, matrix = curvature(tank(derivatives=derivatives), changes=changes)
    assert names == ["radius"]
    assert matrix[0, 0] == pytest.approx(3200 * pi + 16000 / result.shared["radius"] ** 3, rel=1e-4)


@pytest.mark.parametrize("derivatives", WAYS[:2])
def test_couplings_are_eliminated_and_fixed_entries_left_out(derivatives):
    """With y = 1000·(x₀ + 2·x₁), the objective is |x - 1|² + (x₀ + 2·x₁)²."""
    x, y = Variable("x", 3, start=2, lower=[-9, -9, 2], upper=[9, 9, 2]), Variable("y", start=1e3)

    def first(v):
        return {"f": np.sum((v["x"] - 1) ** 2), "y": 1e3 * (v["x"][0] + 2 * v["x"][1])}

    def second(v):
        return {"f": (v["y"] / 1e3) ** 2}

    f, way = Objective("f"), {"derivatives": derivatives}
    problem = Problem(
        [
            Discipline("first", first, shared=[x], outputs=[f, Coupling(y)], **way),
            Discipline("second", second, shared=[y], outputs=[f], **way),
        ]
    )
    _, names, matrix = curvature(problem)
    assert names == ["x[0]", "x[1]"]
    assert matrix == pytest.approx(np.array([[4, 4], [4, 10]]), rel=1e-5)


def test_a_limit_that_ties_shared_variables_takes_one_of_them_with_it():
    """On a + 2·b = 1 the objective is (a - 3)² + ((1 - a)/2 - 3)²."""

    def model(v):
        total = v["a"] + 2 * v["b"]
        return {"f": (v["a"] - 3) ** 2 + (v["b"] - 3) ** 2, "total": total, "again": 3 * total}

    limits = [Constraint("total", upper=1), Constraint("again", upper=3)]
    shared, outputs = [Variable("a"), Variable("b")], [Objective("f"), *limits]
    problem = Problem(
        [Discipline("d", model, shared=shared, outputs=outputs, derivatives="casadi")]
    )
    _, names, matrix = curvature(problem)
    assert (names, matrix[0, 0]) == (["a"], pytest.approx(2.5))


@pytest.mark.parametrize(("steepness", "expected"), [(1.0, 3.0), (0.0, 2.0)])
def test_a_link_is_eliminated_even_where_only_it_holds_a_local_variable(steepness, expected):
    """Minimise x² + p² + steepness·q² + q, with p + q = x."""

    def first(v):
        return {"f": v["x"] ** 2 + v["p"] ** 2, "sum": v["p"] - v["x"]}

    def second(v):
        return {"f": steepness * v["q"] ** 2 + v["q"], "sum": v["q"]}

    common = {"outputs": [Objective("f"), Link("sum", equals=0)], "derivatives": "casadi"}
    problem = Problem(
        [
            Discipline("first", first, shared=[Variable("x")], local=[Variable("p")], **common),
            Discipline("second", second, local=[Variable("q")], **common),
        ]
    )
    assert curvature(problem)[2] == pytest.approx(np.array([[expected]]), rel=1e-6)


def test_a_large_discipline_with_no_jacobian_is_refused_by_name():
    def model(v):
        return {"f": np.sum((v["y"] - v["x"]) ** 2) + v["x"] ** 2}

    variables = {"shared": [Variable("x", start=1e-3)], "local": [Variable("y", 50)]}
    with pytest.raises(ProblemError, match=r"wide: with more than 50 variables.*jacobian"):
        curvature(Problem([Discipline("wide", model, outputs=[Objective("f")], **variables)]))
