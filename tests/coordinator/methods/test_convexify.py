"""`convexify` reproduces the tables and examples of Bertsekas' section 4."""

import numpy as np
import pytest
from support.copy_problems import WELLS, double_well, workshops

from coopt import ProblemError, solve
from coopt.problems import get

# y_1, y_2, ... by step and c.
TABLES = {
    ("steepest", 1): [
        (0.20000, 0.20000),
        (0.29600, 0.17600),
        (0.36128, 0.15968),
        (0.40567, 0.14858),
        (0.43585, 0.14103),
        (0.45638, 0.13590),
        (0.47034, 0.13241),
        (0.47983, 0.13004),
        (0.48628, 0.12842),
        (0.49067, 0.12733),
        (0.49366, 0.12658),
    ],
    ("steepest", 10): [
        (0.42268, 0.14432),
        (0.48645, 0.12838),
        (0.49762, 0.12559),
        (0.49958, 0.12510),
        (0.49992, 0.12501),
        (0.49999, 0.12500),
    ],
    ("minimising", 1): [
        (0.20000, 0.20000),
        (0.39200, 0.15200),
        (0.46112, 0.13472),
        (0.48600, 0.12850),
        (0.49496, 0.12626),
        (0.49818, 0.12545),
    ],
    ("minimising", 10): [(0.42268, 0.14432), (0.50000, 0.12500)],
}


def convexify(problem, iterations=None, **options):
    return solve(problem, method="convexify", options=options, workers=0, max_iterations=iterations)


@pytest.mark.parametrize(("step", "c"), TABLES)
def test_the_iterates_are_those_of_tables_1_and_2(step, c):
    for k, row in enumerate(TABLES[step, c], start=1):
        result = convexify(get("bilinear"), k, step=step, c=c)
        assert result.shared["xi"] == pytest.approx(row, abs=1e-5), k


@pytest.mark.parametrize(("size", "c"), [(3, 1), (3, 10), (10, 1)])
@pytest.mark.parametrize("step", ["steepest", "minimising"])
def test_example_4_2_follows_its_closed_form(size, c, step):
    result = convexify(get("graded-squares", size=size), 3, step=step, c=c)
    grades, y = np.arange(1.0, size + 1), np.ones(size)
    for row in result.history[1:]:
        gradient = grades * y / (grades * c + 1)
        alpha = c if step == "steepest" else (grades * y) @ gradient / (grades @ gradient**2)
        y = y - alpha * gradient
        assert row["objective"] == pytest.approx(0.5 * grades @ y**2, rel=1e-6)
    assert result.iterations == 3
    assert [result.local[f"term{i + 1}"]["x"] for i in range(size)] == pytest.approx(y, rel=1e-5)


def test_alpha_sets_the_length_of_the_steepest_step():
    result = convexify(get("graded-squares", size=1), 1, c=3, alpha=1.2)
    assert result.local["term1"]["x"] == pytest.approx(1 - 1.2 * 3 / 4)


@pytest.mark.parametrize("problem", [get("bilinear"), workshops()])
def test_one_newton_step_solves_a_quadratic_problem(problem):
    result = convexify(problem, c=1, step="newton")
    assert (result.status, result.iterations) == ("optimal", 1)


def test_the_newton_step_is_refused_without_hessians():
    with pytest.raises(ProblemError, match="needs every Hessian, and a, b"):
        convexify(workshops(exact=False), step="newton")


def test_inexact_minimisation_reaches_the_same_answer_in_fewer_evaluations():
    exact, inexact = (convexify(double_well(0.2), c=0.1, inexact=gamma) for gamma in (0, 0.3))
    for result in (exact, inexact):
        assert result.status == "optimal"
        assert result.shared["x"] == pytest.approx(WELLS[1], abs=1e-5)
    assert inexact.evaluations["hills"]["function"] < exact.evaluations["hills"]["function"]
