"""The corpus's judge, on programmes whose minima, saddles and conflicts are known."""

from dataclasses import replace

import casadi
import numpy as np
import pytest
from corpus.judge import judge, judge_claim, judge_infeasible
from programme import Programme, differentiated

INF = np.inf


def programme(outputs, start, rows=(), lower=-INF, upper=INF):
    x = casadi.SX.sym("x", len(start))
    trace = casadi.Function("outputs", [x], [casadi.vertcat(*outputs(x))])
    row_lower, row_upper = np.reshape(rows, (-1, 2)).T.astype(float)
    return Programme(
        **differentiated(trace),
        start=np.array(start, dtype=float),
        lower=np.full(len(start), lower, dtype=float),
        upper=np.full(len(start), upper, dtype=float),
        row_lower=row_lower,
        row_upper=row_upper,
    )


@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
def test_only_the_minimum_passes_whatever_the_objectives_units(factor):
    bowl = programme(lambda x: [factor * (1 + casadi.sumsqr(x - 3))], [1, 1])
    assert judge(bowl, [3 + 1e-7, 3]).solved
    assert judge(bowl, [1, 1]).flaw == judge(bowl, [3.1, 3]).flaw == "not stationary"


@pytest.mark.parametrize("given", [True, False])
def test_the_dearest_split_is_a_saddle_and_the_cheapest_a_minimum(given):
    plants = programme(lambda x: [-casadi.sumsqr(x), x[0] + x[1]], [1, 1], [(2, 2)], lower=0)
    plants = plants if given else replace(plants, hessian=None)
    assert judge(plants, [1, 1]).flaw == "saddle"
    assert judge(plants, [2, 0]).solved
    assert judge(plants, [2.1, 0]).flaw == "violated"


def test_the_curvature_of_a_constraint_counts():
    circle = programme(lambda x: [x[1], casadi.sumsqr(x)], [1, 0], [(1, 1)])
    assert judge(circle, [0, 1]).flaw == "saddle"
    assert judge(circle, [0, -1]).solved


def test_a_bound_with_no_price_hides_no_saddle_and_makes_none():
    assert judge(programme(lambda x: [-(x[0] ** 2)], [0], lower=0, upper=1), [0]).flaw == "saddle"
    assert judge(programme(lambda x: [x[0] * x[1]], [1, 1], lower=0), [0, 0]).solved


def test_a_price_of_the_wrong_sign_is_rejected():
    ramp = programme(lambda x: [x[0]], [0.5], lower=0, upper=1)
    assert judge(ramp, [1e-9]).solved
    assert judge(ramp, [1]).flaw == judge(ramp, [1e-3]).flaw == "not stationary"


def test_a_plateau_beside_a_well_is_no_minimum():
    well = programme(lambda x: [1 - casadi.exp(-((x[0] - 1) ** 2))], [6])
    assert not judge(well, [6]).solved
    assert judge(well, [1]).solved


def test_a_steep_valleys_minimum_passes_though_its_gradient_is_large():
    valley = programme(lambda x: [1 + 1e12 * (x[0] - 1) ** 2 + x[1] ** 2], [2, 1])
    verdict = judge(valley, [1 + 1e-12, 0])
    assert verdict.solved
    assert verdict.stationarity > 0.1


def test_a_large_sparse_programme_is_judged_alike():
    n = 1000
    rows = [(0, 0)] * (n - 1)
    chain = programme(lambda x: [casadi.cos(x[0]), casadi.diff(x)], np.ones(n), rows)
    assert judge(chain, np.full(n, np.pi)).solved
    assert judge(chain, np.zeros(n)).flaw == "saddle"
    assert judge(chain, np.ones(n)).flaw == "not stationary"


def test_infeasible_is_rejected_where_the_violation_is_greatest():
    outside = programme(lambda x: [x[0], casadi.sumsqr(x)], [0, 0], [(9, INF)])
    assert judge_infeasible(outside, [0, 0]) == "violation falls"
    assert judge_infeasible(outside, [2.5, 0]) == "feasible nearby"
    assert judge_infeasible(outside, [3, 0]) == "feasible here"


@pytest.mark.parametrize("point", [1, 1.3, 2])
def test_infeasible_stands_between_two_limits_in_conflict_however_they_are_weighed(point):
    conflict = programme(lambda x: [x[0], x[0], x[0]], [0], [(-INF, 1), (2, INF)])
    assert judge_infeasible(conflict, [point]) == ""


def test_a_claim_is_rejected_when_it_is_over_ten_times_too_good():
    verdict = judge(programme(lambda x: [(x[0] - 1) ** 2], [3]), [1.1])
    assert verdict.gain == pytest.approx(0.01)
    assert judge_claim(verdict, objective=2e-3, optimality=0.1) == ""
    assert judge_claim(verdict, objective=5e-4) == "objective"
    assert judge_claim(verdict, optimality=1e-14) == "optimality"
