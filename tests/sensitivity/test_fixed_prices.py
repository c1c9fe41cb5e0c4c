"""A fixed variable has its true price, and no function is called outside its declared bounds."""

import math

import numpy as np
import pytest
from support import mixed_units
from support.tank import cost, tank

from coopt import Discipline, Objective, Problem, Result, Solver, Variable, solve


def bowl(variable, kind, function=lambda x: np.exp(x), **keywords):
    """Minimise (y - x)² + y² + function(x), whose slope by a fixed x is x + function'(x)."""
    seen = []

    def model(v):
        seen.append(v["x"])
        return {"f": (v["y"] - v["x"]) ** 2 + v["y"] ** 2 + function(v["x"])}

    lists = {"shared": [], "local": [Variable("y", start=0.3)]}
    lists[kind].append(variable)
    return Problem([Discipline("bowl", model, outputs=[Objective("f")], **lists, **keywords)]), seen


def price(result, kind):
    return (result.bound_multipliers if kind == "shared" else result.multipliers["bowl"])["x"]


@pytest.mark.parametrize("kind", ["shared", "local"])
@pytest.mark.parametrize("value", [0.0, 1.5, 2.0])
def test_one_that_changes_fix_is_priced_by_two_runs_inside_its_declared_bounds(kind, value):
    problem, seen = bowl(Variable("x", lower=0, upper=2), kind)
    result = solve(problem, changes={"x": value}, workers=0)
    assert price(result, kind) == pytest.approx(value + math.exp(value), rel=1e-6)
    beside = [x for x in seen if x != value]
    assert beside == seen[-2:]
    assert all(0 <= x <= 2 for x in beside)
    assert result.evaluations["bowl"]["function"] == len(seen)
    assert "held at" in result.summary()


@pytest.mark.parametrize("kind", ["shared", "local"])
def test_one_declared_with_equal_bounds_has_an_unknown_price_and_is_never_moved(kind, tmp_path):
    problem, seen = bowl(Variable("x", lower=1, upper=1), kind)
    result = solve(problem, workers=int(kind == "shared"), run_dir=tmp_path)
    assert result.status == "optimal"
    assert math.isnan(price(Result.load(tmp_path), kind))
    with Solver(problem, workers=0) as solver:
        solver.solve(start=result)
        slopes = solver.sensitivity("x")["x"]
        assert math.isnan(slopes["objective"])
        assert math.isnan(slopes["local"]["bowl"]["y"])
        assert set(seen) == {1.0}
        freed = solver.solve(changes={"x": {"lower": -5}}, start=result)
    assert freed.status == "optimal"


def test_the_complex_step_prices_equal_bounds_without_leaving_them():
    problem, seen = bowl(Variable("x", lower=1, upper=1), "local", derivatives="complex-step")
    assert price(solve(problem, workers=0), "local") == pytest.approx(1 + math.e, rel=1e-6)
    assert {x.real for x in seen} == {1.0}


def test_another_disciplines_bounds_hold_too():
    problem, seen = bowl(Variable("x"), "shared")
    bounded = [Variable("x", lower=1, upper=3)]
    other = Discipline("other", lambda v: {"f": v["x"]}, shared=bounded, outputs=[Objective("f")])
    result = solve(Problem([*problem.disciplines, other]), changes={"x": 1}, workers=0)
    assert price(result, "shared") == pytest.approx(2 + math.e, rel=1e-6)
    assert min(seen) == 1


def test_the_step_is_shortened_where_the_variable_matters_over_far_less_than_its_value():
    problem, _ = bowl(Variable("x"), "local", lambda x: 1e4 * math.sin(20 * x) - x**2 / 2)
    result = solve(problem, changes={"x": 3000}, workers=0)
    assert price(result, "local") == pytest.approx(2e5 * math.cos(6e4), rel=1e-4)


def test_a_model_that_fails_beside_the_value_leaves_the_optimum_standing():
    problem, _ = bowl(Variable("x"), "local", lambda x: {2.0: 7.0}[x])
    result = solve(problem, changes={"x": 2}, workers=0)
    assert (result.status, result.objective) == ("optimal", pytest.approx(9))
    assert math.isnan(price(result, "local"))


def test_a_budget_that_leaves_no_run_for_the_price_leaves_the_optimum_standing():
    def line(v):
        return {"f": 3 * v["x"]}

    variable = Variable("x", lower=0, upper=2)
    problem = Problem([Discipline("bowl", line, local=[variable], outputs=[Objective("f")])])
    needed = solve(problem, changes={"x": 1}, workers=0).evaluations["bowl"]["function"]
    with Solver(problem, workers=0) as solver:
        result = solver.solve(changes={"x": 1}, max_evaluations=needed - 2)
        assert (result.status, result.evaluations["bowl"]["function"]) == ("optimal", needed - 2)
        assert math.isnan(price(result, "local"))
        assert solver.sensitivity("x")["x"]["objective"] == pytest.approx(3)


def test_the_price_is_in_the_merged_units_and_sums_over_the_disciplines():
    result = solve(mixed_units.problem(), changes={"heat": 280, "span": 8}, workers=0)
    assert result.bound_multipliers["heat"] == pytest.approx(2 * (280 - 300) / 100, rel=1e-5)
    assert result.bound_multipliers["span"] == pytest.approx(2 * (8 - 12) + 4 * (16 - 20), rel=1e-5)
    slope = (cost(1.2 + 1e-6) - cost(1.2 - 1e-6)) / 2e-6
    result = solve(tank(), changes={"radius": 1.2}, workers=0)
    assert result.bound_multipliers["radius"] == pytest.approx(slope, rel=1e-5)
