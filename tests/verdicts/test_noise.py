"""Steps and a stop that fit the noise."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support.verdicts import solved

from coopt import Constraint, Variable

LENGTHS = np.random.default_rng(0).uniform(1, 3, 12)
FLOWS = np.linspace(12, 1, 12)
LOSS = LENGTHS * FLOWS**1.85


def pipeline(v):
    """Pipes in series, whose heads come from a single-precision code."""
    heads = np.cumsum(LOSS / v["d"] ** 4.87).astype(np.float32)
    return {"f": LENGTHS @ v["d"] ** 1.5, "head": heads.astype(float)}


def least_cost():
    def diameters(price):
        return (price * 4.87 * LOSS / (1.5 * LENGTHS)) ** (1 / 6.37)

    price = brentq(lambda price: np.sum(LOSS / diameters(price) ** 4.87) - 10, 1e-3, 1e3)
    return LENGTHS @ diameters(price) ** 1.5


@pytest.mark.parametrize("seed", range(3))
def test_a_single_precision_network_stops_soon_after_its_last_real_gain(seed):
    d = Variable("d", 12, start=np.random.default_rng(seed).uniform(2, 4, 12), lower=0.5, upper=4)
    result = solved(pipeline, [d], [Constraint("head", 12, upper=10)])
    assert result.success and result.objective == pytest.approx(least_cost(), rel=1e-5)
    near = [row["objective"] == pytest.approx(least_cost(), rel=1e-5) for row in result.history]
    assert result.iterations - near.index(True) <= 10


@pytest.mark.parametrize("digits", [4, 6])
def test_the_claimed_accuracy_of_the_objective_is_within_ten_times_the_truth(digits):
    def quartic(v):
        x = v["x"]
        return float(
            f"{20 + np.sum((x[1:] - x[:-1] ** 2) ** 2 + 0.1 * (x[:-1] - 1) ** 2):.{digits}g}"
        )

    result = solved(quartic, [Variable("x", 4, start=0.3)])
    x = result.local["d"]["x"]
    left = np.sum((x[1:] - x[:-1] ** 2) ** 2 + 0.1 * (x[:-1] - 1) ** 2)
    claimed = float(result.message.split(" in the objective")[0].split()[-1])
    assert result.status == "acceptable" and left <= 10 * claimed
