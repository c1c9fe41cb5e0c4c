"""The search gives what enumeration gives, and says no more than it has shown."""

import itertools
import json

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp
from support.catalogue_problems import VESSEL_COST, Seeded, vessel

import coopt
from coopt import Constraint, Discipline, Objective, Problem, Result, Variable, solve

DERIVATIVES = ["finite-difference", "casadi"]


def alone(function, variables, *roles, **settings):
    outputs = [Objective("f"), *roles]
    return Problem([Discipline("d", function, local=variables, outputs=outputs, **settings)])


def traced():
    return vessel(derivatives="casadi")


def thicknesses(result):
    return result.local["cylinder"]["shell"], result.local["ends"]["head"]


def nodes(result):
    return result.history[-1]["node"] + 1


@pytest.fixture(scope="module")
def whole():
    return solve(traced(), workers=0)


@pytest.mark.parametrize(("derivatives", "workers"), [("finite-difference", 0), ("casadi", 2)])
def test_the_pressure_vessel_has_its_known_optimum(derivatives, workers):
    result = solve(vessel(derivatives=derivatives), workers=workers)
    assert (result.status, result.feasible, result.warnings) == ("optimal", True, [])
    assert result.objective == pytest.approx(VESSEL_COST, rel=1e-6)
    assert thicknesses(result) == thicknesses(result.best) == (13 / 16, 7 / 16)
    assert result.bound == pytest.approx(result.objective, rel=1e-6)
    assert "\nbound = 6059.7" in result.summary()


@pytest.mark.parametrize(
    ("seed", "derivatives"), [*((seed, "casadi") for seed in range(4)), (0, "finite-difference")]
)
def test_a_convex_problem_has_the_answer_of_enumeration(seed, derivatives):
    seeded = Seeded(seed)
    result, expected = (
        solve(seeded.problem(derivatives=derivatives), workers=0),
        seeded.enumerated(),
    )
    assert result.status == ("optimal" if expected else "infeasible")
    if expected:
        counts = [own["count"] for own in result.local.values()]
        assert (result.shared["size"], *counts) == expected[1]
        assert result.objective == pytest.approx(expected[0], rel=1e-5)


@pytest.mark.parametrize("derivatives", DERIVATIVES)
def test_a_knapsack_whose_leaves_have_no_free_variable_agrees_with_highs(derivatives):
    worth, mass = np.array([[9, 7], [6, 3]]), np.array([[6, 5], [5, 3]])

    def packed(v):
        return {"f": -np.sum(worth * v["take"]), "mass": np.sum(mass * v["take"])}

    take = Variable("take", (2, 2), lower=0, upper=1, integer=True)
    problem = alone(packed, [take], Constraint("mass", upper=10.5), derivatives=derivatives)
    result = solve(problem, workers=0)
    limit = LinearConstraint(mass.ravel(), ub=10.5)
    assert result.status == "optimal"
    assert (
        result.objective
        == milp(-worth.ravel(), integrality=1, bounds=(0, 1), constraints=limit).fun
    )
    assert set(result.local["d"]["take"].flat) == {0, 1}


def test_a_value_that_is_almost_whole_is_not_trusted():
    """The relaxation opens the plant by 1e-6, which the fixed cost hardly sees."""

    def plant(v):
        return {"f": 3 * v["open"] - 5 * v["made"], "capacity": v["made"] - 1e6 * v["open"]}

    variables = [Variable("open", choices=[0, 1]), Variable("made", lower=0, upper=1)]
    problem = alone(plant, variables, Constraint("capacity", upper=0), derivatives="casadi")
    result = solve(problem, workers=0)
    assert result.local["d"]["open"] == 1 and result.objective == pytest.approx(-2)


def test_a_large_constant_in_the_objective_closes_no_node():
    def valley(v):
        x, y = v["x"][0], v["x"][1]
        return {"f": 1e7 + 30 * (y - 0.4 * x) ** 2 + 0.1 * (x - 3.6) ** 2}

    best = min(itertools.product(range(-9, 10), repeat=2), key=lambda x: valley({"x": x})["f"])
    result = solve(alone(valley, [Variable("x", 2, integer=True)], derivatives="casadi"), workers=0)
    assert tuple(result.local["d"]["x"]) == best


@pytest.mark.parametrize("lower", [1.2, 5], ids=["between values", "nowhere"])
def test_with_no_feasible_choice_the_result_is_a_catalogue_design_and_what_it_breaks(lower):
    gap = Constraint("g", lower=lower, upper=lower + 0.3)
    problem = alone(lambda v: {"f": v["t"], "g": v["t"]}, [Variable("t", choices=[1, 2, 3])], gap)
    result = solve(problem, workers=0)
    assert (result.status, result.feasible, result.best) == ("infeasible", False, None)
    assert result.local["d"]["t"] in (1, 2, 3) and result.violations[0]["name"] == "g"
    assert ("between its values" in result.message) == (lower == 5)


