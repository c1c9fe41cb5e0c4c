"""A code that stops answering ends the run soon, and one that fails in places does not."""

import numpy as np
import pytest
from support.small import minimised

from coopt import DisciplineError, EvaluationError, Variable

START = [Variable("x", 2, start=[-1.2, 1])]


def valley(v):
    x, y = v["x"]
    return 1 + 10 * (y - x**2) ** 2 + (1 - x) ** 2


def slopes(v):
    x, y = v["x"]
    return {"f": {"x": [-40 * x * (y - x**2) - 2 * (1 - x), 20 * (y - x**2)]}}


class Licensed:
    def __init__(self, code, granted):
        self.code, self.granted, self.calls, self.refusals = code, granted, 0, 0

    def __call__(self, v):
        self.calls += 1
        if not self.granted(self.calls, v):
            self.refusals += 1
            raise EvaluationError("no licence")
        return self.code(v)


def test_a_lasting_outage_ends_the_run_soon_and_loses_nothing(tmp_path):
    whole = Licensed(valley, lambda calls, v: True)
    expected = minimised(whole, START)
    code, settings = Licensed(valley, lambda calls, v: calls <= 20), {"run_dir": tmp_path}
    with pytest.raises(DisciplineError, match=r"(?s)17 times in a row.*no licence") as failure:
        minimised(code, START, settings=settings, journal=True)
    assert code.refusals == 17
    assert failure.value.result.objective < valley({"x": [-1.2, 1]})
    code.granted = whole.granted
    assert minimised(code, START, settings=settings, journal=True).objective == expected.objective
    assert code.calls - code.refusals == whole.calls


def test_so_does_an_outage_of_the_jacobian_alone():
    jacobian = Licensed(slopes, lambda calls, v: calls <= 3)
    with pytest.raises(DisciplineError, match="its jacobian raised EvaluationError 17 times"):
        minimised(valley, START, jacobian=jacobian)


@pytest.mark.parametrize("seed", range(3))
def test_a_code_that_fails_at_random_is_not_given_up(seed):
    random = np.random.default_rng(seed)
    code = Licensed(valley, lambda calls, v: calls == 1 or random.random() > 0.4)
    assert minimised(code, START).objective == pytest.approx(1, abs=1e-5)


def test_nor_is_one_whose_outage_is_short():
    code = Licensed(valley, lambda calls, v: not 20 < calls <= 32)
    assert minimised(code, START).objective == pytest.approx(1, abs=1e-5)


def test_a_region_of_failures_costs_few_controls():
    points = []

    def cliff(v):
        points.append(v["x"])
        return -v["x"] if v["x"] <= 1 else np.nan

    result = minimised(cliff, [Variable("x", start=0)])
    assert result.local["d"]["x"] == pytest.approx(1, abs=1e-3)
    assert 1 <= len(points) - len(set(points)) <= 3
