"""A `cost` or an `approximation` saves runs of the real code, and never changes its answer."""

import sys
from functools import cache

import numpy as np
import pytest
from support import dear, plates, programs
from support.checking import check_disciplines

import coopt
from coopt import Discipline, EvaluationError, Objective, Problem, ProblemError, Variable, solve


def runs(result, name="ramp"):
    return result.evaluations[name]["function"]


@cache
def plain():
    return solve(dear.problem(), workers=0)


def assert_is_the_real_optimum(result):
    cost, price = dear.optimum()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(cost, abs=1e-8)
    assert result.multipliers["spring"]["travel"] == pytest.approx(-price, abs=1e-5)
    assert result.local["ramp"]["s"] == pytest.approx(np.log(dear.PULL - price), abs=1e-5)


def test_an_approximation_saves_runs_and_only_the_real_ones_are_counted():
    points = []

    def ramp(v):
        points.append(v["s"])
        return dear.ramp(v)

    result = solve(dear.problem(ramp, approximation=dear.rough_ramp), workers=0)
    assert_is_the_real_optimum(result)
    assert runs(result) == len(points) <= 0.7 * runs(plain())


def test_a_cheap_valley_is_followed_between_the_runs_of_a_dear_bowl():
    s, outputs = Variable("s", 2, start=2), [Objective("f")]

    def valley(v):
        x, y = v["x"]
        return {"f": 100 * (y - x**2) ** 2 + (1 - x) ** 2 + (v["s"][0] - y) ** 2}

    def bowl(v):
        return {"f": np.sum((v["s"] - [1, 3]) ** 2)}

    local = [Variable("x", 2, start=[-1.2, 1])]
    cheap = Discipline("valley", valley, shared=[s], local=local, outputs=outputs)
    dearer = Discipline("bowl", bowl, shared=[s], outputs=outputs, cost=60)
    result = solve(Problem([cheap, dearer]), workers=0)
    assert result.success and result.shared["s"] == pytest.approx([1, 3], abs=1e-4)
    assert runs(result, "bowl") <= 30 < runs(result, "valley")


def mirrored(v):
    return dear.ramp(v | {"s": -v["s"]})


def fails_beyond_the_start(v):
    if v["s"][0] < 1.9:
        raise EvaluationError("out of range")
    return dear.rough_ramp(v)


@pytest.mark.parametrize(
    "approximation", [mirrored, fails_beyond_the_start, lambda v: 1 / 0, lambda v: sys.exit(3)]
)
def test_a_misleading_or_failing_approximation_leaves_the_answer(approximation, caplog):
    result = solve(dear.problem(approximation=approximation), workers=0)
    assert_is_the_real_optimum(result)
    assert runs(result) <= 2 * runs(plain())
    assert caplog.text.count("the approximation of ramp") == (approximation is not mirrored)


@pytest.mark.parametrize(
    ("approximation", "fault"),
    [
        (dear.rough_ramp, "no fault"),
        (lambda v: 1 / 0, "the approximation of ramp: its function raised ZeroDivisionError"),
        (lambda v: sys.exit(3), "the approximation of ramp: its code called exit(3)"),
        (lambda v: {"f": 1.0}, '"load"'),
        (
            Discipline(
                "rough", dear.rough_ramp, local=[Variable("s", 3)], outputs=[Objective("f")]
            ),
            'lacks the output "load"',
        ),
    ],
)
def test_check_runs_the_approximation(approximation, fault):
    code, report = check_disciplines(*dear.problem(approximation=approximation).disciplines)
    assert fault in report and bool(code) == (fault != "no fault")


def test_a_dear_discipline_with_a_hessian_is_stood_in_for_by_its_taylor_model():
    s, outputs = Variable("s", start=2), [Objective("f")]

    def valley(v):
        return {"f": 100 * (v["y"] - v["x"] ** 2) ** 2 + (v["s"] - v["x"]) ** 2}

    def solved(cost):
        own = {"shared": [s], "outputs": outputs, "derivatives": "casadi"}
        local = [Variable("x", start=-1.2), Variable("y", start=1)]
        bowl = Discipline("bowl", lambda v: {"f": (v["s"] - 1) ** 2}, cost=cost, **own)
        return solve(Problem([Discipline("valley", valley, local=local, **own), bowl]), workers=0)

    result = solved(60)
    assert result.status == "optimal" and result.local["valley"]["y"] == pytest.approx(1)
    assert runs(result, "bowl") < runs(solved(None), "bowl") / 2


def test_costs_that_are_alike_change_nothing():
    problem = dear.problem()
    problem.disciplines[0].cost, problem.disciplines[1].cost = 30, 5
    assert solve(problem, workers=0).evaluations == plain().evaluations


