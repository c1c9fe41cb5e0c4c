"""`changes`, and a start by names."""

from math import pi

import numpy as np
import pytest
from support.tank import cost, optimum, tank

from coopt import (
    Constraint,
    Coupling,
    Discipline,
    Link,
    Objective,
    Problem,
    ProblemError,
    Solver,
    Variable,
    solve,
)
from coopt.problems.sellar import sellar

CASES = [
    ({"steel": 500}, optimum(steel=500)),
    ({"prices": [300, 3]}, optimum(ground=900)),
    ({"prices[1]": 3}, optimum(ground=1200)),
    ({"foundation:prices[-1]": 3, ("vessel", "steel"): 300}, optimum(300, 1200)),
    ({"volume": 20}, optimum(volume=20)),
    ({"volume": {"lower": 5, "upper": None}}, optimum(volume=5)),
    ({"radius": 2}, cost(2)),
    ({"radius": {"lower": 1.5}}, cost(1.5)),
    ({"radius": {"lower": 0.1, "upper": 0.4}}, cost(0.4)),
    ({"height": 10 / pi}, cost(1)),
    ({"foundation:cost": {"upper": 800 * pi * 0.64}}, cost(0.8)),
    ({}, optimum()),
]


@pytest.mark.parametrize(
    ("workers", "derivatives"), [(0, "finite-difference"), (0, "casadi"), (2, "casadi")]
)
def test_each_change_lasts_one_call_and_gives_the_closed_form(workers, derivatives):
    with Solver(tank(derivatives=derivatives), workers=workers) as solver:
        for changes, expected in CASES:
            result = solver.solve(changes=changes)
            assert result.status == "optimal", changes
            assert result.objective == pytest.approx(expected, rel=1e-6), changes
            assert result.evaluations["vessel"]["function"] < 80


def two_goals(weight):
    x = Variable("x", start=0.3, lower=-5, upper=5)
    return Problem(
        [
            Discipline(
                "a",
                lambda v: {"gain": -((v["x"] - 2) ** 2)},
                shared=[x],
                outputs=[Objective("gain", weight=weight)],
            ),
            Discipline("b", lambda v: {"f": v["x"] ** 2}, shared=[x], outputs=[Objective("f")]),
        ]
    )


def test_a_maximised_objective_takes_a_lower_limit_times_its_weights_size():
    result = solve(two_goals(-3), changes={"gain": {"lower": -0.03}}, workers=0)
    assert result.shared["x"] == pytest.approx(1.9, abs=1e-5)
    assert result.links["gain"]["total"] == pytest.approx(-0.03, abs=1e-6)
    assert result.links["gain"]["multiplier"] == pytest.approx(3.8 / 0.6 - 1, rel=1e-3)


def feet_and_metres():
    def part(name, units, factor):
        return Discipline(
            name,
            lambda v: {"f": (factor * v["span"] - 9) ** 2 + v["t"] @ v["t"], "use": v["t"].sum()},
            shared=[Variable("span", lower=0, upper=100, units=units)],
            local=[Variable("t", 2, start=1, units=units)],
            outputs=[Objective("f"), Link("use", lower=2), Constraint("use", lower=-9, upper=9)],
        )

    return Problem([part("a", "m", 1), part("b", "ft", 0.3048)])


def test_values_are_in_the_merged_units_or_those_of_the_discipline_named():
    with Solver(feet_and_metres(), workers=0) as solver:
        assert solver.solve(changes={"span": 10}).shared["span"] == 10
        assert solver.solve(changes={"b:span": 10}).shared["span"] == pytest.approx(3.048)
        result = solver.solve(changes={"use": 4, "a:t[0]": 0.25})
        assert result.local["a"]["t"] == pytest.approx([0.25, 1.25], abs=1e-5)
        assert result.links["use"]["total"] == pytest.approx(4)
        narrowed = solver.solve(changes={("a", "use"): {"upper": 0}})
        assert narrowed.local["b"]["t"] == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize(
    ("problem", "changes", "words"),
    [
        (tank, {"stele": 1}, 'no name "stele" .did you mean "steel"'),
        (tank, {"foundation:steel": 1}, 'foundation has no name "steel"'),
        (tank, {("vesel", "steel"): 1}, 'unknown discipline "vesel" .did you mean "vessel"'),
        (tank, {"prices[2]": 1}, r'no "prices\[2\]": it has the shape \(2,\)'),
        (tank, {"radius": [1, 2]}, '"radius" is one number'),
        (tank, {"radius": "wide"}, "takes numbers"),
        (tank, {"radius": np.nan}, "takes finite numbers"),
        (tank, {"radius": {"lower": 6}}, "no value left"),
        (tank, {"height": {"upper": -1}}, 'vessel: the variable "height" has no value left'),
        (tank, {"radius": {"min": 1}}, 'takes the keys "lower" and "upper"'),
        (tank, {"cost": 5}, 'is an objective: limit it with {"upper"'),
        (tank, {"steel": "80kW"}, "vessel: the parameter \"steel\" takes numbers, not '80kW'"),
        (tank, {"prices": [1, "2,5"]}, "takes numbers"),
        (tank, {"steel": object()}, 'not to the type "object"'),
        (tank, [("steel", 1)], "changes takes a dict"),
        (sellar, {"y1": 3}, "is a coupling"),
        (feet_and_metres, {"t": 1}, '"m" in a, "ft" in b: narrow it'),
        (feet_and_metres, {"a:use": 1}, "no single limit"),
    ],
)
def test_a_wrong_change_is_refused_with_its_cause(problem, changes, words):
    with pytest.raises(ProblemError, match=words):
        solve(problem(), changes=changes, workers=0)


