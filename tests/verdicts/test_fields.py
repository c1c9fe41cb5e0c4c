"""A result's `feasible`, `violations`, `best` and `warnings`."""

import json
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support.commands import COOPT, Shell
from support.verdicts import any_derivatives, anywhere, design, solved

from coopt import Constraint, Discipline, Link, Objective, Problem, Result, Variable, solve

SAMPLES = Path(__file__).parents[1] / "samples"
BEAM = """
from coopt import Constraint, Discipline, Objective, Problem, Variable

def beam(v):
    return {"mass": v["width"] * v["depth"], "stress": 600 / (v["width"] * v["depth"] ** 2)}

problem = Problem([Discipline(
    "beam", beam, shared=[Variable("width", start=2, lower=1, upper=3)],
    local=[Variable("depth", start=4, lower=0.5, upper=10)],
    outputs=[Objective("mass"), Constraint("stress", upper=25)],
)])
"""


@pytest.fixture
def shell(tmp_path):
    with closing(Shell(tmp_path)) as shell:
        yield shell


def beam():
    exec(BEAM, scope := {})
    return scope["problem"]


def first_broken():
    """The number of the first iterate that breaks the limit. The start does not."""
    history = solve(beam(), workers=0).history
    return next(row["iteration"] for row in history if row["infeasibility"] > 1e-4)


@pytest.mark.parametrize("workers", [0, 1])
def test_a_capped_run_says_what_it_breaks_and_keeps_its_best_feasible_design(workers):
    result = solve(beam(), workers=workers, max_iterations=first_broken())
    stress = 600 / (result.shared["width"] * result.local["beam"]["depth"] ** 2)
    assert result.feasible is False
    assert result.violations == [
        {
            "discipline": "beam",
            "name": "stress",
            "entry": None,
            "value": pytest.approx(stress),
            "limit": 25,
        }
    ]
    summary = result.summary()
    assert summary.index("stress of beam") < summary.index("`best`") < summary.index("objective =")

    best = result.best
    width, depth = best.shared["width"], best.local["beam"]["depth"]
    assert best.feasible and best.status == "feasible" and (best.history, best.best) == ([], None)
    assert best.objective == pytest.approx(width * depth) and best.objective > result.objective
    assert best.outputs["beam"]["stress"] == pytest.approx(600 / (width * depth**2))
    assert best.outputs["beam"]["stress"] <= 25
    assert solve(beam(), workers=0, start=best).objective == pytest.approx(24**0.5)


def test_an_optimum_is_its_own_best_design():
    result = solve(beam(), workers=0)
    assert (result.feasible, result.violations, result.warnings) == (True, [], [])
    assert (result.best.objective, result.best.status) == (result.objective, "optimal")
    assert result.best.evaluations == result.evaluations
    assert (result.best.history, result.best.best) == ([], None)


def test_broken_limits_are_listed_worst_first_with_entries_and_links():
    def part(v):
        return {"f": v["x"], "c": v["x"] * np.array([1.0, 3.0, 0.1]), "total": v["x"]}

    outputs = [Objective("f"), Constraint("c", 3, upper=1), Link("total", upper=1.5)]
    x = Variable("x", start=2, lower=2, upper=3)
    result = solve(Problem([Discipline("d", part, local=[x], outputs=outputs)]), workers=0)
    assert (result.status, result.feasible, result.best) == ("infeasible", False, None)
    assert [(v["discipline"], v["name"], v["entry"]) for v in result.violations] == [
        ("d", "c", [1]),
        ("d", "c", [0]),
        (None, "total", None),
    ]
    assert [v["value"] for v in result.violations] == pytest.approx([6, 2, 2], abs=1e-3)


def test_a_worker_apart_gives_only_its_name_and_keeps_its_part_of_the_best(shell, tmp_path):
    (tmp_path / "beam.py").write_text(BEAM)
    limit = ("--max-iterations", first_broken(), "--json", "-")
    coordinator = shell.start(
        *COOPT, "coordinator", "--bind", shell.address, "--expect", "beam", *limit
    )
    own = (tmp_path / "beam.py", "--connect", shell.address, "--run-dir", tmp_path / "own")
    worker = shell.start(*COOPT, "worker", *own)
    coordinator.wait(90), worker.wait(90)
    result = json.loads(coordinator.out)
    assert result["violations"] == [
        {"discipline": "beam", "name": None, "entry": None, "value": None, "limit": None}
    ]
    assert "stress" not in coordinator.out + coordinator.err and "depth" not in coordinator.out
    kept = json.loads((tmp_path / "own/workers/beam/local-best.json").read_text())["disciplines"][
        "beam"
    ]
    best = result["best"]
    assert best["objective"] == pytest.approx(best["shared"]["width"] * kept["local"]["depth"])


