"""Faults that users of optimisers meet. Expected values are closed forms or published."""

import math

import numpy as np
import pytest
from support.ipopt import solve_with_ipopt
from support.small import minimised
from support.structured import structured_problem

from coopt import (
    Constraint,
    Coupling,
    Discipline,
    DisciplineError,
    EvaluationError,
    Link,
    Objective,
    Problem,
    Variable,
    solve,
)

both_steps = pytest.mark.parametrize("derivatives", ["finite-difference", "casadi"])


def near(expected, tolerance=1e-4):
    return pytest.approx(expected, rel=tolerance, abs=1e-300)


@both_steps
def test_variables_nine_decades_apart_need_no_scale(derivatives):
    result = minimised(
        lambda v: (v["x"][0] / 1e6 - 2) ** 2 + (1e3 * v["x"][1] - 2) ** 2,
        [Variable("x", 2, start=[1e6, 1e-3])],
        derivatives=derivatives,
    )
    assert result.success
    assert result.local["d"]["x"] == near([2e6, 2e-3])


def test_a_tiny_box_is_never_left():
    calls = []
    bounds = Variable("x", start=1e-12, lower=5e-13, upper=1.5e-12)
    result = minimised(lambda v: calls.append(v["x"]) or 1e12 * v["x"], [bounds])
    assert result.success
    assert result.local["d"]["x"] == near(5e-13)
    assert min(calls) >= 5e-13 and max(calls) <= 1.5e-12


@pytest.mark.parametrize("failure", ["nan", "infinity", "raise"])
def test_a_failed_trial_point_gets_a_shorter_step(failure):
    failed = []

    def function(v):
        if v["x"] > 0:
            return v["x"] - math.log(v["x"])
        failed.append(v["x"])
        if failure == "raise":
            raise EvaluationError("negative")
        return float(failure)

    result = minimised(function, [Variable("x", start=10)])
    assert failed and result.success
    assert result.local["d"]["x"] == near(1)


def test_a_point_with_no_derivatives_gets_a_shorter_step():
    refused = []

    def jacobian(v):
        if 0.9 < v["x"] < 1.1 and not refused:
            refused.append(v["x"])
            raise EvaluationError("the adjoint diverged")
        return {"f": {"x": 2 * (v["x"] - 1)}}

    for hessian in (None, lambda v, w: {"x": {"x": 2 * w["f"]}}):
        refused.clear()
        result = minimised(
            lambda v: (v["x"] - 1) ** 2,
            [Variable("x", start=3)],
            jacobian=jacobian,
            hessian=hessian,
        )
        assert refused and result.status == "optimal"
        assert result.local["d"]["x"] == near(1)


def test_a_failed_start_names_the_discipline_the_output_and_the_inputs():
    with pytest.raises(DisciplineError, match=r'(?s)d: .*"f".*starting point.*depth.*-2\.5'):
        minimised(lambda v: math.nan, [Variable("depth", start=-2.5)])


@both_steps
def test_hock_schittkowski_71_ends_in_success(derivatives):
    def function(v):
        a, b, c, d = (v["x"][k] for k in range(4))
        squares = a * a + b * b + c * c + d * d
        return {"f": a * d * (a + b + c) + c, "product": a * b * c * d, "squares": squares}

    result = minimised(
        function,
        [Variable("x", 4, start=[1, 5, 5, 1], lower=1, upper=5)],
        [Constraint("product", lower=25), Constraint("squares", equals=40)],
        derivatives=derivatives,
    )
    assert result.status == "optimal"
    assert result.objective == near(17.0140173, 1e-6)


@both_steps
@pytest.mark.parametrize("scale", [None, 1e-3, 1, 1e4])
def test_a_multiplier_is_a_price_at_any_scale(scale, derivatives):
    result = minimised(
        lambda v: {"f": v["x"], "c": v["x"]},
        [Variable("x", start=0, scale=scale)],
        [Objective("f", weight=-1), Constraint("c", upper=2, scale=scale)],
        derivatives=derivatives,
    )
    assert result.success
    assert (result.local["d"]["x"], result.multipliers["d"]["c"]) == near((2, -1))


@both_steps
def test_waechter_and_bieglers_trap_is_escaped(derivatives):
    result = minimised(
        lambda v: {"f": v["a"], "p": v["a"] ** 2 - v["b"], "q": v["a"] - v["c"]},
        [Variable("a", start=-2), Variable("b", start=3, lower=0), Variable("c", start=1, lower=0)],
        [Constraint("p", equals=1), Constraint("q", equals=0.5)],
        derivatives=derivatives,
    )
    assert result.success
    assert result.local["d"]["a"] == near(1)


