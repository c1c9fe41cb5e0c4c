"""The Python interface, from declarations to the result."""

import json

import numpy as np
import pytest
from support.small import minimised

from coopt import (
    Constraint,
    Coupling,
    Discipline,
    DisciplineError,
    Objective,
    Problem,
    Result,
    Variable,
    solve,
)
from coopt.problems import get

both_steps = pytest.mark.parametrize("derivatives", ["finite-difference", "casadi"])


@pytest.mark.parametrize("derivatives", ["exact", "finite-difference"])
@pytest.mark.parametrize(("name", "best"), [("sellar", 3.183394), ("speed-reducer", 2994.471)])
def test_worker_processes_reach_the_published_optimum(name, best, derivatives):
    result = solve(get(name, derivatives=derivatives), workers=2)
    assert result.status == "optimal" and result.bytes > 0
    assert result.objective == pytest.approx(best, rel=2e-7)


def path_of(result):
    return np.array([[row["objective"], row["step"]] for row in result.history])


@pytest.mark.parametrize("derivatives", ["exact", "jacobian"])
def test_any_number_of_workers_gives_the_same_iterates(derivatives):
    problem = get("speed-reducer", derivatives=derivatives)
    alone, one, two = (path_of(solve(problem, workers=count)) for count in (0, 1, 2))
    assert one == pytest.approx(alone, rel=1e-9)
    assert two == pytest.approx(alone, rel=1e-7)


def test_the_batched_and_the_general_path_give_the_same_iterates():
    problem = get("power-flow", case="case14_ieee", scenarios=11)
    general, batched = (solve(problem, workers=0, options={"batch": b}) for b in (False, True))
    split = solve(problem, workers=2, options={"batch": True})
    assert general.status == "optimal"
    assert path_of(batched) == pytest.approx(path_of(general), rel=1e-6)
    assert path_of(split) == pytest.approx(path_of(general), rel=1e-6)


def test_a_scenario_whose_fixed_pivot_vanishes_gets_the_right_answer(monkeypatch):
    """In scenario 3 the equality loses the variable that it is paired with, and so fixes x."""
    from coopt.numerics.linalg.pivoted import PivotedFactors

    def scenario(v):
        x, y = v["x"], v["y"]
        return {"f": (x - 1) ** 2 + y[0] ** 2 + y[1] ** 2, "c": v["a"] * y[0] + v["b"] - x}

    slopes = np.array([2.0, 2.5, 3.0, 0.0, 2.2, 2.7, 3.1, 2.9, 2.4])
    others = np.linspace(0, 0.8, 9)
    scenarios = [
        Discipline(
            f"s{k}",
            scenario,
            shared=[Variable("x", start=0.5)],
            local=[Variable("y", 2, start=1)],
            outputs=[Objective("f"), Constraint("c", equals=0)],
            parameters={"a": slope, "b": other},
            derivatives="casadi",
        )
        for k, (slope, other) in enumerate(zip(slopes, others, strict=True))
    ]
    pivoted, factor = set(), PivotedFactors.factor
    monkeypatch.setattr(PivotedFactors, "factor", lambda f, v: pivoted.add(f) or factor(f, v))
    result = solve(Problem(scenarios), workers=0, options={"batch": True})
    assert pivoted
    assert result.status == "optimal"
    assert result.shared["x"] == pytest.approx(0.3)
    assert result.local["s0"]["y"] == pytest.approx([0.15, 0], abs=1e-8)


