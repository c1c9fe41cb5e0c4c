"""QPs that the master solves itself: their answers, and the rounds that they take."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from coopt import Constraint, Discipline, Link, Objective, Problem, Variable, solve
from coopt.numerics import tuning
from coopt.numerics.master import condensed_qp, small_qp
from coopt.numerics.worker import condensed_lane, condensing
from coopt.problems.sellar import sellar

SHARED, LOCAL, ROWS = 3, 6, 5


class Part:
    """A convex quadratic with linear rows. One row reads no local variable, and two are equal."""

    def __init__(self, random):
        root = random.normal(size=(SHARED + LOCAL, SHARED + LOCAL))
        self.curvature, self.slope = root @ root.T / 9, 3 * random.normal(size=SHARED + LOCAL)
        self.rows = random.normal(size=(ROWS + 1, SHARED + LOCAL))
        self.rows[1, SHARED:], self.rows[3] = 0, self.rows[2]
        self.lower = np.array([0, -0.2, -np.inf, -np.inf, -0.3])
        self.upper = np.array([0, 0.2, 0.1, 0.1, np.inf])

    def cost(self, z):
        return z @ self.curvature @ z / 2 + self.slope @ z

    def outputs(self, v):
        z = np.concatenate([v["x"], v["y"]])
        return {"cost": self.cost(z), "rows": self.rows[:-1] @ z, "sum": self.rows[-1] @ z}

    def jacobian(self, v):
        z = np.concatenate([v["x"], v["y"]])
        slopes = {"cost": self.curvature @ z + self.slope, "rows": self.rows[:-1]}
        slopes["sum"] = self.rows[-1]
        return {k: {"x": a[..., :SHARED], "y": a[..., SHARED:]} for k, a in slopes.items()}


def programme(seed):
    """The problem, and its optimum by SLSQP."""
    random = np.random.default_rng(seed)
    parts, x = [Part(random), Part(random)], Variable("x", SHARED, start=0, lower=-1, upper=1)
    disciplines = [
        Discipline(
            f"part{k}",
            part.outputs,
            jacobian=part.jacobian,
            shared=[x],
            local=[Variable("y", LOCAL, start=0.4, lower=-0.5, upper=0.5)],
            outputs=[
                Objective("cost"),
                Constraint("rows", ROWS, lower=part.lower, upper=part.upper),
                Link("sum"),
            ],
        )
        for k, part in enumerate(parts)
    ]
    whole = np.eye(SHARED + 2 * LOCAL)
    picks = [whole[: SHARED + LOCAL], np.delete(whole, range(SHARED, SHARED + LOCAL), axis=0)]
    pairs = list(zip(parts, picks, strict=True))
    limits = [LinearConstraint(sum(p.rows[-1] @ at for p, at in pairs), -0.1, 0.1)]
    for p, at in pairs:
        limits += [LinearConstraint(p.rows[k] @ at, p.lower[k], p.upper[k]) for k in (0, 1, 2, 4)]
    found = minimize(
        lambda z: sum(p.cost(at @ z) for p, at in pairs),
        0 * whole[0],
        bounds=[(-1, 1)] * SHARED + [(-0.5, 0.5)] * 2 * LOCAL,
        constraints=limits,
        method="SLSQP",
        tol=1e-11,
    )
    return Problem(disciplines, links=[Link("sum", lower=-0.1, upper=0.1)]), found.fun


@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_is_slsqps_in_few_rounds(seed):
    problem, optimum = programme(seed)
    result = solve(problem, workers=0)
    assert result.status == "optimal" and result.objective == pytest.approx(optimum, abs=1e-5)
    assert result.rounds <= 15 * result.iterations


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [
        (condensed_lane, "MAX_IGNORING", 1),  # every limit is posted
        (condensing, "MAX_DENSE", 0),  # each discipline sends its whole QP
        (condensing, "MAX_LANES", 0),  # the workers decline
        (small_qp, "MAX_ITERATIONS", 3),  # the master fails, and withdraws
        (condensed_qp, "MAX_CHECKS", 1),
    ],
)
def test_every_way_to_solve_a_qp_gives_the_same_first_step(monkeypatch, module, name, value):
    problem, _ = programme(0)
    with tuning.without("condensed_qp"):
        expected = solve(problem, workers=0, max_iterations=1)
    condensed = solve(problem, workers=0, max_iterations=1)
    monkeypatch.setattr(module, name, value)
    for found in (condensed, solve(problem, workers=0, max_iterations=1)):
        assert found.shared["x"] == pytest.approx(expected.shared["x"], abs=1e-4)
        assert found.local["part1"]["y"] == pytest.approx(expected.local["part1"]["y"], abs=1e-4)
    assert 3 * condensed.rounds < expected.rounds


def test_sellar_takes_few_rounds_on_two_workers():
    result = solve(sellar(derivatives="finite-difference"), workers=2)
    assert result.objective == pytest.approx(3.183394, abs=1e-5)
    assert result.rounds <= 20 * result.iterations