def test_a_resumed_run_takes_the_same_steps_and_repeats_no_run(tmp_path):
    problem = dear.problem(approximation=dear.rough_ramp, journal=True)
    whole = solve(problem, workers=0)
    solve(problem, workers=0, run_dir=tmp_path, max_iterations=2)
    resumed = solve(problem, workers=0, run_dir=tmp_path)
    assert [row["objective"] for row in resumed.history] == [r["objective"] for r in whole.history]
    assert runs(resumed) == runs(whole)


def test_declaring_them_does_not_make_a_stored_run_another_model(tmp_path):
    first = solve(dear.problem(), workers=0, run_dir=tmp_path, max_iterations=2)
    result = solve(dear.problem(cost=9, approximation=dear.rough_ramp), workers=0, run_dir=tmp_path)
    assert_is_the_real_optimum(result)
    assert result.history[1]["objective"] == first.history[1]["objective"]


@pytest.mark.parametrize("name, cap", [("ramp", 12), ("spring", 20)])
def test_a_budget_counts_real_runs_and_ends_at_a_real_design(name, cap):
    result = solve(dear.approximated(), workers=0, max_evaluations={name: cap})
    assert result.status == "evaluation_limit" and runs(result, name) <= cap
    inputs = {**result.shared, **result.local["ramp"], **result.local["spring"], "pull": dear.PULL}
    assert result.objective == pytest.approx(dear.ramp(inputs)["f"] + dear.spring(inputs)["f"])


def test_a_changed_parameter_reaches_the_approximation():
    pulls = set()

    def rough(v):
        pulls.add(tuple(v["pull"]))
        return dear.rough_ramp(v)

    study = coopt.sweep(dear.problem(approximation=rough), [{"pull": [2, 2, 3]}], workers=0)
    assert study.best.objective == pytest.approx(dear.optimum(np.array([2.0, 2, 3]))[0])
    assert pulls == {(2, 2, 3)}


FILE = """
{top}
[shared]
{name} = {{ start = 2.0, lower = -3.0, upper = 3.0 }}
[parameters]
shift = {shift}
[program]
command = ["awk", "-v", "x={{{{{name}}}}}", "-v", "a={{{{shift}}}}", "-f", "{{{{here}}}}/ramp.awk"]
[outputs.f]
kind = "objective"
after = "f ="
"""
AWK = 'BEGIN { printf "f = %.17g\\n", exp(x) - a * x; print a >> "FOLDER/shifts" }'


def ramp_file(folder, name="x"):
    programs.write(folder / "ramp.awk", AWK.replace("FOLDER", str(folder)))
    programs.write(folder / "coarse.toml", FILE.format(top="", name=name, shift=2.5))
    top = 'cost = 600\napproximation = "coarse.toml"'
    return programs.load(folder, FILE.format(top=top, name="x", shift=2.0), name="fine.toml")


@pytest.mark.skipif(sys.platform == "win32", reason="it runs awk")
def test_a_discipline_file_names_another_which_keeps_its_own_parameters(tmp_path):
    fine = ramp_file(tmp_path)
    result = solve(Problem([fine]), workers=1)
    assert fine.cost == 600 and result.shared["x"] == pytest.approx(np.log(2), abs=1e-5)
    shifts = list(map(float, (tmp_path / "shifts").read_text().split()))
    assert shifts.count(2.0) == runs(result, "fine") < shifts.count(2.5)


def test_an_approximation_with_other_names_is_refused(tmp_path):
    with pytest.raises(
        ProblemError, match='fine: its approximation, coarse, lacks the input "x" and differs'
    ):
        solve(Problem([ramp_file(tmp_path, name="y")]), workers=0)
    with pytest.raises(ProblemError, match=r"the approximation of ramp: .*load"):
        solve(dear.problem(approximation=lambda v: {"f": 0.0}), workers=0)


@pytest.mark.parametrize(
    "key, value",
    [("cost", 0), ("cost", np.nan), ("cost", "1 h"), ("cost", True), ("approximation", 3)],
)
def test_a_wrong_declaration_is_refused_by_name(key, value):
    with pytest.raises(ProblemError, match=f"ramp: {key} takes"):
        dear.problem(**{key: value})


def test_another_method_warns_that_they_go_unused(caplog):
    solve(dear.problem(cost=60), workers=0, method="bilevel", max_iterations=0)
    assert 'ramp: cost and approximation go unused, since the method is "bilevel"' in caplog.text


def test_eliminated_couplings_warn_that_they_go_unused(caplog):
    problem = plates.problem()
    problem.disciplines[0].cost = 60
    assert solve(problem, workers=0, max_iterations=0).problem["couplings"] == "eliminated"
    assert "go unused, since the couplings were eliminated" in caplog.text
