"""A `Solver`: what it keeps from one call to the next, and its run folder."""

import gc
import os

import numpy as np
import pytest
from support.tank import optimum, tank

from coopt import (
    Constraint,
    Discipline,
    DisciplineError,
    Objective,
    Problem,
    ProblemError,
    Result,
    Solver,
    Variable,
)
from coopt.discipline_worker import worker


def test_the_workers_stay_from_call_to_call_and_end_with_the_solver():
    def function(v):
        return {"f": (v["x"] - v["aim"]) ** 2 / v["aim"], "process": os.getpid()}

    own = {"local": [Variable("x")], "outputs": [Objective("f")], "parameters": {"aim": 1.0}}
    with Solver(Problem([Discipline("a", function, **own)]), workers=1) as solver:
        first = solver.solve()
        with pytest.raises(DisciplineError, match="ZeroDivisionError"):
            solver.solve(changes={"aim": 0})
        second = solver.solve(changes={"aim": 2})
    assert second.local["a"]["x"] == pytest.approx(2, abs=1e-5)
    assert first.outputs["a"]["process"] == second.outputs["a"]["process"] != os.getpid()
    assert second.bytes < 2 * first.bytes
    with pytest.raises(ProcessLookupError):
        os.kill(int(first.outputs["a"]["process"]), 0)
    with pytest.raises(ProblemError, match="closed"):
        solver.solve()


@pytest.fixture
def set_ups(monkeypatch):
    counted, original = [], worker.Preparation
    monkeypatch.setattr(worker, "Preparation", lambda *a: counted.append(1) or original(*a))
    return counted


def test_a_re_solve_with_other_parameters_keeps_the_set_up(set_ups):
    with Solver(tank(derivatives="casadi"), workers=0) as solver:
        result = solver.solve(changes={"volume": 12})
        for steel in (500, 80, 4000):
            result = solver.solve(changes={"steel": steel, "volume": 12}, start=result)
            assert result.status == "optimal"
            assert result.objective == pytest.approx(optimum(steel, volume=12), rel=1e-7)
        result = solver.solve(changes={"volume": 12}, start=result)
        assert result.objective == pytest.approx(optimum(volume=12), rel=1e-7)
        assert len(set_ups) == 1
        assert solver.solve(start=result).objective == pytest.approx(optimum(), rel=1e-7)
        assert len(set_ups) == 2


def test_a_re_solve_starts_where_the_user_has_edited_the_last_result():
    with Solver(tank(derivatives="casadi"), workers=0) as solver:
        result = solver.solve()
        result.local["vessel"]["height"] = 9.0
        again = solver.solve(start=result, max_iterations=0)
    assert again.local["vessel"]["height"] == pytest.approx(9)


def test_a_re_solve_traces_again_where_a_parameter_is_no_symbol_or_fills_a_zero():
    def function(v):
        return {"f": sum((v["A"] @ v["x"] - 1)[k] ** 2 for k in range(2)) + v["count"]}

    parameters = {"A": np.eye(2), "count": 0}
    own = {"local": [Variable("x", 2)], "outputs": [Objective("f")], "parameters": parameters}
    with Solver(
        Problem([Discipline("a", function, derivatives="casadi", **own)]), workers=0
    ) as solver:
        result = solver.solve(changes={"count": 3}, start=solver.solve())
        assert result.objective == pytest.approx(3)
        result = solver.solve(changes={"count": 3, "A": [[1, 1], [0, 2]]}, start=result)
        assert result.local["a"]["x"] == pytest.approx([0.5, 0.5])


def test_re_solves_leave_no_memory_behind():
    with Solver(tank(derivatives="casadi"), workers=0) as solver:
        result, counts = None, []
        for step in range(40):
            result = solver.solve(changes={"steel": 400 + step, "prices": [400, 2.5]}, start=result)
            if step in (19, 39):
                gc.collect()
                counts.append(len(gc.get_objects()))
    assert counts[1] - counts[0] < 20  # one for each


def bowl():
    """Its curvature takes BFGS many steps to learn."""
    weights = np.geomspace(1, 300, 8)

    def function(v):
        miss = np.cumsum(v["x"]) - v["aim"] * np.arange(8)
        return {"f": weights @ miss**2, "size": v["x"] @ v["x"]}

    local, outputs = [Variable("x", 8, start=1)], [Objective("f"), Constraint("size", upper=40)]
    return Problem(
        [Discipline("a", function, local=local, outputs=outputs, parameters={"aim": 3.0})]
    )


def test_a_warm_start_inherits_the_curvature_that_the_workers_have_learnt():
    with Solver(bowl(), workers=0) as solver:
        first = solver.solve()
        inherited = solver.solve(changes={"aim": 3.2}, start=first)
    with Solver(bowl(), workers=0) as solver:
        plain = solver.solve(changes={"aim": 3.2}, start=first)
    assert inherited.status == plain.status == "optimal"
    assert inherited.local["a"]["x"] == pytest.approx(plain.local["a"]["x"], abs=1e-3)
    assert inherited.iterations <= 0.6 * plain.iterations


def test_each_call_has_a_folder_and_a_finished_one_is_not_repeated(tmp_path):
    def calls():
        with Solver(tank(), workers=0, run_dir=tmp_path) as solver:
            first = solver.solve()
            return first, solver.solve(changes={"steel": 500}, start=first, max_iterations=limit)

    limit = 1
    before = calls()
    limit = None
    after = calls()
    assert before[0].to_json() == after[0].to_json()
    assert (before[1].status, after[1].status) == ("iteration_limit", "optimal")
    assert after[1].history[0] == before[1].history[0]
    stored = [Result.load(folder).objective for folder in (tmp_path / "cases").iterdir()]
    assert sorted(stored) == pytest.approx([optimum(), optimum(500)])


def test_a_sensitivity_is_of_the_last_solve_whatever_has_been_asked_since():
    with Solver(tank(), workers=0) as solver:
        solver.solve(changes=(changes := {"steel": 500}))
        changes["steel"] = 100
        solver.sweep({"volume": [20, 30]})
        solver.analyse()
        slope = solver.sensitivity("volume")["volume"]["objective"]
    assert slope == pytest.approx(2 / 3 * optimum(500) / 10, rel=1e-4)


def test_a_changed_model_finds_no_finished_case(tmp_path):
    for steel in (400, 500):
        problem = tank()
        problem.disciplines[0].parameters["steel"] = float(steel)
        with Solver(problem, workers=0, run_dir=tmp_path) as solver:
            assert solver.solve().objective == pytest.approx(optimum(steel))


def test_a_method_that_needs_one_process_can_follow_one_that_does_not():
    with Solver(tank(), workers=1) as solver:
        for method in ("schur", "direct", "schur"):
            assert solver.solve(method=method).objective == pytest.approx(optimum())


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"expect": 2}, "give bind too"),
        ({"bind": "0.0.0.0:0", "expect": 1}, "is not loopback"),
        ({"bind": "127.0.0.1:0", "expect": 1.5}, "expect takes"),
        ({"bind": "127.0.0.1:0", "expect": 1, "wait": -1}, "wait takes"),
        ({"bind": "127.0.0.1:0", "expect": 1, "workers": 0}, "leave out bind"),
    ],
)
def test_wrong_arguments_are_refused(keywords, words):
    with pytest.raises(ProblemError, match=words):
        Solver(tank(), **keywords)
