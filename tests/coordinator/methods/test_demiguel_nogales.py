"""`gauss-seidel`, `one-step`, `bilevel` and `direct`, on problems beyond the paper's form."""

import subprocess

import numpy as np
import pytest
from support.commands import COOPT, SELLAR_OPTIMUM, free_port

from coopt import Constraint, Discipline, Link, Objective, Problem, Variable, solve
from coopt.problems import get

DECOMPOSED = ["gauss-seidel", "one-step", "bilevel"]
METHODS = [*DECOMPOSED, "direct"]


def budget_problem(**limits):
    """Both the row and the link bind: x = y₁ = 0.75 and y₂ = 2.25, at the prices 1 and 3.5."""
    x, y = Variable("x", start=0), Variable("y", start=0)

    def first(v):
        return {"f": (v["y"] - 3) ** 2 + (v["x"] - 1) ** 2, "c": v["y"] - v["x"], "use": v["y"]}

    def second(v):
        return {"f": (v["y"] - 4) ** 2 + v["x"] ** 2, "use": v["y"]}

    roles = [Objective("f"), Link("use", **limits)]
    return Problem(
        [
            Discipline(
                "first", first, shared=[x], local=[y], outputs=[*roles, Constraint("c", upper=0)]
            ),
            Discipline("second", second, shared=[x], local=[y], outputs=roles),
        ]
    )


