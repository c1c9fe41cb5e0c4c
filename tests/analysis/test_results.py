"""Variables are held, limits are reported, and the result serves as any other does."""

import numpy as np
import pytest
from support.loops import aircraft, runs, snowball

from coopt import (
    Constraint,
    Coupling,
    Discipline,
    Objective,
    Problem,
    Result,
    Solver,
    Variable,
    analyse,
    solve,
)
from coopt.problems.sellar import sellar
from coopt.report.page import page


def limits(result):
    return {
        v["name"]: (v["discipline"], pytest.approx(v["value"]), v["limit"])
        for v in result.violations
    }


def test_a_broken_limit_is_named_and_bends_nothing(tmp_path):
    result = analyse(snowball(), workers=0, run_dir=tmp_path)
    assert (result.status, result.success, result.feasible) == ("analysed", True, False)
    assert result.shared == pytest.approx({"mass": 200, "wing": 100}) and result.best is None
    assert result.objective == result.outputs["weights"]["total"] == pytest.approx(200)
    assert limits(result) == {"total": ("weights", 200, 150)}
    assert "total of weights is 200, above the required 150" in result.summary()
    assert Result.load(tmp_path).summary() == result.summary()
    assert "The design was analysed" in page(result, "today")


def test_changes_move_parameters_and_limits():
    result = analyse(snowball(), workers=0, changes={"share": 0.75, "total": 400})
    assert result.objective == pytest.approx(400) and result.feasible
    assert result.best.objective == result.objective


def test_links_are_summed_and_equalities_are_only_reported_unless_something_is_free():
    result = analyse(aircraft(), workers=0)
    lift = 36_000 / 1.18
    total = lift - 9.81 * (15_000 + 0.02 * lift)
    assert result.status == "analysed" and result.links["balance"]["total"] == pytest.approx(total)
    assert limits(result) == {"balance": (None, total, 0), "moment": ("aero", 0.034, 0)}


def test_a_couplings_own_bound_is_a_limit():
    result = analyse(snowball(Variable("mass", upper=180), read=Variable("mass")), workers=0)
    assert result.status == "analysed" and limits(result)["mass"] == ("weights", 200, 180)
    narrowed = analyse(snowball(), workers=0, changes={"mass": {"upper": 120}})
    assert narrowed.status == "analysed" and limits(narrowed)["mass"] == ("weights", 200, 120)


def test_no_function_is_called_beyond_its_bounds_and_the_message_says_what_it_would_take():
    problem = snowball(Variable("mass", upper=180, units="kg"))
    result = analyse(problem, workers=0)
    assert result.status == "failed" and result.outputs["wing"]["wing"] == 90
    assert "mass would be 200 kg, above the upper bound of 180 kg that wing" in result.message
    wider = analyse(problem, workers=0, changes={"mass": {"upper": 300}})
    assert wider.shared["mass"] == pytest.approx(200)


def test_a_discipline_after_a_cycle_is_not_run_beyond_its_bounds_in_its_own_units():
    def after(upper):
        tonnes = Variable("mass", upper=upper, units="t")
        gear = Discipline("gear", lambda v: {"seen": v["mass"]}, shared=[tonnes])
        return analyse(
            Problem([*snowball(Variable("mass", units="kg")).disciplines, gear]), workers=0
        )

    assert after(0.2 - 1e-9).outputs["gear"]["seen"] == 0.2 - 1e-9
    result = after(0.19)
    assert result.status == "failed" and runs(result)["gear"] == 0
    assert "above the upper bound of 190 kg that gear declares" in result.message


def test_a_start_that_is_clipped_on_the_way_still_finds_an_unstable_solution():
    result = analyse(snowball(Variable("mass", start=0, lower=-60, upper=10), share=3.0), workers=0)
    assert result.shared["mass"] == pytest.approx(-50)


