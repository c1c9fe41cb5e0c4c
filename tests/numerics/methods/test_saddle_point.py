"""The step that Wierzbicki's algorithms share, his metric, and the projection on a cone."""

from dataclasses import dataclass

import numpy as np
import pytest

from coopt.numerics.methods.cone import projected
from coopt.numerics.methods.saddle_point import Iterate, Limits, Metric


def definite(random, order):
    root = random.normal(size=(order, order))
    return root @ root.T + np.eye(order)


@dataclass
class Quadratic:
    """φ = ½ yᵀ yy y + vᵀ vy y + ½ vᵀ vv v + byᵀ y + bvᵀ v, at y = 0."""

    yy: np.ndarray
    vy: np.ndarray
    vv: np.ndarray
    by: np.ndarray
    bv: np.ndarray

    def gradient(self, move, v):
        return self.yy @ move + self.vy.T @ v + self.by

    def violation(self, move, v):
        return self.vy @ move + self.vv @ v + self.bv

    def mixed(self, move, v):
        return self.vy, self.vv


def test_with_exact_matrices_one_step_reaches_the_saddle_point_of_a_quadratic():
    random = np.random.default_rng(0)
    normal, far = random.normal, np.full(5, np.inf)
    phi = Quadratic(
        definite(random, 5),
        normal(size=(3, 5)),
        -definite(random, 3),
        normal(size=5),
        normal(size=3),
    )
    zero = Limits(np.zeros(3), np.zeros(3))
    iterate = Iterate(normal(size=3), np.linalg.inv(phi.yy), Limits(-far, far), zero, None, 0.0)
    step = iterate.step(phi, compensating=True)
    whole = np.block([[phi.yy, phi.vy.T], [phi.vy, phi.vv]])
    saddle = np.linalg.solve(whole, -np.append(phi.by, phi.bv))
    assert np.append(step.direction, step.v) == pytest.approx(saddle, abs=1e-8)


def test_the_metric_is_the_inverse_of_formula_6a_and_is_exact_after_n_steps():
    random = np.random.default_rng(1)
    matrix, metric, inverse = definite(random, 6), Metric(6), np.eye(6)
    for step in random.normal(size=(6, 6)):
        metric.update(step, change := matrix @ step)
        missed = step - inverse @ change
        inverse = inverse + np.outer(missed, missed) / (missed @ change)
        assert metric.matrix @ inverse == pytest.approx(np.eye(6), abs=1e-8)
    assert metric.matrix == pytest.approx(matrix)
    assert metric.skipped == 0


def test_an_update_with_no_denominator_is_skipped_and_counted():
    metric = Metric(2)
    metric.update(np.array([1.0, 0.0]), np.array([1.0, 1.0]))
    assert metric.skipped == 1
    assert metric.matrix == pytest.approx(np.eye(2))


def test_projected_multipliers_are_complementary_whatever_the_guess():
    random = np.random.default_rng(2)
    for _ in range(100):
        matrix, values = definite(random, 8), 3 * random.normal(size=8)
        lower, upper = random.choice([-np.inf, -1, 0], 8), random.choice([np.inf, 1, 0], 8)
        found = projected(matrix, values, lower, upper, random.normal(size=8))
        reached = values - matrix @ found
        assert reached == pytest.approx(np.clip(reached + found, lower, upper), abs=1e-9)
