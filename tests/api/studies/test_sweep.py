"""A sweep solves each case from its neighbours, goes on after a failure, and resumes."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.fronts import single
from support.tank import optimum, tank

from coopt import (
    Coupling,
    Discipline,
    EvaluationError,
    Objective,
    Problem,
    ProblemError,
    Result,
    Solver,
    Study,
    Variable,
    sweep,
)
from coopt.coordinator.cases.case import Blend
from coopt.studies.prediction import predicted
from coopt.studies.spacing import Spacing

SAMPLES = Path(__file__).parents[2] / "samples"


def bowl(calls=None, fails=lambda v: False):
    """Its least value is p, at x = p²."""

    def function(v):
        if calls is not None:
            calls.append((v["p"], v["x"]))
        if fails(v):
            raise RuntimeError("no licence")
        return {"f": (v["x"] - v["p"] ** 2) ** 2 + v["p"]}

    return single(function, [Variable("x", start=3)], "f", parameters={"p": 1.0})


def test_a_grid_comes_back_in_the_users_order_with_the_common_changes():
    grid = {"volume": [20, 10], ("vessel", "steel"): np.array([300.0, 500.0])}
    study = sweep(tank(), grid, changes={"prices": [300, 2]}, workers=0)
    pairs = [(20, 300), (20, 500), (10, 300), (10, 500)]
    table = study.table()
    assert list(zip(table["volume"], table["vessel:steel"], strict=True)) == pairs
    assert table["objective"] == pytest.approx([optimum(s, 600, v) for v, s in pairs], rel=1e-6)
    assert table["vessel:volume"] == pytest.approx(table["volume"], rel=1e-5)
    assert study.best is study.results[2]
    assert study.success
    assert study.varied == ["volume", "vessel:steel"]
    assert sum(table["evaluations"]) == sum(own["function"] for own in study.evaluations.values())


def test_a_cases_limit_joins_the_common_one_on_the_other_side():
    cases = [{"x": {"upper": 0.5}}, {"x": {"upper": 9}, "p": 0}]
    study = sweep(bowl(), cases, changes={"x": {"lower": 0.25}}, workers=0)
    assert study.table()["all:x"] == pytest.approx([0.5, 0.25], abs=1e-5)
    assert study.table()["x.upper"] == [0.5, 9]


def test_cases_are_walked_in_order_and_begin_where_their_neighbours_foretell():
    calls = []
    sweep(bowl(calls), {"p": [1, 4, 2, 5, 3]}, start={"x": 7}, workers=0)
    firsts = dict(reversed(calls))
    assert list(dict(calls)) == [1, 2, 3, 4, 5]
    # Its start, the nearest optimum, a line through two, and then the parabola itself.
    assert [firsts[p] for p in range(1, 6)] == pytest.approx([7, 1, 7, 16, 25], abs=1e-3)


def test_a_grid_is_walked_as_a_snake_and_text_is_no_distance_along_a_line():
    spacing = Spacing([{"m": m, "t": t} for m in ("steel", "oak") for t in (1, 2, 3)])
    assert list(spacing.order()) == [0, 1, 2, 5, 4, 3]
    assert spacing.line(3, 4, [0, 1, 2, 4, 5]) == {4: 0.5, 5: 1.0}


def test_a_geometric_series_is_evenly_spaced():
    line = Spacing([{"t": 10.0**k} for k in range(4)]).line(3, 2, [0, 1, 2])
    assert line == pytest.approx({0: 1, 1: 2 / 3, 2: 1 / 3})


def test_a_prediction_goes_no_higher_than_a_line_after_a_kink():
    designs = [Result("optimal", "", shared={"x": x}) for x in (5.0, 4.0, 4.0, 4.0)]
    start = predicted(designs, [1, 2, 3, 4])
    assert isinstance(start, Blend)
    assert start.weights == (2, -1)
    assert predicted(designs[:2], [100, 101]) is designs[0]  # too far to extrapolate


def test_a_model_that_fails_at_a_predicted_design_is_begun_at_the_nearest():
    def function(v):
        if v["x"] < 0:
            raise EvaluationError("negative")
        return {"f": (v["x"] - v["p"] ** 2 - 0.5) ** 2}

    problem = single(function, [Variable("x", start=9)], "f", parameters={"p": 0})
    study = sweep(problem, {"p": [2, 1, 0]}, workers=0)
    assert study.table()["all:x"] == pytest.approx([4.5, 1.5, 0.5], abs=1e-4)


@pytest.mark.parametrize("workers", [0, 1])
def test_a_case_whose_model_raises_is_a_row_and_the_others_go_on(workers):
    study = sweep(bowl(fails=lambda v: v["p"] in (0, 2)), {"p": range(4)}, workers=workers)
    assert study.table()["status"] == ["failed", "optimal", "failed", "optimal"]
    assert study.table()["objective"][1::2] == pytest.approx([1, 3])
    assert "no licence" in study.results[2].message
    assert "no licence" in study.summary()
    assert study.best is study.results[1]


def test_noise_that_another_case_met_does_not_blunt_a_warm_start():
    def function(v):
        noise = np.random.default_rng(abs(hash(float(v["x"])))).normal(scale=v["noise"])
        return {"f": np.cosh(v["x"] - v["p"]) + noise}

    problem = single(function, [Variable("x", start=3)], "f", parameters={"p": 1, "noise": 0})

    def after(noise):
        with Solver(problem, workers=0) as solver:
            first = solver.solve()
            solver.solve(changes={"noise": noise, "p": 2}, start=first)
            return solver.solve(changes={"p": 1.5}, start=first)

    noisy, smooth = after(1e-3), after(0)
    assert noisy.status == "optimal"
    assert (noisy.local, noisy.evaluations) == (smooth.local, smooth.evaluations)


def test_an_infeasible_case_is_not_the_best():
    study = sweep(tank(), {"radius": [1, 0.5]}, changes={"height": {"upper": 5}}, workers=0)
    assert study.table()["status"] == ["optimal", "infeasible"]
    assert study.results[1].objective < study.best.objective


@pytest.mark.parametrize(
    ("cases", "words"),
    [
        ([{"p": 1}, {"pp": 2}], r'no name "pp" \(did you mean "p"\?\) \(in case 1\)'),
        ({"x": [1, "wide"]}, '"x" takes numbers'),
        ({"p": 3}, 'a list of values for "p"'),
        ({"p": []}, '"p" has no value'),
        ([], "no case"),
        ([3], "case 0 is 3"),
        ("cases.csv", "a dict of lists"),
    ],
)
def test_wrong_cases_are_refused_before_any_run(cases, words):
    calls = []
    with pytest.raises(ProblemError, match=words):
        sweep(bowl(calls), cases, workers=0)
    assert not calls


def test_an_analysis_holds_what_a_case_leaves_alone_at_its_start():
    a, b = Variable("a", start=1), Variable("b", start=10)
    mass, wing = Variable("mass", start=1), Variable("wing", start=1)
    problem = Problem(
        [
            Discipline(
                "sum",
                lambda v: {"mass": v["a"] + v["b"] + v["wing"]},
                shared=[a, b, wing],
                outputs=[Coupling(mass), Objective("mass")],
            ),
            Discipline(
                "half", lambda v: {"wing": v["mass"] / 2}, shared=[mass], outputs=[Coupling(wing)]
            ),
        ]
    )
    cases = [{"a": 2}, {"b": 20}, {"a": 3}, {"b": {"upper": 5}}, {"b": {"upper": 50}}, {}]
    study = sweep(problem, cases, task="analyse", workers=0)
    assert set(study.table()["status"]) == {"analysed"}
    assert study.table()["mass"] == pytest.approx([24, 42, 26, 12, 22, 22], rel=1e-5)


def test_a_stopped_sweep_resumes_with_no_finished_case_repeated(tmp_path):
    calls, cases, licence = [], {"p": [1, 2, 3, 4, 5]}, tmp_path / "licence"
    problem = bowl(calls, fails=lambda v: v["p"] == 2 and not licence.exists())
    with Solver(problem, workers=0, run_dir=tmp_path / "run") as solver:
        first = solver.sweep(cases, callback=lambda row: calls[-1][0] == 4)
        assert first.status == Study.load(tmp_path / "run").status == "interrupted"
        assert first.table()["status"] == ["optimal", "failed", "optimal", "interrupted", "not_run"]
        licence.touch()
        calls.clear()
        assert solver.sweep(cases).table()["objective"] == pytest.approx(cases["p"])
        assert {p for p, _ in calls} == {2, 4, 5}
        calls.clear()
        assert solver.sweep(cases).success
        assert not calls


def test_a_budget_holds_for_the_whole_sweep():
    calls = []
    study = sweep(bowl(calls), {"p": range(30)}, max_evaluations=40, workers=0)
    assert len(calls) <= 40
    assert (study.status, study.success) == ("evaluation_limit", False)
    assert study.results[0].success
    assert study.results[-1].status == "not_run"


def test_progress_is_a_line_for_each_case_with_the_time_left(capsys):
    sweep(bowl(), {"p": [1, 2]}, workers=0, progress=True)
    first, last = capsys.readouterr().err.splitlines()
    assert first.startswith("1 of 2 (p=1): optimal, objective 1; about ")
    assert first.endswith(" left")
    assert last == "2 of 2 (p=2): optimal, objective 2"


def test_a_study_comes_back_whole_from_its_json(tmp_path):
    cases = [{("vessel", "steel"): np.float64(300)}, {"prices": np.array([1.0, 900.0])}]
    study = sweep(tank(), cases, changes={"height": {"upper": np.inf}}, workers=0)
    (tmp_path / "s.json").write_text(study.to_json())
    loaded = Study.load(tmp_path / "s.json")
    assert loaded.cases == [{("vessel", "steel"): 300}, {"prices": [1, 900]}]
    assert (loaded.table(), loaded.summary()) == (study.table(), study.summary())
    assert loaded.to_json() == study.to_json()


def test_a_name_that_a_column_has_taken_gets_its_kind_and_stays_text():
    result = Result("optimal", "", 1.0, shared={"status": 2.0, "<b>": 4.0})
    study = Study("sweep", [{"status": 3, "<b>": 4}], [result])
    expected = {"status": ["optimal"], "status (changed)": [3], "status (shared)": [2.0]}
    assert expected.items() <= study.table().items()
    assert "<b>" not in study._repr_html_()


def test_the_samples_of_format_version_1_open():
    swept, front, optima = (
        Study.load(SAMPLES / f"study-1-{kind}.json") for kind in ("sweep", "pareto", "multistart")
    )
    assert swept.table()["objective"] == pytest.approx([optimum(300), optimum(500)], rel=1e-6)
    table = front.table()
    assert np.hypot(table["a"], table["b"]) == pytest.approx(1, abs=1e-5)
    values = [optima.results[rows[0]].objective for rows in optima.groups]
    assert values == pytest.approx([3.183394, 4.1308], abs=1e-4)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ({"version": 2}, "upgrade coopt"),
        ({"format": "coopt-result"}, "no study"),
        ({"cases": []}, "differ in number"),
        ({"groups": [[9]]}, "damaged study"),
        ({"results": 3}, '"results" is missing or'),
    ],
)
def test_a_damaged_or_newer_study_is_refused(edit, words, tmp_path):
    file = Path(shutil.copy(SAMPLES / "study-1-multistart.json", tmp_path))
    file.write_text(json.dumps(json.loads(file.read_text()) | edit))
    with pytest.raises(ProblemError, match=words):
        Study.load(file)
