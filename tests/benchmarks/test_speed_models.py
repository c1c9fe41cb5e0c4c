"""The held-out scenario models, at a tiny size."""

import pytest
import speed_models
from reference import solve_with_ipopt

import coopt

TINY = {
    "water_network": {"side": 4},
    "lattice_tower": {"storeys": 2},
    "butane_splitter": {"stages": 20},
}


@pytest.mark.parametrize("name", TINY)
def test_coopt_reaches_ipopts_objective(name):
    problem = getattr(speed_models, name)(scenarios=2, **TINY[name])
    expected = solve_with_ipopt(problem)
    result = coopt.solve(problem, workers=0, options={"batch": False})
    assert expected.success
    assert result.status == "optimal"
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)
