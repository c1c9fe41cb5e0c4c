"""Whole solves with no derivatives given: badly scaled, failing in places, rounded and noisy."""

import numpy as np
import pytest
from support.blemishes import BLEMISHES, blemished
from support.small import minimised

from coopt import Constraint, Discipline, EvaluationError, Objective, Problem, Variable, solve
from coopt.problems.sellar import sellar
from coopt.problems.speed_reducer import speed_reducer


def alone(objective, start, lower=None, upper=None, **constraints):
    """`constraints` are a function and its limits, by name."""

    def function(v):
        return {"f": objective(v["x"]), **{name: c(v["x"]) for name, (c, _) in constraints.items()}}

    x = Variable("x", len(start), start=start, lower=lower, upper=upper)
    limits = [Constraint(name, **limit) for name, (_, limit) in constraints.items()]
    return Problem([Discipline("d", function, local=[x], outputs=[Objective("f"), *limits])])


def hock_schittkowski_71():
    return alone(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        lower=1,
        upper=5,
        product=(np.prod, {"lower": 25}),
        sphere=(lambda x: x @ x, {"equals": 40}),
    )


def valley():
    return alone(lambda x: 1 + 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1])


# Each problem's optimum, and its runs of any one discipline with room for a few more iterations.
PROBLEMS = {
    "sellar": (sellar, 3.183394, 90),
    "speed reducer": (speed_reducer, 2994.471, 90),
    "hock-schittkowski 71": (hock_schittkowski_71, 17.0140173, 110),
    "valley": (valley, 1, 400),
}


def design(problem):
    result = solve(problem, workers=0)
    assert result.success, result.message
    return result.local["d"]["x"]


def test_variables_nine_decades_apart_are_both_found():
    problem = alone(lambda x: (x[0] / 1e6 - 2) ** 2 + (1e3 * x[1] - 2) ** 2, [1e6, 1e-3])
    assert design(problem) == pytest.approx([2e6, 2e-3], 1e-4)


def test_a_tiny_box_is_never_left():
    seen = []
    problem = alone(lambda x: seen.append(x[0]) or 1e12 * x, [1e-12], 5e-13, 1.5e-12)
    assert design(problem) == pytest.approx([5e-13], rel=1e-4, abs=0)
    assert min(seen) >= 5e-13 and max(seen) <= 1.5e-12


@pytest.mark.parametrize("raises", [False, True])
def test_a_function_with_no_answer_in_places_is_minimised(raises):
    def objective(x):
        if x[0] <= 0 and raises:
            raise EvaluationError("no logarithm")
        return x - np.log(x) if x[0] > 0 else np.nan

    assert design(alone(objective, [10])) == pytest.approx([1], 1e-4)


FAULTS = [(None, 0.1), ("six digits", 0.1), *((blemish, 0) for blemish in BLEMISHES)]


@pytest.mark.parametrize(
    ("name", "blemish", "failing"),
    [
        *((name, *fault) for name in ("sellar", "speed reducer") for fault in FAULTS),
        ("hock-schittkowski 71", None, 0),
        ("hock-schittkowski 71", "six digits", 0.1),
        ("valley", "six digits", 0),
        ("valley", "hidden rounding", 0),
    ],
)
def test_a_legacy_codes_optimum_is_found_in_few_runs(name, blemish, failing):
    build, optimum, most_runs = PROBLEMS[name]
    result = solve(
        Problem([blemished(d, blemish, failing) for d in build().disciplines]), workers=0
    )
    assert result.success, result.message
    assert result.objective == pytest.approx(optimum, 1e-4)
    assert max(calls["function"] for calls in result.evaluations.values()) <= most_runs
    if blemish:
        assert result.status == "acceptable" and "noise" in result.message


@pytest.mark.parametrize("blemish", ["six digits", "float32", "hidden rounding"])
def test_a_gradient_that_rounding_hides_is_not_taken_for_an_optimum(blemish):
    [discipline] = alone(lambda x: 1000 + ((x - 1) ** 2).sum(), [0, 0]).disciplines
    result = solve(Problem([blemished(discipline, blemish)]), workers=0)
    assert result.status == "acceptable"
    assert result.local["d"]["x"] == pytest.approx([1, 1], abs=0.1)


@pytest.mark.parametrize("highest", [8, 12, 16])
def test_a_singular_bound_is_not_taken_for_noise(highest):
    """Gibbs' distribution: the least free energy is minus the log of the partition function."""
    energies = np.linspace(0, highest, 5)

    def free_energy(v):
        x = v["x"]
        return {"f": x @ (energies + np.log(np.where(x > 0, x, 1))), "sum": x.sum()}

    shares = Variable("x", 5, start=0.2, lower=0, upper=1)
    result = minimised(free_energy, [shares], [Constraint("sum", equals=1)])
    assert result.status == "optimal"
    assert result.objective == pytest.approx(-np.log(np.exp(-energies).sum()), rel=1e-4)
