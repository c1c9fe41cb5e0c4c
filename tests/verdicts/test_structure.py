"""Linear programmes, and equalities that leave a bound no interior."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog
from support.verdicts import anywhere, design, solved

from coopt import Constraint, Discipline, Objective, Problem, Variable, solve
from coopt.numerics import tuning


@pytest.mark.parametrize("size", [1, 1e3, 1e5])
def test_a_linear_programme_takes_few_iterations_whatever_its_size(size):
    """Capacities, and their use in 12 periods. HiGHS gives the optimum."""
    random = np.random.default_rng(0)
    periods, plants = 12, 6
    fixed, running = random.uniform(50, 300, plants), random.uniform(0, 70, plants)
    available = random.uniform(0.1, 1, (periods, plants))
    load = size * random.uniform(0.5, 1.5, periods)

    def period(v):
        return {
            "cost": ca.dot(fixed, v["built"]) + ca.dot(running, v["used"]),
            "supply": ca.sum1(v["used"]) - v["load"],
            "room": v["used"] - v["available"] * v["built"],
        }

    problem = Problem(
        Discipline(
            f"t{t}",
            period,
            derivatives="casadi",
            shared=[Variable("built", plants, lower=0)],
            local=[Variable("used", plants, lower=0)],
            outputs=[
                Objective("cost"),
                Constraint("supply", equals=0),
                Constraint("room", plants, upper=0),
            ],
            parameters={"load": load[t], "available": available[t]},
        )
        for t in range(periods)
    )
    peer = linprog(
        np.concatenate([periods * fixed, np.tile(running, periods)]),
        np.hstack([-np.vstack([np.diag(row) for row in available]), np.eye(periods * plants)]),
        np.zeros(periods * plants),
        np.hstack([np.zeros((periods, plants)), np.kron(np.eye(periods), np.ones(plants))]),
        load,
    )
    result = solve(problem, workers=0)
    assert (result.status, result.objective) == ("optimal", pytest.approx(peer.fun, rel=1e-6))
    assert result.iterations <= 25
    if size > 1:
        with tuning.without("centred_start"):
            assert solve(problem, workers=0, max_iterations=25).status == "iteration_limit"


@anywhere
@pytest.mark.parametrize("side", [1, -1])
def test_an_equality_that_pins_a_variable_to_its_bound_has_its_true_price(side, where):
    def function(v):
        return {"f": (v["x"] - 2 * side) ** 2 + (v["y"] - v["x"] - 1) ** 2, "pin": 3 * v["x"]}

    x = Variable("x", start=side, **{"lower" if side > 0 else "upper": 0})
    result = solved(
        function, [x, Variable("y", start=0)], [Constraint("pin", equals=0)], where, "casadi"
    )
    assert (result.status, result.warnings) == ("optimal", [])
    assert result.multipliers["d"]["pin"] == pytest.approx(-4 * side / 3)


def reactor(v):
    """A decays to B by implicit Euler steps, and is fed only in the second half."""
    a, b, k = v["a"], v["b"], v["k"]
    feed = np.repeat([0.0, 1.0], 10)
    return {
        "f": (b[-1] - 3) ** 2 + (a[-1] - v["seen"]) ** 2,
        "first": ca.vertcat(a[0], b[0]),
        "steps": ca.vertcat(a[1:] - a[:-1] - feed + k * a[1:], b[1:] - b[:-1] - k * a[1:]),
    }


@pytest.mark.parametrize("experiments", [1, 4])
def test_states_that_stay_on_their_bounds_until_fed_leave_the_prices_finite(experiments):
    problem = Problem(
        Discipline(
            f"e{number}",
            reactor,
            derivatives="casadi",
            shared=[Variable("k", start=0.5, lower=0.01, upper=5)],
            local=[Variable(name, 21, start=1, lower=0, upper=25) for name in "ab"],
            outputs=[
                Objective("f"),
                Constraint("first", 2, equals=0),
                Constraint("steps", 40, equals=0),
            ],
            parameters={"seen": 7.0},
        )
        for number in range(experiments)
    )
    result = solve(problem, workers=0)
    k = result.shared["k"]
    assert result.status == "optimal" and result.iterations <= 20
    assert (1 - (1 + k) ** -10) / k == pytest.approx(7, abs=1e-4)
    assert np.abs(result.multipliers["e0"]["first"]).max() < 1e-2


def test_a_regulator_whose_multipliers_decay_takes_one_newton_step():
    steps = 200

    def regulator(v):
        x, rate, u = v["x"], v["rate"], v["u"]
        return {
            "f": ca.sumsqr(x) + ca.sumsqr(u),
            "dynamics": ca.vertcat(rate - u + x, x - ca.vertcat(1, x[:-1]) - 0.25 * rate),
        }

    variables = [
        Variable(name, steps, start=(name == "x" and 1.0) or 0.0) for name in ("x", "rate", "u")
    ]
    rows = [Constraint("dynamics", 2 * steps, equals=0)]
    result = solved(regulator, variables, rows, derivatives="casadi")
    assert (result.status, result.iterations) == ("optimal", 1)
    assert result.objective == pytest.approx(1.403124, abs=1e-6)  # the root of Riccati's equation


def test_rows_that_cancel_to_rounding_are_not_taken_for_single_precision():
    def function(v):
        x = v["x"]
        return {"f": ca.sum1(ca.exp(x) - np.arange(1, 5) * ca.log(x)), "c": 0.1 * ca.sum1(x) - 0.3}

    x = ca.SX.sym("x", 4)
    weights, both = ca.SX.sym("w", 2), ca.vertcat(*function({"x": x}).values())
    values, first = (ca.Function("g", [x], [each]) for each in (both, ca.jacobian(both, x)))
    second = ca.Function("h", [x, weights], [ca.hessian(ca.dot(weights, both), x)[0]])
    discipline = Discipline(
        "d",
        lambda v: dict(zip("fc", values(v["x"]).full().ravel(), strict=True)),
        local=[Variable("x", 4, start=[0.1, 2.2, 0.3, 0.4], lower=0)],
        outputs=[Objective("f"), Constraint("c", equals=0)],
        jacobian=lambda v: {
            name: {"x": row} for name, row in zip("fc", first(v["x"]).full(), strict=True)
        },
        hessian=lambda v, w: {"x": {"x": second(v["x"], [w["f"], w["c"]]).full()}},
    )
    assert solve(Problem([discipline]), workers=0).status == "optimal"


def test_an_objective_that_is_tiny_only_at_the_start_is_scaled_again():
    def product(v):
        return {"f": -ca.exp(ca.sum1(ca.log(v["x"]))), "c": ca.sum1(v["x"])}

    x = Variable("x", 20, start=0, lower=0, upper=3)
    result = solved(product, [x], [Constraint("c", upper=20)], derivatives="casadi")
    assert result.status == "optimal" and design(result)["x"] == pytest.approx(np.ones(20))


def test_a_start_that_is_zero_but_for_rounding_gives_no_scale():
    start = np.array([np.cos(np.pi / 2), 1.0])
    result = solved(
        lambda v: ca.sumsqr(v["x"] - [3, 2]), [Variable("x", 2, start=start)], derivatives="casadi"
    )
    assert (result.status, result.iterations) == ("optimal", 1)
