"""Disciplines that exchange wide arrays, with sparse derivatives."""

import numpy as np
import pytest
from scipy import sparse

from coopt import Coupling, Discipline, Objective, Problem, ProblemError, Variable, solve
from coopt.protocol import limits


def targets(width):
    return 1 + np.arange(width) / width


def problem(width=300, hessians=False):
    """y = u + z / 2 and z = y / 2, so y = 4u / 3. It minimises |y - targets|² + |u|²."""
    y, z = Variable("y", width, start=1), Variable("z", width, start=1)
    ones = sparse.eye_array(width)
    return Problem(
        [
            Discipline(
                "source",
                lambda v: {"y": v["u"] + v["z"] / 2, "effort": v["u"] @ v["u"]},
                jacobian=lambda v: {"y": {"u": ones, "z": ones / 2}, "effort": {"u": 2 * v["u"]}},
                hessian=(lambda v, w: {"u": {"u": 2 * w["effort"] * ones}}) if hessians else None,
                shared=[z],
                local=[Variable("u", width, start=1, lower=0, upper=0.8)],
                outputs=[Coupling(y), Objective("effort")],
            ),
            Discipline(
                "sink",
                lambda v: {"z": v["y"] / 2, "miss": np.sum((v["y"] - targets(width)) ** 2)},
                jacobian=lambda v: {
                    "z": {"y": ones / 2},
                    "miss": {"y": 2 * (v["y"] - targets(width))},
                },
                hessian=(lambda v, w: {"y": {"y": 2 * w["miss"] * ones}}) if hessians else None,
                shared=[y],
                outputs=[Coupling(z), Objective("miss")],
            ),
        ]
    )


def best(width):
    return np.minimum(12 / 25 * targets(width), 0.8)


@pytest.mark.parametrize("hessians", [True, False])
def test_traffic_follows_the_width(hessians):
    results = [solve(problem(width, hessians), workers=2) for width in (300, 1200)]
    for result, width in zip(results, (300, 1200), strict=True):
        assert result.status == "optimal"
        assert result.local["source"]["u"] == pytest.approx(best(width), abs=1e-4)
    narrow, wide = (result.bytes / result.iterations for result in results)
    assert wide < 6 * narrow


def test_the_limit_on_a_dense_border_does_not_hold(monkeypatch):
    monkeypatch.setattr(limits, "DENSE_ENTRIES", 500)
    assert solve(problem(hessians=True), workers=0).status == "optimal"
    with pytest.raises(ProblemError, match="the limit is 500"):
        solve(problem(hessians=True), workers=0, method="bilevel")


def test_the_prices_are_those_of_the_closed_form():
    result = solve(problem(hessians=True), workers=0)
    held = best(300) == 0.8
    prices = 2 * 0.8 + 8 / 3 * (4 / 3 * 0.8 - targets(300))
    assert np.abs(result.multipliers["source"]["u"]) == pytest.approx(-prices * held, abs=1e-3)
