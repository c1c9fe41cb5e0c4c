"""The examples that run on other people's codes reach their published optima."""

import runpy
from pathlib import Path

import pytest

import coopt
from coopt.discipline_worker.discipline import built

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def jet():
    return runpy.run_path(str(EXAMPLES / "business_jet.py"))["problem"]


def test_the_business_jet_reaches_its_published_range_with_no_scale(jet):
    result = coopt.solve(jet(), workers=0)
    assert result.status == "optimal"
    assert result.outputs["mission"]["range"] == pytest.approx(3963.38, abs=0.01)


def test_the_business_jet_gets_there_from_eight_of_ten_random_designs(jet):
    results = [coopt.solve(jet(seed), workers=0, max_iterations=60) for seed in range(10)]
    assert sum(r.success and r.objective == pytest.approx(-3963.38, abs=0.01) for r in results) >= 8


def test_a_jet_that_is_lighter_than_its_fuel_is_a_failed_evaluation(jet):
    mission = built(jet().disciplines[-1])
    inputs = {variable.name: variable.start for variable in mission.shared}
    with pytest.raises(coopt.EvaluationError, match="no range"):
        mission.function({**inputs, "y_14": [25000, 45000]})


def test_the_wing_as_two_disciplines_is_the_wing_as_one_and_burns_no_more_than_published():
    """Optimising the two is left to the benchmark."""
    pytest.importorskip("openaerostruct")
    problem = runpy.run_path(str(EXAMPLES / "openaerostruct_wing.py"))["problem"]
    result = coopt.solve(problem(), workers=0)
    assert result.success
    assert result.objective <= 92523.95
    parts = [built(discipline) for discipline in problem(split=True).disciplines]
    values = {variable.name: variable.start for part in parts for variable in part.shared}
    values |= result.local["wing"]
    for part in 20 * parts:
        values |= part.function(values)
    assert values["fuelburn"] == pytest.approx(result.objective, rel=1e-7)
    assert values["failure"] == pytest.approx(0, abs=1e-5)


def test_differences_of_exact_outputs_take_the_jet_there_in_as_few_steps_as_jacobians(jet):
    differenced = [
        coopt.Discipline(
            d.name,
            d.function,
            shared=d.shared,
            local=d.local,
            outputs=d.outputs,
            rename=d.rename,
            parameters=d.parameters,
        )
        for d in map(built, jet().disciplines)
    ]
    result = coopt.solve(coopt.Problem(differenced), workers=0)
    assert result.status == "optimal"
    assert result.iterations <= coopt.solve(jet(), workers=0).iterations + 1