def test_a_whole_name_matches_before_it_is_read_as_a_discipline_or_an_entry():
    discipline = Discipline(
        "a",
        lambda v: {"f": (v["x"] - v["a:p"]) ** 2 + v["p"][0] + 10 * v["p[0]"]},
        local=[Variable("x")],
        outputs=[Objective("f")],
        parameters={"a:p": 0.0, "p": [0.0], "p[0]": 0.0},
    )
    result = solve(Problem([discipline]), changes={"a:p": 3, "p[0]": 1}, workers=0)
    assert (result.local["a"]["x"], result.objective) == pytest.approx((3, 10), abs=1e-5)


def test_a_parameter_crosses_to_a_worker_as_it_is():
    def function(v):
        assert type(v["table"][1, "a"]) is tuple and v["table"]["upper"].shape == (1, 2)
        return {"f": (v["x"] - v["table"][1, "a"][0]) ** 2}

    own = {"local": [Variable("x")], "outputs": [Objective("f")], "parameters": {"table": None}}
    table = {(1, "a"): (7,), "upper": np.ones((1, 2))}
    result = solve(Problem([Discipline("a", function, **own)]), changes={"table": table}, workers=1)
    assert result.local["a"]["x"] == pytest.approx(7)


def test_a_limit_on_a_coupling_that_is_also_a_constraint_goes_to_the_constraint():
    y = Variable("y", start=1)
    outputs = [Coupling(y), Constraint("y", lower=1)]
    a = Discipline("a", lambda v: {"y": 2 * v["x"]}, local=[Variable("x")], outputs=outputs)
    b = Discipline("b", lambda v: {"f": v["y"] ** 2}, shared=[y], outputs=[Objective("f")])
    result = solve(Problem([a, b]), changes={"y": 3}, workers=0)
    assert result.multipliers["a"]["y"] == pytest.approx(6, rel=1e-4)


def test_a_limit_that_is_both_a_couplings_bound_and_a_constraint_moves_as_one():
    outputs = [Coupling(Variable("y", start=1, upper=4)), Constraint("y", upper=4)]
    a = Discipline("a", lambda v: {"y": 2 * v["x"]}, local=[Variable("x")], outputs=outputs)
    reads = {"shared": [Variable("y", lower=0)], "outputs": [Objective("f")]}
    with Solver(
        Problem([a, Discipline("b", lambda v: {"f": -v["y"]}, **reads)]), workers=0
    ) as solver:
        for limit in (6, 3):
            assert solver.solve(changes={"y": limit}).objective == pytest.approx(-limit)
        with pytest.raises(ProblemError, match="has its limits twice"):
            solver.sensitivity("y")


def test_a_start_by_names_is_the_first_design_and_must_lie_inside_the_bounds():
    result = solve(tank(), start={"radius": 3, "vessel:height": 7}, max_iterations=0, workers=0)
    assert (result.shared["radius"], result.local["vessel"]["height"]) == (3, 7)
    with pytest.raises(ProblemError, match="cannot start at 50, outside its bounds 0 and 40"):
        solve(tank(), start={"height": 50}, workers=0)


def test_a_plain_run_folder_goes_on_only_with_its_own_changes(tmp_path):
    keywords = {"workers": 0, "run_dir": tmp_path}
    solve(tank(), changes={"steel": 500}, max_iterations=2, **keywords)
    with pytest.raises(ProblemError, match="different problem: changed values from outside"):
        solve(tank(), changes={"steel": 600}, **keywords)
    assert solve(tank(), changes={"steel": 500}, **keywords).objective == pytest.approx(
        optimum(500)
    )
