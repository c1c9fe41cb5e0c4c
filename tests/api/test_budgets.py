"""No discipline runs more often than its cap, and the end of a budget leaves a feasible design."""

import json
import math
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support import counted, programs
from support.commands import SELLAR_OPTIMUM

from coopt import (
    Constraint,
    Coupling,
    Discipline,
    Link,
    Objective,
    Problem,
    ProblemError,
    Result,
    Solver,
    Variable,
    analyse,
    solve,
    sweep,
)
from coopt.coordinator.methods.catalogue import METHODS
from coopt.problems.sellar import sellar
from coopt.problems.valley import valley

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def counts(result):
    return {name: calls["function"] for name, calls in result.evaluations.items()}


def sellars_violation(design):
    (z1, z2), y1, y2 = (design.shared[name] for name in ("z", "y1", "y2"))
    x = design.local["first"]["x"]
    misses = y1 - (z1**2 + z2 + x - 0.2 * y2), y2 - (math.sqrt(y1) + z1 + z2)
    return max(*map(abs, misses), 3.16 - y1, y2 - 24)


def curved_valley(given, linked=False):
    """Rosenbrock's valley in a ball, with a coupling that curves too. The start is feasible."""
    x = Variable("x", 3, start=[0.0, -0.6, 0.7])
    size = Variable("size", start=0.85)

    def shape(v):
        return {"size": v["x"] @ v["x"]}

    def cost(v):
        a, b = v["x"][:-1], v["x"][1:]
        return {"f": np.sum(10 * (b - a**2) ** 2 + (1 - a) ** 2), "load": np.exp(v["size"])}

    def slopes(v):
        a, b = v["x"][:-1], v["x"][1:]
        by_x = np.append(-40 * a * (b - a**2) - 2 * (1 - a), 0) + np.append(0, 20 * (b - a**2))
        return {"f": {"x": [by_x]}, "load": {"size": np.exp(v["size"])}}

    limit = (Link if linked else Constraint)("load", upper=math.exp(1.2))
    by_x = (lambda v: {"size": {"x": [2 * v["x"]]}}) if given else None
    return Problem(
        [
            Discipline("shape", shape, jacobian=by_x, shared=[x], outputs=[Coupling(size)]),
            Discipline(
                "cost",
                cost,
                jacobian=slopes if given else None,
                shared=[x, size],
                outputs=[Objective("f"), limit],
            ),
        ]
    )


@pytest.mark.parametrize(
    ("settings", "caps"),
    [
        ({}, [0, 1, 4, 8]),
        ({"jobs": 3}, [2, 7]),
        ({"given": 1}, [1, 3]),
        ({"given": 2}, [0, 3, 7, 12]),
    ],
)
def test_no_function_is_called_more_than_its_cap(settings, caps, tmp_path):
    for cap in caps:
        (folder := tmp_path / str(cap)).mkdir()
        result = solve(counted.problem(folder, **settings), workers=0, max_evaluations=cap)

        assert result.status == "evaluation_limit" and not result.success
        assert counts(result) == counted.calls(folder) and max(counts(result).values()) <= cap
        assert result.best is None or sellars_violation(result.best) < 1e-5
        assert not result.history or result.objective == result.history[-1]["objective"]


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"schur", "multilevel"}))
def test_every_method_keeps_to_a_cap(method):
    result = solve(counted.problem(given=2), method=method, workers=0, max_evaluations=6)

    assert result.status == "evaluation_limit" and max(counted.calls().values()) <= 6
    assert result.best is None or sellars_violation(result.best) < 1e-5


def test_ranked_objectives_keep_to_a_cap():
    result = solve(valley(), method="multilevel", workers=0, max_evaluations=4)

    assert result.status == "evaluation_limit" and max(counts(result).values()) == 4


@pytest.mark.parametrize("free", [(), ["t"]])
def test_an_analysis_keeps_to_every_cap(free):
    y, points = Variable("y", start=1), []

    def function(v):
        points.append(v["y"])
        return {"y": np.cos(v["y"]) + v["t"], "trim": v["y"] ** 3}

    outputs = [Coupling(y), Constraint("trim", equals=0.729)]
    part = Discipline("a", function, shared=[y], local=[Variable("t", start=0)], outputs=outputs)
    needed = counts(analyse(Problem([part]), free=free, workers=0))["a"]
    for cap in range(needed + 1):
        points.clear()
        result = analyse(Problem([part]), free=free, workers=0, max_evaluations=cap)
        assert len(points) == cap == counts(result)["a"]
        assert result.status == ("analysed" if cap == needed else "evaluation_limit")


def test_a_budget_does_not_outlast_its_call():
    with Solver(sellar(), workers=0) as solver:
        spent = max(counts(solver.solve(max_evaluations=100)).values())
        result = solver.solve(max_evaluations=spent + 1, max_seconds=1000)
        slopes = solver.sensitivity(("first", "margin"))

    (slope,) = slopes.values()
    assert slope["objective"] == pytest.approx(result.multipliers["first"]["margin"])