@both_steps
def test_disciplines_need_no_local_variables_constraints_or_shared_variables(derivatives):
    x = Variable("x", 2, start=[1, 3])

    def discipline(name, function, *rows, **variables):
        roles = [Objective("f"), *rows]
        return Discipline(name, function, outputs=roles, derivatives=derivatives, **variables)

    y = [Variable("y", start=0)]
    problem = Problem(
        [
            discipline("bare", lambda v: {"f": v["x"][0] ** 2 + v["x"][1] ** 2}, shared=[x]),
            discipline(
                "overdetermined",
                lambda v: {"f": 0 * v["y"], "c": [v["y"] - v["x"][0], v["y"] + v["x"][1] - 2]},
                Constraint("c", 2, equals=0),
                shared=[x],
                local=y,
            ),
            discipline("loner", lambda v: {"f": (v["y"] - 4) ** 2}, local=y),
        ]
    )
    result = solve(problem, workers=0)
    assert result.status == "optimal"
    assert result.shared["x"] == pytest.approx([1, 1], abs=1e-5)
    assert result.local["loner"]["y"] == pytest.approx(4, abs=1e-5)
    assert result.sensitivities["bare"]["x"] == pytest.approx([2, 2], abs=1e-4)
    assert result.sensitivities["overdetermined"]["x"] == pytest.approx([-2, -2], abs=1e-4)


@both_steps
def test_a_problem_with_nothing_free_or_nothing_to_minimise_is_ordinary(derivatives):
    fixed = minimised(
        lambda v: v["x"] ** 2, [Variable("x", lower=3, upper=3)], derivatives=derivatives
    )
    assert (fixed.status, fixed.objective) == ("optimal", 9)
    root = Discipline(
        "root",
        lambda v: {"c": v["x"] ** 2},
        local=[Variable("x", start=1)],
        outputs=[Constraint("c", equals=2)],
        derivatives=derivatives,
    )
    assert solve(Problem([root]), workers=0).local["root"]["x"] == pytest.approx(2**0.5)


def test_one_model_serves_two_flight_points_by_renaming():
    def wing(v):
        return {"drag": (v["angle"] - v["best"]) ** 2 + (v["span"] - v["best"]) ** 2, "echo": 7}

    points = [
        Discipline(
            point,
            wing,
            shared=[Variable("span", start=0)],
            local=[Variable(f"{point}.angle", start=0)],
            outputs=[Objective(f"{point}.drag")],
            parameters={"best": best},
            rename={name: f"{point}.{name}" for name in ("angle", "drag")},
        )
        for point, best in (("cruise", 1.0), ("landing", 5.0))
    ]
    result = solve(Problem(points), workers=0)
    assert result.shared == pytest.approx({"span": 3}, abs=1e-5)
    assert result.local["landing"] == pytest.approx({"landing.angle": 5}, abs=1e-5)
    assert result.outputs["cruise"] == pytest.approx({"cruise.drag": 4, "echo": 7}, abs=1e-4)


def test_a_sweep_starts_couplings_at_no_extra_evaluation():
    x, a, b = Variable("x", start=2), Variable("a"), Variable("b")
    calls = []

    def logged(name, function):
        return lambda v: calls.append((name, *v.values())) or function(v)

    chain = [
        Discipline(
            "z", logged("z", lambda v: {"a": 3 * v["x"]}), shared=[x], outputs=[Coupling(a)]
        ),
        Discipline(
            "y", logged("y", lambda v: {"b": v["a"] + 1}), shared=[a], outputs=[Coupling(b)]
        ),
        Discipline(
            "x", lambda v: {"f": v["b"] ** 2 + v["x"] ** 2}, shared=[b, x], outputs=[Objective("f")]
        ),
    ]
    result = solve(Problem(chain), workers=0)
    assert calls[:2] == [("z", 2), ("y", 6)]
    assert len(calls) == len(set(calls))
    assert result.history[0]["infeasibility"] == 0
    assert result.shared["x"] == pytest.approx(-0.3, abs=1e-5)


def test_a_callback_gets_the_history_and_can_stop_the_run():
    rows = []
    result = solve(get("sellar"), workers=0, callback=lambda r: rows.append(r) or len(rows) == 3)
    assert (result.status, result.iterations) == ("interrupted", 2)
    assert [row["objective"] for row in result.history] == [row["objective"] for row in rows]
    assert result.local["first"]["x"] > 0


