"""With the couplings eliminated, a solve finds SLSQP's optimum and prices in few runs."""

import logging
import shutil
import zlib

import numpy as np
import pytest
from support import plates
from support.plates import optimum, slope

from coopt import (
    Constraint,
    Coupling,
    Discipline,
    DisciplineError,
    EvaluationError,
    Objective,
    Problem,
    ProblemError,
    Result,
    Solver,
    Variable,
    analyse,
    load,
    solve,
)
from coopt.report.command import write_report


def runs(result):
    return max(calls["function"] for calls in result.evaluations.values())


def is_eliminated(result):
    return result.problem.get("couplings") == "eliminated"


def check_by_running(result):
    """The design is what it says, with its couplings made to agree here."""
    design = result.shared["power"], result.local["upper"]["tilt"], result.local["lower"]["bias"]
    true = plates.analysed(*design)
    assert result.objective == pytest.approx(true["miss"] + true["cost"], abs=1e-5)
    assert result.shared["above"] == pytest.approx(true["above"], abs=1e-5)
    assert result.outputs["lower"]["peak"] == pytest.approx(true["peak"], rel=1e-5)
    assert true["peak"] <= 100 * plates.PEAK * (1 + 1e-5)


@pytest.fixture(scope="module")
def plain():
    return solve(plates.problem(), workers=0)


def test_wide_couplings_are_eliminated_unasked_and_the_prices_are_true(plain):
    assert is_eliminated(plain) and plain.status == "optimal" and plain.warnings == []
    assert plain.objective == pytest.approx(optimum(), abs=1e-7)
    check_by_running(plain)
    price = plain.multipliers["lower"]["peak"]
    assert price == pytest.approx(slope("peak", plates.PEAK) / 100, rel=1e-4)
    assert sum(own["power"] for own in plain.sensitivities.values()) == pytest.approx(0, abs=1e-5)
    assert [(b["discipline"], b["name"]) for b in plain.problem["binding"]] == [("lower", "peak")]
    assert plain.history[-1]["shared"]["power"] == plain.shared["power"]
    assert plain.best.objective == plain.objective and "peak" in plain.summary()


def test_two_workers_take_the_same_steps(plain):
    result = solve(plates.problem(), workers=2)
    assert [row["objective"] for row in result.history] == [r["objective"] for r in plain.history]
    assert result.evaluations == plain.evaluations and result.bytes > 0


def test_the_runs_do_not_grow_with_the_width(plain):
    wide = solve(plates.problem(2000), workers=0)
    assert wide.status == "optimal" and runs(wide) < 1.5 * runs(plain) < 250


def test_the_option_overrules_the_choice():
    def begun(width, **options):
        return solve(plates.problem(width), workers=0, max_iterations=0, options=options)

    assert not is_eliminated(begun(3)) and is_eliminated(begun(3, couplings="eliminated"))
    assert not is_eliminated(begun(12, couplings="idf"))
    exact = plates.problem(12, derivatives="complex-step")
    assert not is_eliminated(solve(exact, workers=0, max_iterations=0))
    with pytest.raises(ProblemError, match="takes one of idf, eliminated"):
        begun(3, couplings="mdf")


def test_a_link_and_a_couplings_bound_hold_with_their_prices_and_no_run_is_outside_it():
    def guarded(function):
        def run(v):
            assert np.all(v.get("above", 0) <= 1.6)
            return function(v)

        return run

    problem = plates.problem(wrap=guarded, most=1.6)
    result = solve(problem, workers=0, changes={"spent": {"upper": 1.3}})
    assert is_eliminated(result) and result.success
    assert result.objective == pytest.approx(optimum(most=1.6, budget=1.3), abs=1e-6)
    price = slope("budget", 1.3, most=1.6)
    assert result.links["spent"] == pytest.approx({"total": 1.3, "multiplier": price}, rel=1e-3)
    price = slope("most", 1.6, budget=1.3)
    assert price < 0 and result.bound_multipliers["above"].sum() == pytest.approx(price, rel=1e-3)


