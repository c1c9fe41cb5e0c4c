import numpy as np
import pytest
from support.small import minimised

from coopt import Constraint, Discipline, Objective, Problem, Variable, solve
from coopt.numerics.hessians.output_models import OutputModels, extended
from coopt.numerics.linalg.sparse import Pattern, Sparse
from coopt.numerics.nlp.model import Derivatives

ROW_ONLY = np.array([[1.0], [0.0]])


def sampled(function, gradient, points, uncertainty=None):
    """Of one row, beside an objective that is zero."""
    samples, size = [], len(points[0])
    pattern = Pattern((1, size), np.zeros(size, int), np.arange(size))
    whole = Pattern((2, size), pattern.rows, pattern.columns)
    unsure = uncertainty and Sparse(whole, np.full((size, 1), uncertainty))
    for x in np.asarray(points, float):
        derivatives = Derivatives(
            np.zeros((size, 1)), Sparse(pattern, gradient(x)[:, None]), None, unsure
        )
        samples = extended(samples, x[:, None], np.array([[function(x)], [0.0]]), derivatives)
    return samples


def predicted(function, gradient, points, target):
    """The row's value and gradient at `target`."""
    here = np.asarray(points[-1], float)
    step = target - here
    beyond, turn = OutputModels(sampled(function, gradient, points)).beyond(step[:, None])
    return function(here) + gradient(here) @ step + beyond[0, 0], gradient(here) + turn[0]


def test_one_step_teaches_a_sphere_and_leaves_a_linear_variable_out():
    points = np.random.default_rng(0).normal(size=(2, 8)) * 3
    samples = sampled(lambda x: x[1:] @ x[1:] + x[0], lambda x: np.r_[1, 2 * x[1:]], points)
    assert OutputModels(samples).hessian(ROW_ONLY) == pytest.approx(np.diag([0] + 7 * [2]))


def test_one_step_teaches_a_hessian_of_rank_one():
    way, points = np.array([1.0, -2.0, 0.5, 3.0]), [[-1, 2, -3, 1], [1, -1, 2, 2]]
    samples = sampled(lambda x: (way @ x) ** 2 / 2, lambda x: way * (way @ x), points)
    assert OutputModels(samples).hessian(ROW_ONLY) == pytest.approx(np.outer(way, way), abs=0.05)


def test_the_hessian_follows_multipliers_that_change():
    points = [[-1, 2], [1, -1], [-2, -3]]
    models = OutputModels(sampled(lambda x: x[0] ** 2 - x[1] ** 2, lambda x: x * [2, -2], points))
    assert models.hessian(-3 * ROW_ONLY) == pytest.approx(np.diag([-6, 6]), abs=0.01)


@pytest.mark.parametrize(("constant", "error"), [(0.0, 1e-9), (-40.0, 0.02)])
def test_one_step_teaches_a_product_of_powers(constant, error):
    powers, target = np.array([2.0, -1.0, -3.0]), np.array([2.0, 4.0, 0.8])

    def product(x):
        return 7 * np.prod(x**powers)

    value, gradient = predicted(
        lambda x: product(x) + constant,
        lambda x: product(x) * powers / x,
        [[3, 2, 1], [2.5, 3, 1.3]],
        target,
    )
    assert value - constant == pytest.approx(product(target), rel=error)
    assert gradient == pytest.approx(product(target) * powers / target, rel=error)


def test_a_change_of_slope_within_its_doubt_teaches_nothing():
    random = np.random.default_rng(0)
    points = 1e-4 * random.normal(size=(4, 3))
    samples = sampled(
        np.sum, lambda x: 1 + random.uniform(-1e-3, 1e-3, 3), points, uncertainty=1e-3
    )
    assert np.abs(OutputModels(samples).hessian(ROW_ONLY)).max() < 1e-6


def test_a_large_jacobian_is_not_kept():
    assert not sampled(np.sum, np.ones_like, np.eye(2, 500))


