"""Designs that meet the first-order conditions, or seem to, and are no optimum.

Expected values are closed forms.
"""

import math

import numpy as np
import pytest
from scipy.optimize import bisect
from support.verdicts import any_derivatives, anywhere, design, solved

from coopt import (
    Constraint,
    Coupling,
    Discipline,
    EvaluationError,
    Link,
    Objective,
    Problem,
    Variable,
    solve,
)
from coopt.numerics import tuning


@any_derivatives
@anywhere
@pytest.mark.parametrize("unit", [1e-9, 1e-15])
def test_a_fit_in_tiny_units_finds_its_parameters(unit, where, derivatives):
    times = np.linspace(0, 3, 12)

    def misfit(v):
        return sum((v["a"] * np.exp(-v["k"] * t) - 6 * unit * np.exp(-0.8 * t)) ** 2 for t in times)

    variables = [Variable("a", start=4 * unit), Variable("k", start=1.5)]
    result = solved(misfit, variables, where=where, derivatives=derivatives)
    assert result.success
    assert [design(result)["a"] / unit, design(result)["k"]] == pytest.approx([6, 0.8], rel=1e-3)


@any_derivatives
def test_an_equality_in_tiny_units_is_met(derivatives):
    def charges(v):
        return {"f": v["x"] ** 2 + v["y"] ** 2, "c": 1.6e-19 * (v["x"] + v["y"] - 4)}

    variables = [Variable("x", start=1), Variable("y", start=0.5)]
    result = solved(charges, variables, [Constraint("c", equals=0)], derivatives=derivatives)
    assert (result.status, result.objective) == ("optimal", pytest.approx(8))


@any_derivatives
def test_a_start_at_the_optimum_but_for_rounding_is_not_magnified(derivatives):
    result = solved(
        lambda v: (v["x"] - 0.3) ** 2, [Variable("x", start=0.1 + 0.2)], derivatives=derivatives
    )
    assert result.status == "optimal" and design(result)["x"] == pytest.approx(0.3)


@anywhere
@pytest.mark.parametrize("bounds", [{}, {"lower": 0, "upper": 10}])
@pytest.mark.parametrize("smooth_share", [0, 0.05])
def test_a_rounded_term_beside_smooth_ones_is_minimised(where, bounds, smooth_share):
    def cost(v):
        term = (v["size"] - 4) ** 2
        return round(term, 2) + smooth_share * (v["size"] - 2) ** 2 + (v["speed"] - 2) ** 2

    variables = [Variable("size", start=1, **bounds), Variable("speed", start=0)]
    result = solved(cost, variables, where=where)
    least = 4 * smooth_share / (1 + smooth_share)
    assert result.success and result.objective < least + 0.05


def test_it_takes_the_long_line_to_see_a_rounded_term_whose_variable_has_a_slope():
    def cost(v):
        return round((v["x"] - 4) ** 2, 2) + 0.05 * (v["x"] - 2) ** 2

    with tuning.without("stair_search"):
        assert not solved(cost, [Variable("x", start=2)]).success
    result = solved(cost, [Variable("x", start=2)])
    assert result.success and result.objective < 0.25


@anywhere
@pytest.mark.parametrize("accuracy", [1e-4, 1e-6, 1e-8])
def test_a_model_that_bisects_inside_is_minimised(accuracy, where):
    def cost(v):
        deflection = bisect(lambda d: d**3 + d - v["load"], -1, 8, xtol=accuracy)
        return (deflection - 2.325) ** 2 + 0.05 * v["load"] + 0.444375

    result = solved(cost, [Variable("load", start=1, lower=0, upper=25)], where=where)
    assert result.success and result.objective == pytest.approx(1.05, abs=1e-3)


@any_derivatives
@anywhere
@pytest.mark.parametrize(("epoch", "box"), [(1.6e9, np.inf), (-4e6, np.inf), (1.6e9, 200)])
def test_a_feature_far_from_the_origin_is_found(epoch, box, where, derivatives):
    clock = epoch + np.linspace(-150, 150, 31)

    def pulse(height, peak, t):
        return height * np.exp(-(((t - peak) / 30) ** 2))

    def misfit(v):
        return sum((pulse(v["height"], v["peak"], t) - pulse(5, epoch + 25, t)) ** 2 for t in clock)

    peak = Variable("peak", start=epoch, lower=epoch - box, upper=epoch + box)
    result = solved(
        misfit, [Variable("height", start=4), peak], where=where, derivatives=derivatives
    )
    assert result.success and design(result)["peak"] - epoch == pytest.approx(25, abs=0.01)


