"""The second-order correction that the rows' learnt models foretell."""

import numpy as np
import pytest
from support.small import minimised

from coopt import Constraint, Variable
from coopt.numerics.master.sqp_steps import SqpSteps


def wavy_surface(v):
    x = v["x"]
    surface = x[0] ** 4 + x[1] ** 2 + np.exp(x[2] ** 2) + np.sin(3 * x[0] * x[1])
    return {"f": x[0] + 2 * x[1] + x[2], "g": surface}


@pytest.mark.parametrize("seed", [29, 42])
def test_no_run_goes_to_a_correction_that_costs_more_than_the_violation(seed, monkeypatch):
    attempt, excesses = SqpSteps.attempt, []

    def watched(steps, length):
        start = steps.search._start
        if steps._solution.step_info.slope < 0:
            excesses.append(start.slope - start.multiplier * start.here.infeasibility)
        return attempt(steps, length)

    monkeypatch.setattr(SqpSteps, "attempt", watched)
    x = Variable("x", 3, start=np.random.default_rng(seed).uniform(-1.5, 1.5, 3))
    result = minimised(wavy_surface, [x], [Constraint("g", equals=3)])
    assert result.success and max(excesses) <= 0