def test_fixed_variables_have_their_prices():
    result = solve(plates.problem(), workers=0, changes={"power": 0.8, "bias": 0.3})
    assert is_eliminated(result) and result.status == "optimal"
    prices = result.bound_multipliers["power"], result.multipliers["lower"]["bias"]
    expected = slope("power", 0.8, bias=0.3), slope("bias", 0.3, power=0.8)
    assert prices == pytest.approx(expected, rel=1e-4)


def printed(values, digits=7):
    return np.reshape([float(f"{x:.{digits}g}") for x in np.ravel(values)], np.shape(values))


def scattered(values):
    return values * (1 + 1e-8 * np.sin(1e12 * np.asarray(values)))


@pytest.mark.parametrize("spoil", [printed, scattered])
def test_noisy_outputs_end_in_success(spoil, plain):
    def noisy(function):
        return lambda v: {name: spoil(value) for name, value in function(v).items()}

    result = solve(plates.problem(wrap=noisy), workers=0)
    assert is_eliminated(result) and result.success and runs(result) < 2.5 * runs(plain)
    assert result.objective == pytest.approx(optimum(), abs=1e-5)


def test_a_deck_that_rounds_its_inputs_ends_in_success():
    class Deck:
        def __init__(self, function):
            self.function = function

        def rounded(self, inputs):
            return {name: printed(value, 6) for name, value in inputs.items()}

        def __call__(self, inputs):
            return self.function(inputs)

    result = solve(plates.problem(wrap=Deck), workers=0, max_iterations=40)
    assert is_eliminated(result) and result.success
    assert result.objective == pytest.approx(optimum(), abs=1e-4)


LOWER = """
{ for (i = 1; i <= NF; i++) x[++m] = $i }
END {
  n = m - 2; print "BELOW"
  for (i = 1; i <= n; i++) {
    s += x[n + 3 - i] / n; b = 0.6 - 1.2 / (exp(2 * s) + 1) + 0.2 * x[i + 2] + x[2]
    printf "%.6e\\n", b
  }
  printf "COST %.6e\\nPEAK %.6e\\n", (x[2] - 1) ^ 2 + 0.1 * x[1] ^ 2, 100 * b
}
"""
FILE = """
shared = { power = {}, above = { size = 12 } }
local = { bias = { start = 0.2, lower = -1, upper = 2 } }
program = { command = ["awk", "-f", "{{here}}/lower.awk", "deck"], templates = { deck = "deck" } }
[outputs]
below = { kind = "coupling", size = 12, after = "BELOW" }
cost = { kind = "objective", after = "COST" }
peak = { kind = "constraint", upper = 150, after = "PEAK" }
"""


@pytest.mark.skipif(not shutil.which("awk"), reason="needs awk")
def test_a_legacy_program_beside_an_exact_function_is_solved_to_its_digits(tmp_path):
    deck = "{{power:13.5e}} {{bias:13.5e}}\n{{above:13.5e}}\n"
    for name, text in {"lower.awk": LOWER, "lower.toml": FILE, "deck": deck}.items():
        (tmp_path / name).write_text(text)
    problem = Problem([plates.problem(12).disciplines[0], load(tmp_path / "lower.toml")])
    result = solve(problem, workers=0)
    assert is_eliminated(result) and result.success and runs(result) < 200
    assert result.objective == pytest.approx(optimum(12), abs=1e-5)


def test_an_objective_with_four_digits_is_not_taken_for_flat():
    level, field = Variable("level", start=3), Variable("field", 12)
    source = Discipline(
        "source",
        lambda v: {"field": np.full(12, v["level"])},
        shared=[level],
        outputs=[Coupling(field)],
    )
    meter = Discipline(
        "meter",
        lambda v: {"miss": float(f"{2 + np.mean((v['field'] - 1) ** 2):.4g}")},
        shared=[field],
        outputs=[Objective("miss")],
    )
    result = solve(Problem([source, meter]), workers=0)
    assert is_eliminated(result) and result.status == "acceptable"
    assert result.shared["level"] == pytest.approx(1, abs=0.1)