def test_variables_are_held_exactly_at_their_start_even_on_a_bound():
    result = analyse(sellar(), workers=0, start={"z": [0.1 + 0.2, 0], "x": 0})
    assert result.shared["z"].tolist() == [0.1 + 0.2, 0] and result.local["first"]["x"] == 0
    assert result.warnings == []


def test_a_start_beyond_a_changed_bound_is_moved_onto_it_with_a_warning():
    result = analyse(sellar(), workers=0, changes={"z": {"upper": 4}, "x": {"lower": 2}})
    assert result.shared["z"].tolist() == [4, 2] and result.local["first"]["x"] == 2
    assert [text.split(" is ")[0] for text in result.warnings] == [
        "the start of z",
        "the start of x of first",
    ]


@pytest.mark.parametrize("derivatives", ["exact", "finite-difference"])
def test_an_optimum_is_found_feasible_in_a_run_or_two(derivatives):
    best = solve(sellar(derivatives), workers=0)
    again = analyse(sellar(derivatives), workers=0, start=best)
    assert again.feasible and again.objective == pytest.approx(best.objective)
    assert again.local["first"] == best.local["first"] and max(runs(again).values()) <= 2


@pytest.mark.parametrize("derivatives", ["exact", "finite-difference"])
def test_a_solve_from_an_analysis_is_the_cold_one_from_its_values(derivatives):
    with Solver(sellar(derivatives), workers=0) as solver:
        today = solver.analyse(start={"z": [4, 1], "x": 3})
        paths = [
            [(row["objective"], row["barrier"]) for row in solver.solve(start=start).history]
            for start in (today, today.shared | today.local["first"])
        ]
    assert paths[0] == paths[1] and paths[0][-1][0] == pytest.approx(3.183394)


def test_an_analysed_saddle_is_still_challenged():
    saddle = Discipline(
        "saddle",
        lambda v: {"f": (v["x"] ** 2 - 1) ** 2},
        local=[Variable("x", start=0, lower=-2, upper=2)],
        outputs=[Objective("f")],
    )
    today = analyse(Problem([saddle]), workers=0)
    assert today.objective == 1
    assert solve(Problem([saddle]), workers=0, start=today).objective == pytest.approx(0, abs=1e-8)


def test_the_worst_entries_of_an_array_come_first():
    field = Variable("field", (2, 2), upper=2.5)
    source = Discipline(
        "source",
        lambda v: {"field": np.array([[1, 4], [3, 2.0]])},
        outputs=[Coupling(field), Constraint("field", (2, 2), lower=1.5)],
    )
    found = [(v["entry"], v["limit"]) for v in analyse(Problem([source]), workers=0).violations]
    assert found == [([0, 1], 2.5), ([0, 0], 1.5), ([1, 0], 2.5)]


@pytest.mark.parametrize(
    ("keywords", "status"),
    [
        ({"max_iterations": 1}, "iteration_limit"),
        ({"callback": lambda row: True}, "interrupted"),
        ({"max_evaluations": 2}, "evaluation_limit"),
    ],
)
def test_an_analysis_that_is_stopped_is_not_feasible(keywords, status):
    result = analyse(sellar(), workers=0, **keywords)
    assert (result.status, result.feasible) == (status, False)
    assert max(runs(result).values()) <= 2 and result.shared["y2"] == pytest.approx(12, rel=0.03)


def test_an_analysis_that_is_resumed_repeats_no_journalled_run(tmp_path):
    problem = snowball(journal=True)
    stopped = analyse(problem, workers=0, run_dir=tmp_path, max_iterations=1)
    resumed = analyse(problem, workers=0, run_dir=tmp_path)
    assert stopped.status == "iteration_limit" and resumed.objective == pytest.approx(200)
    assert runs(resumed) == runs(analyse(problem, workers=0)) == {"weights": 3, "wing": 3}
    assert [row["iteration"] for row in resumed.history] == [0, 1, 2]
