"""The QP's cap on the step."""

import pytest
from support.small import minimised

from coopt import Constraint, Variable


def test_the_cap_widens_to_reach_a_far_limit():
    """With a cap that grows only from step to step, it takes 21 iterations."""
    result = minimised(
        lambda v: {"f": v["y"] ** 2 + v["x"] / 1e8, "g": v["x"]},
        [Variable("x", start=1, scale=1), Variable("y", start=1)],
        [Constraint("g", lower=1e8)],
    )
    assert result.objective == pytest.approx(1, abs=1e-4) and result.iterations <= 8
