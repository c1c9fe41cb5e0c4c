"""The corpus's large problems, at a tiny size."""

import numpy as np
import pytest
from corpus.large_cases import LARGE
from entrants import ipopt


@pytest.mark.parametrize("name", LARGE)
def test_a_large_problem_builds_at_a_tiny_size(name):
    p = LARGE[name][0](6).programme()
    assert p.uses.shape == (1 + len(p.row_lower), len(p.start))
    assert p.uses[1:].any(axis=1).all()
    assert (p.lower <= p.start).all() and (p.start <= p.upper).all()
    assert np.isfinite(p.values(p.start)).all()


# As COPS 3.0 and CUTEst give them: trapezoids, collocation, and neither.
@pytest.mark.parametrize(
    ("name", "n", "optimum"),
    [("STEERING", 200, 0.554577), ("PINENE", 100, 19.8721), ("ORTHREGD", 10, 3.412121)],
)
def test_ipopt_finds_the_published_optimum(name, n, optimum):
    p = LARGE[name][0](n).programme()
    assert p.values(ipopt(p, True, 1e-8).point)[0] == pytest.approx(optimum, rel=1e-5)
