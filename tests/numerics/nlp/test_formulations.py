"""The elastic form of a QP."""

import numpy as np
import pytest

from coopt.numerics.nlp.formulations import Elastic
from coopt.numerics.nlp.model import Region


@pytest.mark.parametrize("residual", [-3.0, 0.0, 0.01, 40.0])
def test_elastic_variables_start_on_the_central_path(residual):
    """Wächter and Biegler's (33): μ/p + μ/n = 2ρ, with p - n the residual."""
    one, barrier, penalty = np.ones((1, 1)), 0.1, 7.0
    form = Elastic(Region(-np.inf * one, np.inf * one, 0 * one, 0 * one, one, one), penalty)
    form.begin(one, residual * one, barrier, 0.01)
    excess, shortfall = form.iterate.primal[-2:, 0]
    assert excess - shortfall == pytest.approx(residual)
    assert barrier / excess + barrier / shortfall == pytest.approx(2 * penalty)