def check_budget(result):
    assert result.status == "optimal"
    assert result.objective == pytest.approx(8.75, abs=1e-5)
    assert result.shared["x"] == pytest.approx(0.75, abs=1e-5)
    assert result.local["second"]["y"] == pytest.approx(2.25, abs=1e-5)
    assert result.multipliers["first"]["c"] == pytest.approx(-1, abs=1e-4)
    assert result.links["use"] == pytest.approx({"total": 3, "multiplier": -3.5}, abs=1e-4)
    assert result.sensitivities["second"]["x"] == pytest.approx(1.5, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_binding_row_and_link_are_met_across_processes(method):
    result = solve(budget_problem(upper=3), method=method, workers=2)
    check_budget(result)
    assert (result.bytes > 0) == (method != "direct")


@pytest.mark.parametrize("method", METHODS)
def test_a_link_may_be_an_equality(method):
    check_budget(solve(budget_problem(equals=3), method=method, workers=0))


@pytest.mark.parametrize("method", DECOMPOSED)
def test_sellar_is_solved_across_processes(method):
    result = solve(get("sellar"), method=method, workers=2)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(SELLAR_OPTIMUM, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_sellar_is_solved_by_finite_differences(method):
    result = solve(get("sellar", derivatives="finite-difference"), method=method, workers=0)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(SELLAR_OPTIMUM, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_point_with_no_answer_is_stepped_round_and_none_lies_outside_the_bounds(method):
    failures = []

    def fragile(v):
        assert 0 <= v["x"] <= 50
        assert v["y"] >= -1
        if v["x"] > 4:
            failures.append(v["x"])
            return {"f": np.nan}
        return {"f": np.exp(v["x"] - 3) - 9 * v["x"] / 10 + (v["y"] + v["x"]) ** 2 / 1000}

    x, y = Variable("x", start=0.5, lower=0, upper=50), Variable("y", start=1, lower=-1)
    only = Discipline("only", fragile, shared=[x], local=[y], outputs=[Objective("f")])
    result = solve(Problem([only]), method=method, workers=0)
    assert result.status == "optimal"
    assert failures
    x = result.shared["x"]
    assert np.exp(x - 3) - 0.9 + (x - 1) / 500 == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_limits_that_conflict_are_called_infeasible(method):
    x = Variable("x", start=0)
    problem = Problem(
        Discipline(
            name,
            lambda v: {"f": v["x"] ** 2, "c": v["x"]},
            shared=[x],
            outputs=[Objective("f"), Constraint("c", **limit)],
            derivatives="casadi",
        )
        for name, limit in (("low", {"upper": 1}), ("high", {"lower": 2}))
    )
    result = solve(problem, method=method, workers=0, max_iterations=100)
    assert result.status == "infeasible"
    assert "high (c), low (c)" in result.message


@pytest.mark.parametrize("method", METHODS)
def test_a_stopped_run_goes_on_from_its_folder(method, tmp_path):
    settings = {"method": method, "workers": 0, "run_dir": tmp_path}
    stopped = solve(get("sellar"), callback=lambda row: row["iteration"] == 5, **settings)
    assert stopped.status == "interrupted"
    resumed = solve(get("sellar"), **settings)
    assert resumed.status == "optimal"
    assert resumed.history[5]["objective"] == pytest.approx(stopped.objective, rel=1e-3)
    if method != "direct":
        straight = solve(get("sellar"), method=method, workers=0)
        objectives = [[row["objective"] for row in r.history] for r in (resumed, straight)]
        assert objectives[0] == pytest.approx(objectives[1], rel=1e-9)


def test_direct_takes_the_steps_that_schur_takes_in_pieces():
    whole, pieces = (solve(get("sellar"), method=m, workers=0) for m in ("direct", "schur"))
    objectives = [[row["objective"] for row in r.history] for r in (whole, pieces)]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-7)
    assert whole.sensitivities["first"]["z"] == pytest.approx(pieces.sensitivities["first"]["z"])


def test_direct_refuses_workers_that_are_started_apart():
    door = ["--bind", f"127.0.0.1:{free_port()}", "--expect", "aero"]
    command = [*COOPT, "coordinator", "--method", "direct", *door]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert ended.returncode == 2
    assert "needs every discipline in one process" in ended.stderr


def test_bilevel_takes_newtons_steps_on_the_optimal_value_function():
    """y = x² solves the subproblem, so F*(x) = eˣ - 2x."""

    def function(v):
        return {"f": np.cosh(v["y"] - v["x"] ** 2) + np.exp(v["x"]) - 2 * v["x"] - 1}

    problem = Problem(
        [
            Discipline(
                "only",
                function,
                shared=[Variable("x", start=1.5)],
                local=[Variable("y", start=1)],
                outputs=[Objective("f")],
                derivatives="casadi",
            )
        ]
    )
    x = 1.5
    for iterations in (1, 2, 3, 4):  # the first only solves the subproblem
        result = solve(problem, method="bilevel", workers=0, max_iterations=iterations)
        assert result.shared["x"] == pytest.approx(x, abs=1e-6)
        assert result.local["only"]["y"] == pytest.approx(x**2, abs=1e-5)
        x -= 1 - 2 * np.exp(-x)


def test_bilevel_solves_the_barrier_subproblem_at_each_iterate():
    def function(v):
        return {"f": (v["y"] - 3) ** 2 + (v["x"] - 1) ** 2, "c": v["x"] - v["y"] ** 2}

    only = Discipline(
        "only",
        function,
        shared=[Variable("x", start=2)],
        local=[Variable("y", start=0.5)],
        outputs=[Objective("f"), Constraint("c", lower=0)],
        derivatives="casadi",
    )
    for iterations in (1, 2, 3):
        result = solve(Problem([only]), method="bilevel", workers=0, max_iterations=iterations)
        x, barrier = result.shared["x"], result.history[-1]["barrier"]
        roots = np.roots([-2, 6, 2 * x + 2 * barrier, -6 * x])  # of 2(y - 3) + 2μy / (x - y²)
        (exact,) = roots[np.abs(roots) < np.sqrt(x)]
        assert result.local["only"]["y"] == pytest.approx(exact, abs=1e-6)


def test_bilevel_begins_again_where_its_subproblems_lead_it_astray():
    """A reactor that is starved of cooling has several steady states."""
    plant = get("plant", scenarios=2, steps=3, energy_budget=2, seed=4)
    result = solve(plant, method="bilevel", workers=0, max_iterations=400)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(solve(plant, workers=0).objective, rel=1e-6)


def test_bilevel_says_infeasible_only_where_the_safeguard_alone_does():
    x, y = Variable("x", start=0), Variable("y", start=0)
    roles = [Objective("f"), Constraint("c", lower=1), Link("use", upper=0)]
    own = Discipline(
        "d",
        lambda v: {"f": (v["x"] - 2) ** 2, "c": v["y"], "use": v["y"]},
        shared=[x],
        local=[y],
        outputs=roles,
    )
    result = solve(Problem([own]), method="bilevel", workers=0)
    starts = [k for k, row in enumerate(result.history) if row["objective"] == pytest.approx(4)]
    assert result.status == "infeasible" and starts[-1] > 2
    assert all(row["safeguarded"] for row in result.history[starts[-1] + 1 :])