def test_a_curved_constraint_is_learnt_in_few_jacobians():
    """The nearest point of the unit ball to `far`, in a metric."""
    weights, far = np.linspace(1, 9, 12), np.linspace(-3, 4, 12)
    result = minimised(
        lambda v: {"f": weights @ (v["y"] - far) ** 2, "ball": v["y"] @ v["y"]},
        [Variable("y", 12, start=0.1)],
        [Constraint("ball", upper=1)],
        jacobian=lambda v: {"f": {"y": 2 * weights * (v["y"] - far)}, "ball": {"y": 2 * v["y"]}},
    )
    y = result.local["d"]["y"]
    prices = weights * (far - y) / y
    assert result.status == "optimal"
    assert prices == pytest.approx(prices[0], rel=1e-5)
    assert result.evaluations["d"]["jacobian"] <= 15  # BFGS alone takes 38


def test_a_beam_of_power_laws_takes_few_jacobians():
    """min Σ w·t with Σ c/t³ ≤ 1 has t ∝ (c/w)^¼."""
    w, c = np.array([1.0, 2.0, 3.0, 1.5]), np.array([61.0, 37.0, 19.0, 7.0])
    result = minimised(
        lambda v: {"f": w @ v["t"], "sag": c @ v["t"] ** -3},
        [Variable("t", 4, start=5, lower=0.5, upper=20)],
        [Constraint("sag", upper=1)],
        jacobian=lambda v: {"f": {"t": w}, "sag": {"t": -3 * c * v["t"] ** -4}},
    )
    shape = (c / w) ** 0.25
    assert result.local["d"]["t"] == pytest.approx(shape * (c @ shape**-3) ** (1 / 3), rel=1e-5)
    assert result.evaluations["d"]["jacobian"] <= 10


def test_a_discipline_whose_inputs_stay_put_is_not_run_again():
    """`x` starts on the bound that holds it, while the valley takes many steps."""
    x, calls = Variable("x", start=1, lower=1, upper=3), []
    idle = Discipline(
        "idle",
        lambda v: calls.append(v["x"]) or {"f": v["x"] ** 2},
        jacobian=lambda v: {"f": {"x": 2 * v["x"]}},
        shared=[x],
        outputs=[Objective("f")],
    )
    valley = Discipline(
        "valley",
        lambda v: {"f": 20 * (v["b"] - v["a"] ** 2) ** 2 + (v["a"] - 1) ** 2 + v["x"]},
        shared=[x],
        local=[Variable("a", start=-1.2), Variable("b", start=1)],
        outputs=[Objective("f")],
    )
    result = solve(Problem([idle, valley]), workers=0)
    assert result.objective == pytest.approx(2, abs=1e-6)
    assert result.iterations > 8
    assert len(calls) <= 2  # the last step is no longer than the barrier's push


def test_a_held_variable_does_not_keep_a_steep_row_from_being_met():
    """The valley in `a - b` is flat, so the steps never become small."""

    def function(v):
        miss = v["a"] + v["b"] - 2
        row = 90 * (v["x"] - 12) + np.exp(v["a"] / 3) - v["y"]
        return {"f": miss**4 + miss**2 + 0.3 * v["x"], "c": row}

    def jacobian(v):
        miss = v["a"] + v["b"] - 2
        slope = 4 * miss**3 + 2 * miss
        return {
            "f": {"a": slope, "b": slope, "x": 0.3},
            "c": {"x": 90, "a": np.exp(v["a"] / 3) / 3, "y": -1},
        }

    local = [
        Variable("x", start=12, lower=12, upper=15),
        Variable("a", start=2, lower=-3, upper=4),
        Variable("b", start=1, lower=-2, upper=9),
        Variable("y", start=1),
    ]
    outputs = [Objective("f"), Constraint("c", equals=0)]
    steep = Discipline("steep", function, jacobian=jacobian, local=local, outputs=outputs)
    result = solve(Problem([steep]), workers=0)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(3.6, abs=1e-6)
