"""`benders`, `collaborative` and `modified-collaborative` do what DeMiguel and Murray say."""

import numpy as np
import pytest
from support.copy_problems import WELLS, double_well, workshops

from coopt import solve
from coopt.discipline_worker.methods.copies import Copy
from coopt.problems import get


@pytest.fixture
def subproblems(monkeypatch):
    """Each subproblem of the discipline whose constraint binds, with its solution."""
    seen, original = [], Copy.solve

    def recorded(copy, subproblem, barrier, near):
        found = original(copy, subproblem, barrier, near)
        if copy.name == "a":
            seen.append((subproblem, found.multipliers[:, 0], copy.solution))
        return found

    monkeypatch.setattr(Copy, "solve", recorded)
    return seen


def test_collaborative_jacobian_and_multipliers_vanish_at_the_solution(subproblems):
    result = solve(workshops(), method="collaborative", workers=0)
    assert result.multipliers["a"]["load"] == pytest.approx(-2, abs=1e-4)
    jacobians, multipliers = [], []
    for subproblem, found, solution in subproblems:
        # Without our weight, these are the multipliers of the paper's (12).
        own, gradient = found[0] / subproblem.weight, -found[1:] / subproblem.weight
        responses = subproblem.copy.responses(solution.point, solution.values)
        assert gradient == pytest.approx((subproblem.targets - responses)[:, 0], abs=1e-6)
        jacobians.append(np.abs(gradient).max())
        multipliers.append(abs(own))
    assert max(jacobians) > 0.01 and jacobians[-1] < 1e-5  # 5.2.2
    assert max(multipliers) > 0.01 and multipliers[-1] < 1e-5  # 5.2.4


def test_modified_collaborative_gradient_and_multipliers_do_not_vanish(subproblems):
    result = solve(workshops(), method="modified-collaborative", workers=0)
    reference = solve(workshops(), workers=0)
    assert result.status == reference.status == "optimal"
    assert result.objective == pytest.approx(reference.objective, abs=1e-5)
    assert result.shared["x"] == pytest.approx(reference.shared["x"], abs=1e-5)
    subproblem, found, _ = subproblems[-1]
    factors = subproblem.copy.part.model.factors[:, 0]
    assert found[0] * factors[0] / factors[-1] == pytest.approx(2, rel=0.05)  # 6.2.1
    assert found[2] * factors[1] / factors[-1] == pytest.approx(2, rel=0.05)  # 6.2.3


def test_benders_bounds_enclose_the_minimum_of_a_convex_problem():
    result = solve(workshops(), method="benders", options={"gap": 1e-3}, workers=0)
    rows = [row for row in result.history if "lower_bound" in row]
    assert len(rows) > 2
    assert all(row["lower_bound"] - 1e-6 <= 6 <= row["upper_bound"] + 1e-6 for row in rows)
    assert 1e-6 < rows[-1]["upper_bound"] - rows[-1]["lower_bound"] <= 1e-3
    assert f"lower bound {rows[-1]['lower_bound']:.10g}, upper bound" in result.message
    assert result.status == "acceptable"


def test_a_benders_cut_is_invalid_on_a_nonconvex_problem_and_the_status_says_so():
    result = solve(double_well(0.2), method="benders", workers=0)
    lower = [row["lower_bound"] for row in result.history if "lower_bound" in row][-1]
    assert (lower > (WELLS**2 - 1) ** 2 + 0.3 * WELLS + 0.1).all()
    assert np.abs(result.shared["x"] - WELLS).min() > 0.1
    assert result.status == "failed"
    assert "not convex" in result.message


@pytest.mark.parametrize("master", ["smoothing", "bundle"])
def test_modified_collaborative_solves_the_problem_that_defeats_benders(master):
    options = {"master": master}
    result = solve(double_well(0.2), method="modified-collaborative", options=options, workers=0)
    assert result.status == "optimal"
    assert np.abs(result.shared["x"] - WELLS).min() < 1e-5


@pytest.mark.parametrize("method", ["benders", "modified-collaborative"])
def test_a_penalty_below_the_multipliers_is_raised_until_the_copies_agree(method):
    result = solve(get("bilinear"), method=method, options={"penalty": 0.01}, workers=0)
    assert result.status == "optimal"
    assert result.shared["xi"] == pytest.approx([0.5, 0.125], abs=1e-5)