def test_units_widened_bounds_and_choices_reach_the_disciplines():
    source = Discipline(
        "source",
        lambda v: {"field": np.linspace(v["low"], v["count"], 12)},
        local=[
            Variable("low", lower=0, upper=1),
            Variable("count", choices=range(9)),
        ],
        outputs=[Coupling(Variable("field", 12, units="m"))],
    )
    meter = Discipline(
        "meter",
        lambda v: {"miss": np.mean((v["field"] / 100 - np.linspace(2, 4.2, 12)) ** 2)},
        shared=[Variable("field", 12, units="cm")],
        outputs=[Objective("miss")],
    )
    result = solve(
        Problem([source, meter]), workers=0, changes={"low": {"upper": 5}}, max_iterations=99
    )
    place = np.linspace(0, 1, 12)
    low = 2 + 0.2 * place @ (1 - place) / ((1 - place) @ (1 - place))
    assert is_eliminated(result) and result.success
    assert result.local["source"] == pytest.approx({"low": low, "count": 4}, abs=1e-4)


def test_a_step_to_where_a_code_fails_is_shortened():
    failures = []

    def fragile(function):
        def run(v):
            if v.get("bias", 0) > 0.3 and len(failures) < 2:
                failures.append(v["bias"])
                raise EvaluationError("no mesh")
            return function(v)

        return run

    result = solve(plates.problem(wrap=fragile), workers=0)
    assert len(failures) == 2 and is_eliminated(result)
    assert result.objective == pytest.approx(optimum(), abs=1e-7)


def test_a_code_that_fails_at_one_point_in_seven_does_not_end_the_elimination():
    def flaky(function):
        def run(v):
            begun.append(v)
            drawn = zlib.crc32(np.hstack([*v.values()]).tobytes())
            if len(begun) == 3 or (len(begun) > 9 and drawn % 7 == 0):
                raise EvaluationError("no mesh")
            return function(v)

        return run

    begun = []
    result = solve(plates.problem(12, flaky), workers=0)
    assert is_eliminated(result) and result.objective == pytest.approx(optimum(12), abs=1e-7)


def test_couplings_that_the_design_does_not_determine_become_variables_again(caplog):
    def neutral(function):
        """The last entry goes round the loop unchanged, but for a term that fixes the power."""

        def run(v):
            outputs = function(v)
            if function is plates.upper:
                outputs["above"][-1] = v["below"][-1] + v["power"] - 0.5
            else:
                outputs["below"][-1] = v["above"][-1]
            return outputs

        return run

    with caplog.at_level(logging.WARNING, "coopt"):
        result = solve(plates.problem(3, neutral), workers=0, options={"couplings": "eliminated"})
    assert "going on with the couplings as variables" in caplog.text
    assert result.success and not is_eliminated(result)
    assert result.shared["power"] == pytest.approx(0.5)


def test_an_impossible_limit_is_named():
    changes = {"peak": {"upper": -500}, "power": 1, "tilt": 0}
    result = solve(
        plates.problem(), workers=0, changes=changes, options={"couplings": "eliminated"}
    )
    assert is_eliminated(result) and result.status == "infeasible" and not result.feasible
    assert "lower's peak" in result.message and result.violations[0]["name"] == "peak"


def test_an_infeasible_end_is_tried_again_from_the_declared_start(tmp_path, caplog):
    """The echo agrees at ±1 whatever the level, and only at +1 is there a feasible design."""
    field = Variable("field", 12, start=-1)
    echo = Variable("echo", 12, start=-1)
    source = Discipline(
        "source",
        lambda v: {"field": 2 * v["echo"] / (1 + v["echo"] ** 2), "f": (v["level"] - 1) ** 2},
        shared=[echo],
        local=[Variable("level", start=0.5, lower=0, upper=1)],
        outputs=[Coupling(field), Objective("f")],
    )
    meter = Discipline(
        "meter",
        lambda v: {"echo": v["field"], "sum": np.mean(v["field"]) + 0.1 * v["trim"]},
        shared=[field],
        local=[Variable("trim", start=0.5, lower=0, upper=1)],
        outputs=[Coupling(echo), Constraint("sum", lower=0.9)],
    )
    problem = Problem([source, meter])
    result = solve(problem, workers=0, run_dir=tmp_path)
    assert "beginning again with the couplings as variables" in caplog.text
    direct = solve(problem, workers=0, options={"couplings": "idf"})
    assert not is_eliminated(result) and result.status == direct.status
    path = [row["objective"] for row in direct.history]
    assert [row["objective"] for row in result.history] == pytest.approx(path)


