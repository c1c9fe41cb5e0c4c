"""Free variables meet the equalities, by the small method or by the general solver."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support.loops import aircraft, runs, snowball, trimmed

from coopt import (
    Constraint,
    Coupling,
    Discipline,
    Objective,
    Problem,
    ProblemError,
    Solver,
    Variable,
    analyse,
)
from coopt.coordinator.analysis import trim
from coopt.problems.sellar import sellar

CONTROLS = ["alpha", "elevator"]


@pytest.fixture(params=["small", "general"])
def either_way(request, monkeypatch):
    if request.param == "general":
        monkeypatch.setattr(trim, "MAX_FREE", 0)


def alone(function, variable, *outputs, **keywords):
    return Problem([Discipline("alone", function, local=[variable], outputs=outputs, **keywords)])


@pytest.mark.parametrize("derivatives", ["finite-difference", "casadi"])
def test_an_aircraft_is_trimmed_and_its_broken_stall_limit_bends_nothing(either_way, derivatives):
    result = analyse(aircraft(derivatives=derivatives), free=CONTROLS, workers=0)
    own = result.local["aero"]
    assert result.status == "analysed" and result.warnings == [] and own["area"] == 60
    found = result.shared["lift"], result.shared["alpha"], own["elevator"]
    assert found == pytest.approx(trimmed(), rel=1e-7)
    assert [limit["name"] for limit in result.violations] == ["stall"]
    assert result.objective == pytest.approx(trimmed()[0] ** 2 / 1e7)


def test_a_trim_leaves_the_next_solve_its_objective_and_its_limits(either_way):
    with Solver(aircraft(), workers=0) as solver:
        level = solver.analyse(free=CONTROLS)
        assert solver.solve(start=level).status == "infeasible"
        assert solver.analyse().local["aero"]["elevator"] == 0


def test_a_trim_beyond_the_bounds_fails_and_its_couplings_still_agree(either_way):
    result = analyse(aircraft(most=0.05), free=CONTROLS, workers=0)
    assert result.status == "failed" and result.shared["alpha"] <= 0.05
    assert "cannot be met by moving alpha, elevator, within the bounds" in result.message
    assert result.shared["twist"] == pytest.approx(1e-7 * result.shared["lift"])


def test_too_few_free_variables_are_counted():
    result = analyse(aircraft(), free=["alpha"], workers=0)
    assert result.status == "failed" and "moment of aero" in result.message
    assert "1 entry too few" in result.message


def test_too_many_free_variables_move_least_and_are_warned_of():
    x = Variable("x", 3, start=1)
    plane = alone(lambda v: {"h": v["x"] @ [1, 2, 2]}, x, Constraint("h", equals=14))
    result = analyse(plane, free=["x"], workers=0)
    assert result.local["alone"]["x"] == pytest.approx([2, 3, 3], rel=1e-4)
    assert "2 degrees of freedom" in result.warnings[0]
    one = analyse(plane, free=["x[1]"], workers=0)
    assert one.local["alone"]["x"] == pytest.approx([1, 5.5, 1]) and one.warnings == []


def test_an_equality_that_no_free_variable_reaches_is_only_reported(either_way):
    other = alone(lambda v: {"h": v["x"]}, Variable("x", start=1), Constraint("h", equals=2))
    result = analyse(
        Problem([*aircraft().disciplines, *other.disciplines]), free=CONTROLS, workers=0
    )
    assert result.status == "analysed" and result.shared["alpha"] == pytest.approx(trimmed()[1])
    assert [limit["name"] for limit in result.violations] == ["h", "stall"]


@pytest.mark.parametrize(
    ("problem", "keywords", "words"),
    [
        (sellar, {"free": ["z"]}, "no equality constraint or link depends on z"),
        (aircraft, {"free": ["alpah"]}, 'did you mean "alpha"'),
        (aircraft, {"free": ["lift"]}, '"lift" is of the kind coupling'),
        (aircraft, {"free": 3}, "free takes a list"),
        (aircraft, {"free": CONTROLS, "changes": {"alpha": 0.1}}, '"alpha" is fixed'),
        (aircraft, {"free": CONTROLS, "changes": {"elevator": 0.1}}, 'aero: "elevator" is fixed'),
    ],
)
def test_a_wrong_free_variable_is_refused(problem, keywords, words):
    with pytest.raises(ProblemError, match=words):
        analyse(problem(), workers=0, **keywords)


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_an_equality_in_any_units_is_met(either_way, size):
    x = Variable("x", start=0.5, lower=0)
    problem = alone(lambda v: {"h": size * (v["x"] ** 3 - 2)}, x, Constraint("h", equals=0))
    result = analyse(problem, free=["x"], workers=0)
    assert result.feasible and result.local["alone"]["x"] == pytest.approx(2 ** (1 / 3))


def test_a_models_states_follow_from_its_equations():
    def decay(v):
        x = v["x"]
        return {"first": x[0], "steps": x[1:] - x[:-1] * (1 - v["rate"]), "end": x[-1]}

    problem = alone(
        decay,
        Variable("x", 200, start=0),
        Constraint("first", equals=1),
        Constraint("steps", 199, equals=0),
        Objective("end"),
        shared=[Variable("rate", start=0.01, lower=0, upper=1)],
        derivatives="casadi",
    )
    result = analyse(problem, free=["x"], workers=0)
    assert result.feasible and result.objective == pytest.approx(0.99**199)


def test_a_trim_with_wide_couplings_takes_fewer_runs_than_one_jacobian_of_them():
    stations = np.linspace(0, 1, 200)
    load, flex = Variable("load", 200), Variable("flex", 200, start=0)

    def aero(v):
        load = np.tanh(v["alpha"] - v["flex"])
        return {"load": load, "lift": load.mean()}

    problem = Problem(
        [
            Discipline(
                "aero",
                aero,
                shared=[flex],
                local=[Variable("alpha", start=0.1)],
                outputs=[Coupling(load), Constraint("lift", equals=0.5)],
            ),
            Discipline(
                "beam",
                lambda v: {"flex": 4 * stations * v["load"].mean()},
                shared=[load],
                outputs=[Coupling(flex)],
            ),
        ]
    )
    result = analyse(problem, free=["alpha"], workers=0)
    alpha = brentq(lambda alpha: np.tanh(alpha - 2 * stations).mean() - 0.5, 0, 5)
    assert result.local["aero"]["alpha"] == pytest.approx(alpha)
    assert max(runs(result).values()) < 60


def test_a_trim_is_found_from_a_start_at_which_the_couplings_cannot_agree():
    weights, _ = snowball().disciplines
    wing = Discipline(
        "wing",
        lambda v: {"wing": v["share"] * v["mass"], "aim": v["mass"]},
        shared=[Variable("mass", start=100, lower=0, upper=1000)],
        local=[Variable("share", start=0.95, lower=0, upper=1)],
        outputs=[Coupling(Variable("wing")), Constraint("aim", equals=125)],
    )
    assert analyse(Problem([weights, wing]), workers=0).status == "failed"
    result = analyse(Problem([weights, wing]), free=["share"], workers=0)
    assert result.feasible and result.local["wing"]["share"] == pytest.approx(0.2)