@both_steps
@pytest.mark.parametrize("size", [2, 300])
def test_repeated_equalities_in_one_discipline_and_across_two_are_harmless(derivatives, size):
    x = Variable("x", 2, start=[2, 0])

    def function(v):
        x, y = v["x"], v["y"]
        circle = x[0] ** 2 + x[1] ** 2
        cost = x[0] + x[1] + sum((y[k] - 1) ** 2 for k in range(size))
        return {"f": cost, "circle": circle, "a": y[0] - y[1], "b": 3 * (y[0] - y[1])}

    rows = [Constraint("circle", equals=2), Constraint("a", equals=0), Constraint("b", equals=0)]
    keywords = {"shared": [x], "local": [Variable("y", size, start=np.arange(size) % 3)]}
    keywords |= {"outputs": [Objective("f"), *rows], "derivatives": derivatives}
    result = solve(Problem([Discipline(name, function, **keywords) for name in "pq"]), workers=0)
    assert result.success
    assert result.objective == near(-4, 1e-6)


@both_steps
def test_starts_outside_the_bounds_and_fixed_entries_are_honoured(derivatives):
    x = Variable("x", 3, start=[9, -9, 0], lower=[0, 0, 4], upper=[1, 5, 4])
    result = minimised(
        lambda v: (v["x"][0] - 2) ** 2 + (v["x"][1] - v["x"][2] / 2) ** 2,
        [x],
        derivatives=derivatives,
    )
    assert result.status == "optimal"
    assert result.local["d"]["x"] == near([1, 2, 4])
    assert result.multipliers["d"]["x"][:2] == pytest.approx([-2, 0], abs=1e-5)


@both_steps
def test_constraints_with_no_interior_are_solved(derivatives):
    result = minimised(
        lambda v: {
            "f": (v["x"] - 3) ** 2 + v["y"] ** 2,
            "a": v["x"] + v["y"],
            "b": v["x"] + v["y"],
        },
        [Variable("x", start=0), Variable("y", start=0)],
        [Constraint("a", lower=1), Constraint("b", upper=1)],
        derivatives=derivatives,
    )
    assert result.success
    assert result.objective == near(2)


@both_steps
def test_an_infeasible_problem_names_the_constraints_in_conflict(derivatives):
    span, other = Variable("span", start=0.5), Variable("other", start=1)

    def discipline(name, **limit):
        return Discipline(
            name,
            lambda v: {"f": v["span"] ** 2 + v["other"] ** 2, name + "_limit": v["span"] ** 3},
            shared=[span, other],
            outputs=[Objective("f"), Constraint(name + "_limit", **limit)],
            derivatives=derivatives,
        )

    parties = [
        discipline("aero", lower=8),
        discipline("loads", upper=1),
        discipline("cabin", lower=0),
    ]
    result = solve(Problem(parties), workers=0)
    assert (result.status, result.success) == ("infeasible", False)
    assert "aero (aero_limit), loads (loads_limit) cannot" in result.message
    assert "over the shared variables span." in result.message


@both_steps
def test_an_infeasible_link_is_named(derivatives):
    parts = [
        Discipline(
            name,
            lambda v: {"f": v["y"] ** 2, "mass": v["y"]},
            local=[Variable("y", start=2, lower=1)],
            outputs=[Objective("f"), Link("mass", upper=1.5)],
            derivatives=derivatives,
        )
        for name in "ab"
    ]
    result = solve(Problem(parts), workers=0)
    assert result.status == "infeasible"
    assert 'the link "mass"' in result.message


@both_steps
@pytest.mark.parametrize("fall", [lambda x: -x, lambda x: -np.log(x), lambda x: -(x**2)])
def test_an_unbounded_problem_names_the_variable_that_ran_away(fall, derivatives):
    result = minimised(
        lambda v: fall(v["loose"]) + (v["held"] - 1) ** 2,
        [Variable("loose", start=1, lower=0.1), Variable("held", start=0, lower=-5, upper=5)],
        derivatives=derivatives,
    )
    assert result.status == "failed"
    assert "unbounded: loose of d ran away" in result.message


def test_a_wrong_gradient_never_ends_in_success_away_from_a_stationary_point():
    result = minimised(
        lambda v: (v["x"] - 1) ** 2, [Variable("x", start=3)], jacobian=lambda v: {"f": {"x": -1.0}}
    )
    assert result.status == "failed"
    assert "derivatives" in result.message