def test_a_node_that_cannot_be_solved_is_not_closed():
    calls = []

    def holed(v):
        calls.append(v)
        if v["t"] >= 2:
            raise coopt.EvaluationError("no mesh")
        return {"f": (v["t"] - 1.8) ** 2}

    result = solve(alone(holed, [Variable("t", start=1, choices=[0, 1, 2])]), workers=0)
    assert (result.status, result.local["d"]["t"]) == ("acceptable", 1)
    assert result.bound == pytest.approx(0, abs=1e-6)
    assert "a better design may exist" in result.warnings[0]
    assert result.evaluations["d"]["function"] == len(calls)


def test_an_error_at_the_start_is_raised_as_it_is_with_no_choices():
    with pytest.raises(coopt.DisciplineError, match="ZeroDivisionError"):
        solve(alone(lambda v: 1 / 0, [Variable("t", integer=True)]), workers=0)


def test_counts_and_history_cover_the_whole_search():
    calls, rows = [], []

    def bowl(v):
        calls.append(v)
        return {"f": np.sum((v["x"] - [0.4, 1.7]) ** 2)}

    result = solve(alone(bowl, [Variable("x", 2, integer=True)]), workers=0, callback=rows.append)
    assert result.local["d"]["x"].tolist() == [0, 2] and nodes(result) > 2
    assert result.evaluations["d"]["function"] == len(calls)
    assert rows == result.history
    assert [row["iteration"] for row in rows] == list(range(result.iterations + 1))
    for key, total in (("rounds", result.rounds), ("seconds", result.timing["total"])):
        column = [*(row[key] for row in rows), total]
        assert column == sorted(column)


def stopping_in(node, how):
    def callback(row):
        if row["node"] == node and how == "signal":
            raise KeyboardInterrupt
        return row["node"] == node

    return callback


@pytest.mark.parametrize("how", ["callback", "signal", "iterations"])
def test_a_search_that_is_stopped_returns_its_incumbent(whole, how):
    last = nodes(whole) - 1
    first_row = next(row for row in whole.history if row["node"] == last)
    stop = {"callback": stopping_in(last, how)}
    if how == "iterations":
        stop = {"max_iterations": first_row["iteration"] - 1}
    result = solve(traced(), workers=0, **stop)
    assert result.status == ("iteration_limit" if how == "iterations" else "interrupted")
    assert result.feasible and all((16 * t).is_integer() for t in thicknesses(result))
    assert result.bound < VESSEL_COST <= result.objective * (1 + 1e-6)
    assert result.iterations <= stop.get("max_iterations", np.inf)


def test_a_search_that_is_stopped_early_has_a_bound_and_no_design():
    result = solve(traced(), workers=0, callback=stopping_in(1, "callback"))
    assert (result.feasible, result.best, result.local) == (False, None, {})
    assert result.bound == pytest.approx(5885.33, rel=1e-5)  # the continuous vessel
    assert "objective =" not in result.summary() and "bound = 5885" in result.summary()


def test_a_search_resumes_from_its_folder_and_leaves_its_result_there(whole, tmp_path):
    stopped = solve(traced(), workers=0, run_dir=tmp_path, callback=stopping_in(3, "callback"))
    assert Result.load(tmp_path).status == stopped.status == "interrupted"
    rows = []
    result = solve(traced(), workers=0, run_dir=tmp_path, callback=rows.append)
    assert rows[0]["node"] == 3 and nodes(result) == nodes(whole)
    assert (result.status, thicknesses(result)) == ("optimal", thicknesses(whole))
    assert json.loads(Result.load(tmp_path).to_json()) == json.loads(result.to_json())
    again = solve(traced(), workers=0, run_dir=tmp_path, callback=pytest.fail)
    assert (again.objective, again.evaluations) == (result.objective, result.evaluations)


def test_a_warm_start_from_the_catalogue_is_the_first_incumbent(whole):
    result = solve(traced(), workers=0, start=whole, callback=stopping_in(1, "callback"))
    assert result.objective == pytest.approx(VESSEL_COST) and result.bound is None


def test_a_design_in_a_region_that_was_called_infeasible_is_not_optimal():
    """The limit holds only close to 4, and the relaxation ends on the lesser peak at 3."""

    def peaks(v):
        t = v["t"]
        return {"f": t, "g": 0.5 - (t - 3) ** 2 + 3 * np.exp(-1e4 * (t - 4) ** 2)}

    choice = Variable("t", start=2.9, choices=[0, 4, 9])
    problem = alone(peaks, [choice], Constraint("g", lower=1), derivatives="casadi")
    result = solve(problem, workers=0)
    assert (result.status, result.local["d"]["t"]) == ("acceptable", 4)
    assert "ended `infeasible`" in result.message
