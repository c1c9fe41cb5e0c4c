"""Scales that hide a gain from the test for optimality. Expected values are closed forms."""

import math

import numpy as np
import pytest
from support.small import minimised

from coopt import Constraint, Coupling, Discipline, Link, Objective, Problem, Variable, solve
from coopt.numerics.nlp import scale_probe

any_derivatives = pytest.mark.parametrize(
    "derivatives", ["finite-difference", "complex-step", "casadi"]
)
anywhere = pytest.mark.parametrize("where", ["local", "shared"])


def solved(function, variables, rows, where, derivatives, **settings):
    outputs = [Objective("f"), *rows]
    own = Discipline("d", function, outputs=outputs, derivatives=derivatives, **{where: variables})
    result = solve(Problem([own]), workers=0, **settings)
    assert result.status == "optimal"
    return result.objective, result.shared | result.local["d"]


@any_derivatives
@anywhere
@pytest.mark.parametrize(
    ("best", "declared"),
    [
        (2e8, {"start": 0, "lower": 0}),
        (-2e12, {"start": 0}),
        (2e12, {"start": 1, "lower": 0, "upper": 1e14}),
    ],
)
def test_a_variable_that_starts_far_below_its_magnitude_gets_there(
    best, declared, where, derivatives
):
    _, design = solved(
        lambda v: {"f": 1 + (v["x"] - 1) ** 2 + v["y"] ** 2 + 4 * (v["p"] / best - 1) ** 2},
        [Variable("p", **declared), Variable("x", start=0), Variable("y", start=0)],
        [],
        where,
        derivatives,
    )
    assert design["p"] == pytest.approx(best, rel=1e-3)


@any_derivatives
def test_so_does_one_that_acts_only_through_a_constraint(derivatives):
    objective, _ = solved(
        lambda v: {"f": v["x"], "c": v["x"] - (v["p"] / 1e11 - 2) ** 2},
        [Variable("p", start=1), Variable("x", start=0)],
        [Constraint("c", lower=1)],
        "local",
        derivatives,
    )
    assert objective == pytest.approx(1, rel=1e-5)


@any_derivatives
def test_so_does_one_that_acts_only_through_a_coupling(derivatives):
    load = Variable("load")
    pump = Discipline(
        "pump",
        lambda v: {"load": 3 * v["p"]},
        local=[Variable("p", start=1)],
        outputs=[Coupling(load)],
        derivatives=derivatives,
    )
    pipe = Discipline(
        "pipe",
        lambda v: {"f": (v["x"] - 1) ** 2 + (v["load"] / 1e10 - 3) ** 2},
        shared=[load],
        local=[Variable("x", start=0)],
        outputs=[Objective("f")],
        derivatives=derivatives,
    )
    result = solve(Problem([pump, pipe]), workers=0)
    assert result.status == "optimal"
    assert result.local["pump"]["p"] == pytest.approx(1e10, rel=1e-3)


@anywhere
@pytest.mark.parametrize("unit", [1e4, 1e8])
def test_so_does_one_whose_effect_six_digits_hide(unit, where):
    def printed(v):
        return {"f": float(f"{1 + (v['x'] - 1) ** 2 + (v['p'] / unit - 2) ** 2:.5e}")}

    variables = {where: [Variable("p", start=1), Variable("x", start=0)]}
    own = Discipline("d", printed, outputs=[Objective("f")], **variables)
    result = solve(Problem([own]), workers=0)
    assert result.success and result.objective == pytest.approx(1, abs=1e-4)


def test_each_scenario_of_a_batch_gets_there():
    def cost(v):
        return {"f": (v["x"] - 1) ** 2 + (v["p"] / v["best"] - 1) ** 2}

    bests = np.geomspace(1e9, 1e13, 12)
    scenarios = [
        Discipline(
            f"s{k}",
            cost,
            shared=[Variable("x", start=0)],
            local=[Variable("p", start=1)],
            outputs=[Objective("f")],
            parameters={"best": best},
            derivatives="casadi",
        )
        for k, best in enumerate(bests)
    ]
    result = solve(Problem(scenarios), workers=0)
    assert result.status == "optimal"
    assert [result.local[f"s{k}"]["p"] for k in range(12)] == pytest.approx(bests, rel=1e-3)


@pytest.mark.parametrize("method", ["direct", "bilevel", "modified-collaborative"])
def test_other_methods_get_there_too(method):
    objective, _ = solved(
        lambda v: {"f": 1 + (v["x"] - 1) ** 2 + (v["p"] / 1e10 - 2) ** 2},
        [Variable("p", start=0), Variable("x", start=0)],
        [],
        "local",
        "complex-step",
        method=method,
    )
    assert objective == pytest.approx(1, rel=1e-5)


def test_a_method_that_keeps_the_declared_scales_asks_for_one():
    result = minimised(
        lambda v: (v["x"] - 1) ** 2 + (v["p"] / 1e10 - 2) ** 2,
        [Variable("p", start=0), Variable("x", start=0)],
        settings={"method": "multilevel"},
    )
    assert result.status == "failed" and "give it a scale" in result.message


@any_derivatives
@pytest.mark.parametrize(
    ("where", "start", "kind"), [("local", 0, Constraint), ("shared", 1, Link)]
)
def test_a_linear_programme_with_tiny_limits_reaches_its_vertex(where, start, kind, derivatives):
    _, design = solved(
        lambda v: {"f": -v["x"] - v["y"], "a": v["x"] + 2 * v["y"], "b": 3 * v["x"] + v["y"]},
        [Variable(name, start=start, lower=0) for name in "xy"],
        [kind("a", upper=4e-8), kind("b", upper=7e-8)],
        where,
        derivatives,
    )
    assert [1e8 * design["x"], 1e8 * design["y"]] == pytest.approx([2, 1], rel=1e-3)


def test_an_ordinary_problem_ends_with_no_run_away_from_its_answer():
    points = []

    def function(v):
        points.append(v["x"].copy())
        return ((v["x"] - [1, 2, 3]) ** 2).sum()

    result = minimised(function, [Variable("x", 3, start=0)], derivatives="complex-step")
    assert result.status == "optimal"
    assert points[-1].real == pytest.approx([1, 2, 3], abs=1e-3)


def test_a_model_that_raises_far_from_the_design_costs_few_runs_and_not_the_result():
    far = []

    def function(v):
        far.extend([v["spare"]] * (abs(v["spare"]) > 100))
        return {"f": (v["x"] - 1) ** 2, "c": math.exp(v["spare"])}

    variables = [Variable("x", start=0), Variable("spare", start=0)]
    result = minimised(function, variables, [Constraint("c", upper=5)])
    assert result.status == "optimal" and 1 <= len(far) <= 4


@pytest.mark.parametrize(("way", "room"), [(1.0, 2.0), (-1.0, -1.5)])
def test_a_probe_ends_on_the_bound(way, room):
    one, yes = np.ones(1), np.ones(1, dtype=bool)
    at = scale_probe.ProbeSite(one, -0.5 * one, 3 * one, -1e-9 * way * one, one, ~yes, ~yes, yes)
    best, fall = scale_probe._descent(
        at, way * one, 1e-8, 1e-12, lambda move: (-1e-9 * way * move[0], 0.0)
    )
    assert (best[0], fall) == pytest.approx((room, 1e-9 * abs(room)))
