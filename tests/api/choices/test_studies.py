"""Choices in analyses, sensitivities, studies and commands."""

import json

import pytest

import coopt
from coopt import Discipline, Objective, Problem, Solver, Variable, analyse, solve

MODEL = """
from coopt import Constraint, Discipline, Objective, Variable

def strap(v):
    return {"mass": v["gauge"] * (v["width"] + 1), "margin": v["gauge"] * v["width"] - v["load"]}

problem = Discipline(
    "strap",
    strap,
    local=[
        Variable("gauge", start=4, choices=[1, 2, 4]),
        Variable("width", start=2, lower=0.1, upper=2),
    ],
    outputs=[Objective("mass"), Constraint("margin", lower=0)],
    parameters={"load": 3.0},
)
"""


@pytest.fixture
def strap():
    """Its mass is load + gauge, with the least gauge that is at least half of the load."""
    names = {}
    exec(MODEL, names)
    return Problem([names["problem"]])


def test_an_analysis_between_two_choices_is_not_feasible(strap, tmp_path):
    assert analyse(strap, workers=0).feasible
    between = analyse(strap, start={"gauge": 2.5}, workers=0, run_dir=tmp_path)
    assert (between.status, between.feasible, between.best) == ("analysed", False, None)
    assert [(v["name"], v["value"], v["limit"]) for v in between.violations] == [("gauge", 2.5, 2)]
    assert "is 2.5, which is not in its catalogue: the nearest is 2" in between.summary()
    assert coopt.Result.load(tmp_path).feasible is False


def test_prices_and_sensitivities_are_the_incumbents_with_its_choices_held(strap):
    with Solver(strap, workers=0) as solver:
        result = solver.solve()
        assert result.objective == pytest.approx(5)
        assert result.multipliers["strap"]["gauge"] == pytest.approx(1, rel=1e-4)
        slopes = solver.sensitivity("load")["load"]
    assert slopes["objective"] == pytest.approx(1, rel=1e-4)
    assert slopes["local"]["strap"] == pytest.approx({"gauge": 0, "width": 0.5}, abs=1e-3)


def test_each_case_of_a_sweep_is_a_search(strap):
    study = coopt.sweep(strap, {"load": [1.5, 5, 9]}, workers=0)
    assert [result.objective for result in study.results[:2]] == pytest.approx([2.5, 9])
    assert study.results[2].status == "infeasible"


def test_a_front_has_only_catalogue_designs():
    pump = Discipline(
        "pump",
        lambda v: {"price": v["size"], "loss": 1 / v["size"]},
        local=[Variable("size", choices=[1, 2, 4])],
        outputs=[Objective("price"), Objective("loss")],
        derivatives="casadi",
    )
    front = coopt.pareto(Problem([pump]), ["price", "loss"], points=3, workers=0)
    assert {r.local["pump"]["size"] for r in front.results if r.feasible} == {1, 2, 4}


@pytest.mark.parametrize("cap", [12, 30])
def test_a_budget_covers_the_search_and_leaves_a_catalogue_design(strap, cap):
    result = solve(strap, workers=0, start=analyse(strap, workers=0), max_evaluations=cap)
    assert result.status == "evaluation_limit"
    assert result.evaluations["strap"]["function"] <= cap
    assert result.feasible and result.best.local["strap"]["gauge"] in (2, 4)
    assert result.objective < 12  # today's


def test_the_command_line_searches_and_reports(shell):
    (shell.folder / "strap.py").write_text(MODEL)
    printed = shell.coopt("solve", "strap.py", "--workers", "0", "--run-dir", "run").ends().out
    assert "gauge of strap = 2\n" in printed and "\nbound = 5" in printed
    assert json.loads((shell.folder / "run/result.json").read_text())["status"] == "optimal"
    shell.coopt("report", "run").ends()
    assert (
        "no design from the catalogue is better" in (shell.folder / "run/report.html").read_text()
    )