def test_a_dict_caps_only_the_disciplines_that_it_names():
    result = solve(counted.problem(), workers=0, max_evaluations={"second": 12})

    assert result.message == "stopped to keep second within 12 evaluations"
    assert counted.calls()["second"] <= 12 < counted.calls()["first"]


def test_an_ample_budget_changes_nothing(undisturbed):
    result = solve(sellar(), workers=0, max_evaluations=100, max_seconds=1000)

    assert [row["objective"] for row in result.history] == undisturbed
    assert result.status == "optimal" and result.rounds == solve(sellar(), workers=0).rounds


def test_scenarios_in_a_batch_each_keep_to_the_cap_and_end_feasible():
    x = Variable("x", start=3)

    def scenario(v):
        return {"f": (v["x"] - v["p"]) ** 4 + v["y"] ** 2, "g": v["y"] ** 3 + v["y"] - v["x"] ** 2}

    parts = [
        Discipline(
            f"s{k}",
            scenario,
            shared=[x],
            local=[Variable("y", start=1)],
            outputs=[Objective("f"), Constraint("g", equals=0)],
            parameters={"p": k / 2},
            derivatives="casadi",
        )
        for k in range(3)
    ]
    result = solve(Problem(parts), workers=0, max_evaluations={"s1": 9}, options={"batch": True})

    assert result.status == "evaluation_limit" and set(counts(result).values()) <= {8, 9}
    for own in result.best.local.values():
        assert own["y"] ** 3 + own["y"] == pytest.approx(result.best.shared["x"] ** 2, abs=1e-6)