@any_derivatives
@pytest.mark.parametrize("count", [2, 3])
def test_like_plants_with_economies_of_scale_do_not_share_evenly(count, derivatives):
    def plant(v):
        return {"cost": np.sqrt(4 + v["output"]), "supply": v["output"]}

    output = Variable("output", start=2, lower=0, upper=30)
    outputs = [Objective("cost"), Link("supply", lower=12)]
    plants = [
        Discipline(f"p{k}", plant, local=[output], outputs=outputs, derivatives=derivatives)
        for k in range(count)
    ]
    result = solve(Problem(plants), workers=0)
    assert (result.status, result.objective) == ("optimal", pytest.approx(4 + 2 * (count - 1)))


@any_derivatives
@anywhere
def test_like_variables_do_not_stay_equal_on_a_ridge(where, derivatives):
    def plants(v):
        x = v["x"]
        return {"f": np.sqrt(4 + x[0]) + np.sqrt(4 + x[1]), "c": x[0] + x[1]}

    x = Variable("x", 2, start=2, lower=0, upper=30)
    result = solved(plants, [x], [Constraint("c", lower=12)], where, derivatives)
    assert (result.status, result.objective) == ("optimal", pytest.approx(6))


@any_derivatives
@anywhere
def test_a_start_on_a_saddle_is_left(where, derivatives):
    def pen(v):
        return {"f": -v["depth"] * v["width"], "c": 2 * v["depth"] + v["width"]}

    variables = [Variable(name, start=0, lower=0, upper=20) for name in ("depth", "width")]
    result = solved(pen, variables, [Constraint("c", upper=20)], where, derivatives)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-50))


@any_derivatives
@anywhere
def test_a_saddle_that_the_steps_lead_to_is_left(where, derivatives):
    def valley(v):
        return (v["x"] - 3) ** 2 + (v["y"] ** 2 - 1) ** 2

    variables = [Variable("x", start=0), Variable("y", start=0)]
    result = solved(valley, variables, where=where, derivatives=derivatives)
    assert (result.status, result.objective) == ("optimal", pytest.approx(0, abs=1e-8))


@pytest.mark.parametrize("derivatives", ["finite-difference", "complex-step"])
@anywhere
@pytest.mark.parametrize("upper", [np.inf, 5000])
def test_a_fit_that_starts_on_a_plateau_leaves_it(upper, where, derivatives):
    times = np.linspace(60, 1800, 30)

    def misfit(v):
        excess, constant, room = v["p"]
        model = excess * np.exp(-times / constant) + room
        return np.sum((model - 55 * np.exp(-times / 500) - 21) ** 2)

    p = Variable("p", 3, start=1, lower=[-np.inf, 0.01, -np.inf], upper=[np.inf, upper, np.inf])
    result = solved(misfit, [p], where=where, derivatives=derivatives)
    assert result.success and design(result)["p"] == pytest.approx([55, 500, 21], rel=1e-3)


@any_derivatives
@anywhere
def test_the_greatest_violation_is_not_called_infeasible(where, derivatives):
    def site(v):
        x, y = v["place"][0], v["place"][1]
        return {"f": x**2 + 4 * y**2, "c": x**2 + y**2}

    place = Variable("place", 2, lower=-10, upper=10)
    result = solved(site, [place], [Constraint("c", lower=9)], where, derivatives)
    assert (result.status, result.objective) == ("optimal", pytest.approx(9))


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(
    ("exp", "derivatives"),
    [(np.exp, "finite-difference"), (math.exp, "finite-difference"), (np.exp, "casadi")],
)
@anywhere
def test_exponential_growth_is_unbounded(exp, derivatives, where):
    years = Variable("years", start=1, lower=0)
    result = solved(lambda v: -exp(v["years"] / 2), [years], where=where, derivatives=derivatives)
    assert result.status == "failed" and "unbounded" in result.message


@anywhere
@pytest.mark.parametrize("error", [EvaluationError, ValueError])
def test_an_optimum_stands_if_the_restart_beside_it_cannot_be_evaluated(error, where):
    def fragile(v):
        if abs(v["y"]) > 1e-3:
            raise error("outside the table")
        return (v["x"] - 3) ** 2 + v["y"] ** 2

    variables = [Variable("x", start=0), Variable("y", start=0)]
    result = solved(fragile, variables, where=where, derivatives="complex-step")
    assert (result.status, design(result)["x"]) == ("optimal", pytest.approx(3))
    assert any("saddle" in warning for warning in result.warnings)


@pytest.mark.parametrize("workers", [0, 2])
def test_a_restart_that_finds_nothing_better_returns_to_the_very_design(workers):
    def plant(v):
        return {"cost": np.exp(v["output"] / 4), "supply": v["output"]}

    outputs = [Objective("cost"), Link("supply", lower=12)]
    plants = [
        Discipline(name, plant, local=[Variable("output", start=2)], outputs=outputs)
        for name in ("east", "west")
    ]
    result = solve(Problem(plants), workers=workers)
    first = next(row for row in result.history[1:] if row["step"] == 0)["iteration"] - 1
    assert (result.status, result.warnings) == ("optimal", [])
    assert result.objective == result.history[first]["objective"]
    assert result.local["east"]["output"] == result.local["west"]["output"] == pytest.approx(6)