@both_steps
def test_an_objective_that_starts_twenty_decades_too_high_is_still_solved_finely(derivatives):
    result = minimised(
        lambda v: np.exp(v["x"]) - 2 * v["x"], [Variable("x", start=45)], derivatives=derivatives
    )
    assert result.success
    assert result.local["d"]["x"] == near(math.log(2))


@pytest.mark.parametrize("seed", range(6))
def test_random_structured_problems_agree_with_ipopt_in_any_order(seed):
    reference = solve_with_ipopt(structured_problem(seed))
    assert reference.success
    derivatives = ("finite-difference", "complex-step")[seed % 2]
    for problem in (
        structured_problem(seed),
        structured_problem(seed, names="dcba"),
        structured_problem(seed, derivatives=derivatives),
    ):
        result = solve(Problem(problem.disciplines[::-1], links=problem.links), workers=0)
        assert result.status == "optimal"
        assert result.objective == near(reference.objective, 1e-6)
        assert result.shared["x"] == pytest.approx(reference.shared["x"], abs=1e-4)
        for name, link in reference.links.items():
            assert result.links[name] == pytest.approx(link, abs=1e-4)


def test_a_coupling_with_a_useless_start_takes_its_scale_from_its_producer():
    load, area = Variable("load", start=1), Variable("area", start=1, lower=0.1)
    aero = Discipline(
        "aero", lambda v: {"load": 1e7 / v["area"]}, shared=[area], outputs=[Coupling(load)]
    )
    frame = Discipline(
        "frame",
        lambda v: {"mass": 4 * v["area"] + v["load"] / 1e7},
        shared=[area, load],
        outputs=[Objective("mass")],
    )
    result = solve(Problem([aero, frame]), workers=0)
    assert result.success and result.iterations < 20
    assert result.shared["load"] == near(2e7)


@both_steps
def test_a_tiny_limit_is_met_and_a_tiny_conflict_is_infeasible(derivatives):
    def can(v):
        area = 2 * np.pi * v["r"] * (v["r"] + v["h"])
        return {"f": area, "volume": np.pi * v["r"] ** 2 * v["h"]}

    sizes = [Variable(name, start=1e-5, lower=1e-7) for name in "rh"]
    result = minimised(can, sizes, [Constraint("volume", lower=1e-17)], derivatives=derivatives)
    assert result.success
    assert result.objective == near(3 * (2 * np.pi * 1e-34) ** (1 / 3))
    rows = [Constraint("a", lower=2e-7), Constraint("b", upper=1e-7)]
    conflict = minimised(
        lambda v: dict.fromkeys("fab", v["x"]), [Variable("x")], rows, derivatives=derivatives
    )
    assert conflict.status == "infeasible"


@pytest.mark.parametrize(
    ("function", "variable", "best"),
    [
        (lambda x: x**4 + (x - 1) ** 2, Variable("x", start=1e4), 0.5897545),
        (lambda x: np.exp(x) - 2 * x, Variable("x", lower=0, upper=100), math.log(2)),
        (lambda x: x + 1 / x, Variable("x", lower=1e-6, upper=1e7), 1),
    ],
)
def test_a_start_that_misleads_the_scaling_is_recovered_from(function, variable, best):
    result = minimised(lambda v: function(v["x"]), [variable], settings={"max_iterations": 150})
    assert result.success
    assert result.local["d"]["x"] == near(best)


def test_a_limit_millions_away_from_the_start_is_reached_in_a_few_steps():
    result = minimised(
        lambda v: {"f": v["x"] @ [4, 6, 9], "sum": v["x"].sum()},
        [Variable("x", 3, lower=0, upper=[1e7, np.inf, np.inf], start=0)],
        [Constraint("sum", equals=3e7)],
    )
    assert result.success and result.iterations < 25
    assert result.objective == near(16e7)


def test_variables_with_no_start_leave_a_saddle_on_their_bounds():
    result = minimised(
        lambda v: {"f": -v["x"] * v["y"], "sum": v["x"] + v["y"]},
        [Variable(name, lower=0) for name in "xy"],
        [Constraint("sum", upper=10)],
    )
    assert result.objective == near(-25)


def test_the_most_infeasible_point_is_not_called_the_least():
    result = minimised(
        lambda v: {"f": v["x"] ** 2, "c": v["x"] ** 2},
        [Variable("x", start=0)],
        [Constraint("c", lower=1)],
        derivatives="casadi",
    )
    assert result.status != "infeasible"