@pytest.mark.parametrize(("given", "linked"), [(False, False), (True, True)])
def test_half_the_runs_give_a_feasible_design_with_half_the_gain(given, linked):
    problem = curved_valley(given, linked)
    free = solve(problem, workers=0)
    caps = {name: count // 2 for name, count in counts(free).items()}

    best = solve(problem, workers=0, max_evaluations=caps).best

    x, first = best.shared["x"], free.history[0]["objective"]
    assert best.shared["size"] == pytest.approx(x @ x, abs=1e-5) and x @ x < 1.2 + 1e-5
    assert best.objective == best.outputs["cost"]["f"] and "making it feasible" in best.message
    assert first - best.objective > (first - free.objective) / 2 and free.iterations >= 10


def test_a_budget_that_ends_in_a_restart_reports_the_last_accepted_design():
    runs, rows = [], []

    def saddle(v):
        runs.append(v)
        return {"f": (v["x"] ** 2 - 1) ** 2 + (v["y"] - 3) ** 2}

    variables = {"shared": [Variable("y", start=40)], "local": [Variable("x", start=0)]}
    problem = Problem([Discipline("a", saddle, outputs=[Objective("f")], **variables)])
    solve(
        problem,
        workers=0,
        callback=lambda row: rows.append(len(runs)) or row["step"] == 0 < row["iteration"],
    )

    assert rows[-1] > rows[-2] + 1
    for cap in range(rows[-2], rows[-1]):
        result = solve(problem, workers=0, max_evaluations=cap)
        assert saddle(result.shared | result.local["a"])["f"] == pytest.approx(result.objective)


def test_the_count_goes_on_over_resumes_and_a_larger_budget_takes_the_same_path(undisturbed):
    problem, settings = counted.problem(given=2), {"workers": 0, "run_dir": "run"}
    solve(problem, max_iterations=1, **settings)
    first = solve(problem, max_evaluations=10, **settings)
    again = solve(problem, max_evaluations=8, **settings)

    assert counts(first) == counts(again) == counted.calls() and max(counts(first).values()) <= 10
    assert again.status == "evaluation_limit" and again.local == first.local
    assert again.best.objective == first.best.objective
    last = solve(problem, max_evaluations=200, **settings)
    assert [row["objective"] for row in last.history] == undisturbed
    assert last.best.status == "optimal"


def test_what_the_journal_answers_is_free():
    solve(counted.problem(given=2, journal=True), workers=0, run_dir="run")
    before = counted.calls()
    shutil.copytree("run/disciplines", "other/disciplines")

    problem = counted.problem(given=2, journal=True)
    result = solve(problem, workers=0, run_dir="other", max_evaluations=0)

    assert result.status == "optimal" and counted.calls() == before


def test_runs_of_a_program_that_have_begun_side_by_side_finish_and_are_journalled(tmp_path):
    toml = """
        jobs = 3
        local = { x = { start = 1 }, y = { start = 2 }, z = { start = 3 } }
        program.command = ["./run", "{{x}}", "{{here}}", "{{y}}", "{{z}}"]
        outputs.f.kind = "objective"
    """
    script = '#!/bin/sh\necho >> "$2/begun"; sleep 0.1; echo >> "$2/ended"; echo $1\n'
    problem = Problem([programs.load(tmp_path, toml, {"run": script})])

    result = solve(problem, workers=0, run_dir="run-folder", max_evaluations=3)

    (journal,) = Path("run-folder").glob("disciplines/*/journal/*")
    assert Path("begun").read_text() == Path("ended").read_text() == 3 * "\n"
    assert result.status == "evaluation_limit" and journal.read_text().count("crc32") == 3


def test_no_kill_loses_a_run(shell):
    script = "import coopt; from support import counted; "
    script += "coopt.solve(counted.problem(), workers=0, run_dir='run', max_evaluations=12)"
    for call in (3, 8):  # before the first checkpoint, and inside a Jacobian
        Path("first.kill").write_text(str(call))
        shell.start("env", f"PYTHONPATH={SAMPLES.parent}", sys.executable, "-c", script).ends(-9)

    result = solve(counted.problem(), workers=2, run_dir="run", max_evaluations=12)

    assert result.status == "evaluation_limit" and 8 < counted.calls()["first"] <= 12


def test_best_survives_a_resume():
    problem, settings = curved_valley(given=True), {"workers": 0, "run_dir": "run"}
    first = solve(problem, max_iterations=1, **settings)
    second = solve(problem, max_iterations=2, **settings)

    assert not second.feasible and second.best.iterations == first.best.iterations == 0
    assert second.best.shared["x"].tolist() == [0.0, -0.6, 0.7]


def test_one_budget_covers_a_study_over_its_resumes_and_not_the_next_call():
    cases = {("first", "margin"): [0, 0.5, 1.0, 1.5]}
    for cap in (20, 24):
        study = sweep(counted.problem(given=2), cases, workers=0, run_dir="r", max_evaluations=cap)
        assert study.status == "evaluation_limit" and study.results[0].success
        assert cap - 4 <= max(counted.calls().values()) <= cap
    with Solver(counted.problem(given=2), workers=0) as solver:
        assert solver.solve(max_evaluations=3).status == "evaluation_limit"
        assert solver.solve().objective == pytest.approx(SELLAR_OPTIMUM)


def test_one_budget_covers_a_search_over_choices():
    points = []

    def function(v):
        points.append(v["n"])
        return {"f": np.sum((v["n"] - [1.4, 2.6]) ** 2) + 1}

    n = Variable("n", 2, start=0, lower=0, upper=9, integer=True)
    derivatives = {
        "jacobian": lambda v: {"f": {"n": [2 * (v["n"] - [1.4, 2.6])]}},
        "hessian": lambda v, weights: {"n": {"n": 2 * weights["f"] * np.eye(2)}},
    }
    problem = Problem(
        [Discipline("a", function, local=[n], outputs=[Objective("f")], **derivatives)]
    )
    cap = counts(solve(problem, workers=0))["a"] * 2 // 3
    points.clear()

    result = solve(problem, workers=0, max_evaluations=cap)

    assert result.status == "evaluation_limit" and cap / 2 < len(points) <= cap


def test_no_run_begins_once_the_time_is_up():
    assert solve(counted.problem(), workers=0, max_seconds=0).status == "time_limit"
    assert counted.calls() == {"first": 0, "second": 0}

    result = solve(counted.problem(seconds=0.1), workers=0, max_seconds=0.35)

    assert result.status == "time_limit" and sum(counted.calls().values()) <= 4


def test_a_worker_apart_keeps_to_its_cap_and_its_part_of_the_best_design(shell):
    own = ("--connect", shell.address, "--run-dir", "own")
    worker = shell.coopt("worker", f"{counted.__file__}:problem", *own)
    with Solver(bind=shell.address, expect=["first", "second"], wait=60) as solver:
        result = solver.solve(max_evaluations=18)

    assert "evaluation_limit" in worker.ends(1).err and max(counted.calls().values()) <= 18
    (file,) = Path("own").glob("workers/*/local-best.json")
    local = {
        name: own["local"] for name, own in json.loads(file.read_text())["disciplines"].items()
    }
    assert result.best.local == {} and list(
        Path("own").glob(f"workers/*/designs/{result.best.id}*")
    )
    assert sellars_violation(Result("", "", shared=result.best.shared, local=local)) < 1e-5


def test_the_stored_counts_of_version_1_are_read():
    from coopt.coordinator.budgets.budget import Budget
    from coopt.discipline_worker.tally import tallied

    budget = Budget(30)
    budget.keep_in(SAMPLES / "budget-1", "0123456789abcdef")

    assert budget.spent == {"first": 11, "second": 9}
    assert tallied(SAMPLES / "budget-1/workers", "fedcba9876543210") == {"first": 13, "second": 9}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"max_evaluations": {"frist": 3}}, 'names "frist", which is no discipline .*"first"'),
        ({"max_evaluations": {"wing": 3}}, "there are first, second"),
        ({"max_evaluations": {"first": 1.5}}, "of first must be an int"),
        ({"max_evaluations": {1: 1}}, "names as keys"),
        ({"max_evaluations": -1}, "int of 0 or more, or a dict"),
        ({"max_evaluations": True}, "int of 0 or more, or a dict"),
        ({"max_seconds": math.nan}, "max_seconds must be a number"),
        ({"max_seconds": "1 h"}, "max_seconds must be a number"),
    ],
)
def test_a_wrong_budget_is_refused_before_any_run(settings, cause):
    with pytest.raises(ProblemError, match=cause):
        solve(counted.problem(), workers=0, **settings)
    assert not any(counted.calls().values())
