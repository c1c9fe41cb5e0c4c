import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from support.small import minimised

from coopt import Constraint, Discipline, Objective, Problem, Variable, solve
from coopt.numerics.hessians.quasi_newton import DenseBfgs, LimitedBfgs
from coopt.problems import get


def matrix_of(curvature, order):
    return np.hstack([curvature.times(column[:, None]) for column in np.eye(order)])


@pytest.mark.parametrize("kind", [DenseBfgs, LimitedBfgs])
def test_the_matrix_stays_positive_where_the_curvature_is_not(kind):
    random = np.random.default_rng(0)
    hessian, estimate = np.diag([3.0, -2.0, 0.5, -0.1]), kind(np.ones((4, 1)))
    for _ in range(20):
        step = random.normal(size=(4, 1))
        estimate.update(step, hessian @ step)
        assert np.linalg.eigvalsh(matrix_of(estimate.hessian(), 4)).min() > 0


def test_the_bold_matrix_learns_an_indefinite_hessian():
    random = np.random.default_rng(0)
    hessian, estimate = np.diag([3.0, -2.0, 0.5, -0.1]), DenseBfgs(np.ones((4, 1)))
    for _ in range(6):
        step = random.normal(size=(4, 1))
        estimate.update(step, hessian @ step)
    assert matrix_of(estimate.hessian(allow_indefinite=True), 4) == pytest.approx(hessian, abs=1e-8)


def test_five_thousand_local_variables_without_a_hessian_need_no_dense_matrix():
    """min Σ w(y - t)² with y[2k] = y[2k+1]: each pair meets at its weighted mean."""
    size = 5000
    random = np.random.default_rng(0)
    weights, targets = random.uniform(1, 3, size), random.normal(size=size)
    pairs = sparse.csr_array(sparse.kron(sparse.eye_array(size // 2), [[1.0, -1.0]]))
    tracemalloc.start()
    result = minimised(
        lambda v: {"f": weights @ (v["y"] - targets) ** 2, "tied": pairs @ v["y"]},
        [Variable("y", size, start=0)],
        [Constraint("tied", size // 2, equals=0)],
        jacobian=lambda v: {"f": {"y": 2 * weights * (v["y"] - targets)}, "tied": {"y": pairs}},
        settings={"tolerance": 1e-5},
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    means = (weights * targets).reshape(-1, 2).sum(1) / weights.reshape(-1, 2).sum(1)
    assert result.status == "optimal"
    assert result.local["d"]["y"] == pytest.approx(np.repeat(means, 2), abs=1e-4)
    assert peak < 8 * size * size / 3


def test_disciplines_with_and_without_a_hessian_mix():
    first = get("sellar", derivatives="casadi").disciplines[0]
    second = get("sellar", derivatives="finite-difference").disciplines[1]
    result = solve(Problem([first, second]), workers=0)
    assert result.objective == pytest.approx(3.183394, abs=1e-6)
    assert result.evaluations["first"]["hessian"] > 0 == result.evaluations["second"]["hessian"]


def test_an_exact_hessian_that_bends_down_is_no_obstacle_to_the_model():
    x = Variable("x", start=0.1)
    keywords = {"shared": [x], "outputs": [Objective("f")]}
    hill = Discipline("hill", lambda v: {"f": -2 * v["x"] ** 2}, derivatives="casadi", **keywords)
    wall = Discipline("wall", lambda v: {"f": v["x"] ** 4}, **keywords)
    result = solve(Problem([hill, wall]), workers=0)
    assert result.status == "optimal"
    assert abs(result.shared["x"]) == pytest.approx(1, abs=1e-5)