def test_the_fields_survive_json(tmp_path):
    result = solve(beam(), workers=0, max_iterations=first_broken())
    (tmp_path / "r.json").write_text(result.to_json())
    loaded = Result.load(tmp_path / "r.json")
    assert loaded.to_json() == result.to_json() and loaded.best.local == result.best.local


def test_the_stored_samples_open_with_the_fields_that_they_had():
    first, second = (Result.load(SAMPLES / f"result-{version}.json") for version in (1, 2))
    assert (first.feasible, first.violations, first.best, first.warnings) == (None,) * 4
    assert second.feasible is False and second.violations[0]["name"] == "stress"
    assert second.best.feasible and second.warnings == []
    third = Result.load(SAMPLES / "result-3.json")
    assert (second.id, second.bound) == (None, None)
    assert third.id and third.bound <= third.objective == pytest.approx(0.09)


KINKS = {
    "abs": (lambda x: abs(x - 1), lambda x: np.sign(x - 1)),
    "max": (lambda x: max(1 - x, 3 * (x - 1)), lambda x: -1.0 if x < 1 else 3.0),
    "jump": (lambda x: (x - 1) ** 2 + (x > 1), lambda x: 2 * (x - 1)),
    "one side": (lambda x: (x - 1) ** 2 + max(x - 1, 0), lambda x: 2 * (x - 1) + (x > 1)),
}


@anywhere
@pytest.mark.parametrize("start", [-1.7, 0, 1, 3])
@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("kind", KINKS)
def test_a_kink_or_a_jump_at_the_answer_is_not_plainly_optimal(kind, given, start, where):
    function, slope = KINKS[kind]

    def jacobian(v):
        return {"f": {"x": slope(v["x"]), "y": 2 * (v["y"] - 2)}}

    result = solved(
        lambda v: function(v["x"]) + (v["y"] - 2) ** 2,
        [Variable("x", start=start), Variable("y", start=0)],
        where=where,
        jacobian=jacobian if given else None,
        max_iterations=40,
    )
    assert result.status != "optimal" or any("kink" in warning for warning in result.warnings)


@any_derivatives
def test_a_sharp_smooth_minimum_and_a_kink_elsewhere_are_not_warned_of(derivatives):
    def function(v):
        return 1e4 * (v["x"] - 1) ** 2 + np.sqrt((v["y"] + 5) ** 2) + (v["y"] - 2) ** 2

    result = solved(
        function, [Variable("x", start=1.01), Variable("y", start=0)], derivatives=derivatives
    )
    assert (result.status, result.warnings) == ("optimal", [])


@any_derivatives
@anywhere
def test_a_variable_with_no_effect_is_named(where, derivatives):
    variables = [Variable("x", start=0), Variable("colour", start=3)]
    result = solved(lambda v: (v["x"] - 1) ** 2, variables, where=where, derivatives=derivatives)
    assert result.status == "optimal" and design(result)["x"] == pytest.approx(1)
    (warning,) = result.warnings
    assert warning.startswith("colour") and "effect" in warning
    assert result.summary().index(warning) < result.summary().index("objective")


def test_prices_that_diverge_are_warned_of():
    """Only the origin lies in both discs, and no multipliers exist there."""

    def discs(v):
        x, y = v["x"], v["y"]
        return {"f": y, "left": (x + 1) ** 2 + y**2, "right": (x - 1) ** 2 + y**2}

    rows = [Constraint("left", upper=1), Constraint("right", upper=1)]
    result = solved(
        discs, [Variable("x", start=0.3), Variable("y", start=1)], rows, derivatives="casadi"
    )
    assert result.success and any("prices" in warning for warning in result.warnings)


def test_a_limit_that_is_missed_by_two_printed_digits_is_warned_of():
    def printed(v):
        return {"f": v["t"], "s": round(100.2 + (v["t"] - 3) ** 2, 1)}

    t = Variable("t", start=2, lower=0, upper=5)
    result = solved(printed, [t], [Constraint("s", upper=100)])
    assert not result.feasible or any("100.2" in warning for warning in result.warnings)