def test_the_iteration_limit_is_a_status():
    result = solve(get("sellar"), workers=0, max_iterations=2)
    assert (result.status, result.success, result.iterations) == ("iteration_limit", False, 2)


def test_an_exception_keeps_the_last_accepted_design():
    def fragile(v):
        if v["x"] < 1.2:
            raise ZeroDivisionError("the mesh folded")
        return v["x"] ** 4

    with pytest.raises(DisciplineError, match=r"(?s)d: .*in fragile.*the mesh folded") as caught:
        minimised(
            fragile,
            [Variable("x", start=9, lower=1)],
            jacobian=lambda v: {"f": {"x": 4 * v["x"] ** 3}},
        )
    last = caught.value.result
    assert last.status == "failed"
    assert last.objective == pytest.approx(last.local["d"]["x"] ** 4)


def test_the_json_is_strict_and_loads_again(tmp_path):
    result = minimised(
        lambda v: {"f": ((v["x"] - 1) ** 2).sum(), "undefined": np.array([np.nan, 1])},
        [Variable("x", (2, 3), start=0)],
    )
    json.loads(result.to_json(), parse_constant=pytest.fail)
    (tmp_path / "result.json").write_text(result.to_json())
    again = Result.load(tmp_path / "result.json")
    assert again.local["d"]["x"] == pytest.approx(np.ones((2, 3)), abs=1e-5)
    assert again.outputs["d"]["undefined"] == pytest.approx([np.nan, 1], nan_ok=True)


def test_a_warm_start_after_a_change_of_load_takes_at_most_half_the_iterations():
    def grid(load):
        return get("power-flow", case="case118_ieee", scenarios=3, load=load)

    general = {"workers": 0, "options": {"batch": False}}
    cold = solve(grid(1.01), **general)
    warm = solve(grid(1.01), start=solve(grid(1.0), **general), **general)
    assert warm.status == "optimal"
    assert warm.objective == pytest.approx(cold.objective, rel=1e-7)
    assert warm.iterations <= cold.iterations / 2


@both_steps
def test_a_warm_start_survives_new_bounds_sizes_and_variables(derivatives):
    def bowl(size, upper, *more):
        def function(v):
            return (
                sum((v["y"][k] - 2) ** 2 for k in range(size))
                + (v["x"] - 3) ** 2
                + sum(v[variable.name] ** 2 for variable in more)
            )

        return function, [Variable("x", start=0, upper=upper), Variable("y", size, start=0), *more]

    earlier = minimised(*bowl(2, 5), derivatives=derivatives)
    again = minimised(*bowl(2, 5), derivatives=derivatives, settings={"start": earlier})
    assert again.status == "optimal" and again.iterations <= 3
    changed = bowl(3, 1, Variable("new", start=1))
    result = minimised(*changed, derivatives=derivatives, settings={"start": earlier})
    assert result.status == "optimal"
    assert result.objective == pytest.approx(4, abs=1e-6)


@pytest.mark.parametrize("exact", [False, True])
def test_a_run_broken_off_between_disciplines_reports_one_design(exact):
    calls = []

    def discipline(name):
        def jacobian(v):
            calls.append(name)
            if calls.count("b") == 3:
                raise KeyboardInterrupt
            return {"f": {"y": 4 * v["y"] ** 3 + 1}}

        return Discipline(
            name,
            lambda v: {"f": v["y"] ** 4 + v["y"]},
            local=[Variable("y", start=3)],
            outputs=[Objective("f")],
            jacobian=jacobian,
            hessian=(lambda v, w: {"y": {"y": 12 * w["f"] * v["y"] ** 2}}) if exact else None,
        )

    result = solve(Problem(map(discipline, "ab")), workers=0)
    assert (result.status, result.iterations) == ("interrupted", 1)
    assert result.local["a"] == result.local["b"]
    assert result.objective == pytest.approx(2 * result.outputs["a"]["f"])