def test_a_limit_that_falls_inside_the_restart_keeps_the_optimum():
    def bowl(v):
        return np.sum(np.exp(v["x"]) - 2 * v["x"])

    whole = solved(bowl, [Variable("x", 2, start=0)])
    first = next(row for row in whole.history[1:] if row["step"] == 0)["iteration"] - 1
    for limit in range(first, whole.iterations + 1):
        result = solved(bowl, [Variable("x", 2, start=0)], max_iterations=limit)
        assert (result.status, result.objective) == ("optimal", whole.objective)
        assert result.iterations <= limit


@any_derivatives
@pytest.mark.parametrize("start", [0, 1])
def test_a_coupling_in_tiny_units_is_made_to_agree(start, derivatives):
    leak = Variable("leak", start=start)
    seal = Discipline(
        "seal",
        lambda v: {"cost": v["x"], "leak": 1e-9 / v["x"]},
        local=[Variable("x", start=1, lower=0.1, upper=10)],
        outputs=[Objective("cost"), Coupling(leak)],
        derivatives=derivatives,
    )
    tank = Discipline(
        "tank",
        lambda v: {"loss": v["leak"] / 1e-9},
        shared=[leak],
        outputs=[Constraint("loss", upper=0.25)],
        derivatives=derivatives,
    )
    result = solve(Problem([seal, tank]), workers=0, max_iterations=100)
    assert result.success and result.objective == pytest.approx(4, rel=1e-4)


@any_derivatives
def test_limits_on_a_clock_hold_to_a_millisecond(derivatives):
    def schedule(v):
        return {"f": 1.7e9 - v["t"], "early": v["t"], "late": v["t"]}

    def until(earliest):
        rows = [Constraint("early", lower=1.7e9 + earliest), Constraint("late", upper=1.7e9 + 5)]
        return solved(schedule, [Variable("t", start=1.7e9 + 1)], rows, derivatives=derivatives)

    assert until(0).success and until(0).objective == pytest.approx(-5, abs=1e-3)
    assert (until(5.2).status, until(5.2).feasible) == ("infeasible", False)


@anywhere
def test_stationary_points_with_no_curvature_are_left_with_hessians(where):
    def box(v):
        x = v["x"]
        return {"f": x[0] ** 2 + x[1] ** 2 + x[2] ** 2, "c": x[0] * x[1] * x[2]}

    sides, x = [Variable("x", 3, start=0)], [Variable("x", start=1, lower=-2, upper=3)]
    results = [
        solved(box, sides, [Constraint("c", lower=8)], where, "casadi"),
        solved(lambda v: (box(v)["c"] - 8) ** 2, sides, (), where, "casadi"),
        solved(lambda v: v["x"] ** 3, x, (), where, "casadi"),
    ]
    assert {result.status for result in results} == {"optimal"}
    assert [result.objective for result in results] == pytest.approx([12, 0, -8], abs=1e-6)


@any_derivatives
def test_a_valley_between_a_plateau_and_a_bound_is_found(derivatives):
    def misfit(v):
        return sum((np.exp(-v["k"] * t) - np.exp(-0.7 * t)) ** 2 for t in np.linspace(0, 10, 21))

    result = solved(misfit, [Variable("k", start=100, lower=0)], derivatives=derivatives)
    assert result.success and design(result)["k"] == pytest.approx(0.7, abs=1e-5)


def test_a_warm_start_from_a_suspected_saddle_is_judged_again():
    def ridge(v):
        return (v["a"] + v["b"] - 2) ** 2 - (v["a"] - v["b"]) ** 2 + (v["a"] - v["b"]) ** 4

    variables = [Variable("a", start=0), Variable("b", start=0)]
    first = solved(ridge, variables, max_iterations=2)
    assert any("saddle" in warning for warning in first.warnings)
    assert solved(ridge, variables, start=first.best).objective == pytest.approx(-0.25)


@any_derivatives
def test_an_infeasible_run_ends_at_its_least_violation_after_the_restart_beside_it(derivatives):
    def rows(v):
        return {
            "f": 0 * v["x"],
            "low": v["x"] ** 3 + v["y"] ** 2,
            "high": v["x"] ** 3 + v["y"] ** 2,
        }

    limits = [Constraint("low", upper=1), Constraint("high", lower=3)]
    result = solved(
        rows, [Variable("x", start=2), Variable("y", start=0)], limits, derivatives=derivatives
    )
    assert result.status == "infeasible"
    assert [broken["value"] for broken in result.violations] == pytest.approx([2, 2], abs=1e-3)