def test_a_finished_run_is_repeated_for_nothing_unless_more_is_asked(tmp_path):
    def call(**settings):
        return solve(plates.problem(12), workers=0, run_dir=tmp_path, **settings)

    first = call(tolerance=1e-4)
    again = call(tolerance=1e-4, max_evaluations=runs(first))
    assert again.status == "optimal" and again.evaluations == first.evaluations
    assert again.local == first.local and again.best.objective == first.objective
    assert runs(call(tolerance=1e-6)) > runs(first)


def test_a_resume_that_cannot_pay_for_a_step_says_so(tmp_path, caplog):
    first = solve(plates.problem(12), workers=0, run_dir=tmp_path, max_iterations=1)
    solve(plates.problem(12), workers=0, run_dir=tmp_path, max_evaluations=runs(first) + 5)
    assert "this resume took no step" in caplog.text


def test_a_budget_is_kept_and_leaves_a_design_that_can_be_used(plain, tmp_path):
    cap = runs(plain) // 2
    result = solve(plates.problem(), workers=0, max_evaluations=cap, run_dir=tmp_path)
    assert result.status == "evaluation_limit" and runs(result) <= cap
    check_by_running(result.best)
    assert result.best.objective < optimum() + 0.1 * (plain.history[0]["objective"] - optimum())
    resumed = solve(plates.problem(), workers=0, max_iterations=0, run_dir=tmp_path)
    assert resumed.best.objective <= result.best.objective + 1e-4
    assert solve(plates.problem(), workers=0, max_evaluations=1).status == "evaluation_limit"


def test_a_stopped_run_goes_on_from_its_design(tmp_path):
    stopped = solve(plates.problem(), workers=0, run_dir=tmp_path, max_iterations=2)
    assert stopped.status == "iteration_limit"
    result = solve(plates.problem(), workers=0, run_dir=tmp_path)
    assert result.status == "optimal" and is_eliminated(Result.load(tmp_path))
    assert [row["iteration"] for row in result.history] == [*range(result.iterations + 1)]
    assert result.history[2]["objective"] == pytest.approx(stopped.objective, rel=1e-2)
    assert result.objective == pytest.approx(optimum(), abs=1e-7)


def test_a_models_error_carries_the_last_design():
    count = iter(range(40))

    def broken(function):
        return lambda v: function(v) if next(count, None) is not None else 1 / 0

    with pytest.raises(DisciplineError, match="ZeroDivisionError") as raised:
        solve(plates.problem(wrap=broken), workers=0)
    assert raised.value.result.status == "failed" and "tilt" in raised.value.result.local["upper"]


def test_a_signal_leaves_the_last_design_and_a_report(tmp_path):
    count = iter(range(60))

    def interrupted(function):
        def run(v):
            if next(count, None) is None:
                raise KeyboardInterrupt
            return function(v)

        return run

    result = solve(plates.problem(wrap=interrupted), workers=0, run_dir=tmp_path)
    assert result.status == "interrupted" and result.iterations > 0
    assert result.shared["power"] == result.history[-1]["shared"]["power"]
    write_report(Result.load(tmp_path), "plates", tmp_path / "page.html")
    assert "tilt" in (tmp_path / "page.html").read_text()


def test_warm_starts_analyses_and_sensitivities_go_on_from_it(plain):
    assert analyse(plates.problem(), start=plain, workers=0).feasible
    with Solver(plates.problem(), workers=0) as solver:
        again = solver.solve(start=plain)
        assert again.status == "optimal" and runs(again) < runs(plain) / 2
        found = solver.sensitivity("wanted")["wanted"]["objective"]
    assert found == pytest.approx(slope("wanted", 1.0), rel=1e-3)
