"""What all the methods that work on copies must do, across real processes and on hard input."""

import numpy as np
import pytest
from support.copy_problems import workshops

from coopt import Constraint, Discipline, Link, Objective, Problem, ProblemError, Variable, solve
from coopt.problems import get

METHODS = ["benders", "collaborative", "modified-collaborative", "convexify"]
BUNDLE = ("modified-collaborative", {"master": "bundle"})
VARIANTS = [
    *((method, {}) for method in METHODS),
    BUNDLE,
    ("collaborative", {"form": "copies"}),
]
SELLAR = 3.183394


def pair(function, first=(), second=(), shared=None):
    shared = [Variable("x", start=0.5)] if shared is None else shared
    return Problem(
        [
            Discipline(
                name,
                function,
                shared=shared,
                local=[Variable("y", start=0.5, lower=0, upper=5)],
                outputs=[Objective("f"), *outputs],
            )
            for name, outputs in (("a", first), ("b", second))
        ]
    )


def bowl(v):
    assert 0 <= v["y"] <= 5
    x = v.get("x", 0.0)
    return {"f": x**2 + (v["y"] - 2) ** 2, "shift": x, "area": v["y"] ** 2}


@pytest.mark.parametrize(("method", "options"), VARIANTS)
def test_a_convex_problem_with_a_binding_constraint_and_link_is_solved(method, options):
    result = solve(workshops(), method=method, options=options, workers=2)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(6, abs=1e-5)
    design = [result.shared["x"], result.local["a"]["y"], result.local["b"]["y"]]
    assert design == pytest.approx([1, 1, 2], abs=1e-5)
    prices = [result.multipliers["a"]["load"], result.links["budget"]["multiplier"]]
    assert prices == pytest.approx([-2, -2], abs=1e-4)


@pytest.mark.parametrize(
    ("method", "options", "derivatives"),
    [
        ("collaborative", {}, "exact"),
        ("modified-collaborative", {}, "exact"),
        (*BUNDLE, "finite-difference"),
        ("convexify", {}, "finite-difference"),
    ],
)
def test_sellar_is_solved(method, options, derivatives):
    problem = get("sellar", derivatives=derivatives)
    result = solve(problem, method=method, options=options, workers=2)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(SELLAR, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_curved_link_alone_ties_disciplines_with_finite_differences(method):
    link = Link("area", upper=2)
    result = solve(pair(bowl, [link], [link], shared=[]), method=method, workers=0)
    assert result.status == "optimal"
    assert [result.local[name]["y"] for name in "ab"] == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize("method", ["modified-collaborative", "convexify"])
@pytest.mark.parametrize(("limits", "total"), [({"equals": 5}, 5), ({"lower": 5, "upper": 6}, 5)])
def test_a_link_may_be_an_equality_or_a_range(method, limits, total):
    result = solve(workshops(**limits), method=method, workers=0)
    assert result.status == "optimal"
    assert result.links["budget"]["total"] == pytest.approx(total, abs=1e-5)
    assert result.objective == pytest.approx(solve(workshops(**limits), workers=0).objective)


@pytest.mark.parametrize("method", ["modified-collaborative", "convexify"])
def test_a_region_where_evaluations_fail_is_avoided(method):
    failures = []

    def fragile(v):
        if v["x"] > 0.8:
            failures.append(v["x"])
            return {"f": np.nan}
        return {"f": np.exp(2 * v["x"]) - 8 * v["x"] + v["y"]}

    result = solve(pair(fragile), method=method, workers=0)
    assert failures
    assert result.status == "optimal"
    assert result.shared["x"] == pytest.approx(np.log(2), abs=1e-5)


@pytest.mark.parametrize("method", ["benders", "modified-collaborative"])
def test_outputs_printed_to_eight_digits_end_near_the_answer(method):
    def printed(v):
        return {name: float(f"{value:.7e}") for name, value in bowl(v).items()}

    link = Link("area", upper=2)
    result = solve(pair(printed, [link], [link]), method=method, workers=0)
    assert result.success
    assert result.objective == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("method", ["benders", "modified-collaborative"])
def test_constraints_in_conflict_are_infeasible(method):
    problem = pair(bowl, [Constraint("shift", lower=1)], [Constraint("shift", upper=0)])
    result = solve(problem, method=method, workers=0)
    assert result.status == "infeasible"
    assert "conflict" in result.message


def test_a_discipline_that_cannot_meet_its_own_constraints_is_named():
    result = solve(pair(bowl, [Constraint("area", upper=-1)]), method="benders", workers=0)
    assert result.status == "infeasible"
    assert result.message.startswith("a: its own constraints")


def test_a_run_that_was_stopped_goes_on_from_its_last_design(tmp_path):
    arguments = {"method": "convexify", "workers": 0, "run_dir": tmp_path}
    stopped = solve(workshops(), **arguments, callback=lambda row: row["iteration"] == 2)
    assert stopped.status == "interrupted"
    assert stopped.sensitivities["a"]["x"] != 0
    result = solve(workshops(), **arguments)
    assert result.status == "optimal"
    assert result.history[2]["objective"] == pytest.approx(stopped.objective)


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        ("benders", "penalty", 0),
        ("benders", "gap", -1),
        ("modified-collaborative", "master", "smooth"),
        ("convexify", "c", -1),
        ("convexify", "alpha", 2),
    ],
)
def test_an_option_out_of_range_is_refused_by_name(method, name, value):
    with pytest.raises(ProblemError, match=f'"{name}" of "{method}"'):
        solve(workshops(), method=method, options={name: value}, workers=0)


@pytest.mark.parametrize("method", METHODS)
def test_a_row_that_binds_at_no_price_does_not_spoil_optimal(method):
    def free(v):
        return {"f": (v["x"] - 1) ** 2 + (v["y"] - 1) ** 2, "sum": v["x"] + v["y"]}

    result = solve(pair(free, [Constraint("sum", upper=2)]), method=method, workers=0)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(0, abs=1e-5)
    assert result.multipliers["a"]["sum"] == pytest.approx(0, abs=1e-2)


def test_a_subproblem_that_is_not_solved_says_how_it_ended():
    wrong = Discipline(
        "wing",
        lambda v: {"f": v["x"] ** 2 + (v["y"] - 1) ** 2},
        shared=[Variable("x", start=1)],
        local=[Variable("y", start=3)],
        outputs=[Objective("f")],
        jacobian=lambda v: {"f": {"x": 2 * v["x"], "y": -1.0}},
    )
    result = solve(Problem([wrong]), method="benders", workers=0)
    assert result.status == "failed"
    assert "wing: its subproblem could not be solved (" in result.message
    assert "at optimality" in result.message and "wrong derivatives" in result.message
