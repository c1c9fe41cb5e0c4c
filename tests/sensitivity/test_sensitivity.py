"""An optimum's derivatives agree with closed forms, and with solving again."""

import pickle
from math import pi

import numpy as np
import pytest
from support import mixed_units
from support.tank import optimum, tank

from coopt import Constraint, Discipline, Link, Objective, Problem, ProblemError, Solver, Variable
from coopt.problems import get

WAYS = {"casadi": "hessians", "finite-difference": "solves"}


def near(expected):
    return pytest.approx(expected, rel=1e-4, abs=1e-8)


def design(steel=400, ground=800, volume=10):
    radius = (steel * volume / ((2 * steel + ground) * pi)) ** (1 / 3)
    return np.array([optimum(steel, ground, volume), radius, volume / (pi * radius**2)])


def closed_form(name, value):
    return (design(**{name: value * (1 + 1e-6)}) - design(**{name: value * (1 - 1e-6)})) / (
        2e-6 * value
    )


def of_tank(slopes):
    found = slopes["objective"], slopes["shared"]["radius"], slopes["local"]["vessel"]["height"]
    return np.array(found)


def single(function, variables, limits=(), derivatives="casadi", **parameters):
    keywords = {"parameters": parameters, "derivatives": derivatives}
    outputs = [Objective("f"), *limits]
    return Problem([Discipline("d", function, local=variables, outputs=outputs, **keywords)])


@pytest.mark.parametrize("derivatives", WAYS)
def test_the_tanks_derivatives_have_their_closed_form(derivatives):
    with Solver(tank(derivatives=derivatives), workers=0) as solver:
        solver.solve()
        slopes = solver.sensitivity("steel", "volume", "prices", ("foundation", "prices[1]"))
        assert of_tank(slopes["steel"]) == near(closed_form("steel", 400))
        assert of_tank(slopes["volume"]) == near(closed_form("volume", 10))
        by_prices = np.outer(closed_form("ground", 800), [2, 400])
        assert of_tank(slopes["prices"]) == near(by_prices)
        assert slopes["foundation", "prices[1]"]["objective"] == near(by_prices[0, 1])
        assert {own["source"] for own in slopes.values()} == {WAYS[derivatives]}
        for inactive in solver.sensitivity("radius", "height", "cost").values():
            assert of_tank(inactive).tolist() == [0, 0, 0]


@pytest.mark.parametrize("derivatives", WAYS)
@pytest.mark.parametrize(
    ("name", "value", "form"),
    [
        ("radius", 1.2, float),
        ("height", 3.0, float),
        ("radius", 0.8, lambda value: {"upper": value}),
        ("height", 5.0, lambda value: {"lower": value}),
        ("foundation:cost", 1500.0, lambda value: {"upper": value}),
    ],
)
def test_those_by_fixed_values_bounds_and_limited_objectives_agree_with_solving_again(
    derivatives, name, value, form
):
    with Solver(tank(derivatives="casadi"), workers=0) as solver:
        ends = [solver.solve(changes={name: form(value * share)}) for share in (0.999, 1.001)]
    low, high = (of_tank(vars(result)) for result in ends)
    with Solver(tank(derivatives=derivatives), workers=0) as solver:
        solver.solve(changes={name: form(value)})
        assert of_tank(solver.sensitivity(name)[name]) == near((high - low) / (0.002 * value))


@pytest.mark.parametrize("derivatives", WAYS)
def test_a_narrowed_name_is_in_its_disciplines_units(derivatives):
    with Solver(mixed_units.problem(derivatives), workers=0) as solver:
        solver.solve()
        slopes = solver.sensitivity("span", ("us", "span"), ("metric", "mass"))
        span, foot = mixed_units.SPAN, mixed_units.FOOT
        assert slopes["span"]["objective"] == near(2 * (span - 12) + 4 * (2 * span - 20))
        assert slopes["us", "span"]["shared"] == near({"span": foot, "heat": 0, "load": 2 * foot})
        assert slopes["metric", "mass"]["objective"] == near(-4)
        assert slopes["metric", "mass"]["local"]["us"]["b"] == near(0.5 / mixed_units.POUND)


@pytest.mark.parametrize("method", ["schur", "direct", "gauss-seidel", "bilevel"])
def test_any_methods_optimum_serves(method):
    with Solver(tank(derivatives="casadi"), workers=0) as solver:
        solver.solve(method=method)
        assert of_tank(solver.sensitivity("steel")["steel"]) == near(closed_form("steel", 400))


def test_scenarios_in_a_batch_agree_with_solving_again():
    name, settings = ("day.1", "feed_concentration"), {"options": {"batch": True}}
    problem = get("plant", scenarios=3, steps=20)
    with Solver(problem, workers=0) as solver:
        solver.solve(changes={name: 1.02}, **settings)
        slopes = solver.sensitivity(name)[name]
        low, high = (
            solver.solve(changes={name: 1.02 + step}, tolerance=1e-11, **settings)
            for step in (-1e-4, 1e-4)
        )
    assert slopes["source"] == "hessians"
    assert slopes["objective"] == near((high.objective - low.objective) / 2e-4)
    assert slopes["shared"] == near(
        {n: (high.shared[n] - low.shared[n]) / 2e-4 for n in low.shared}
    )
    for day in low.local:
        again = (high.local[day]["feed"] - low.local[day]["feed"]) / 2e-4
        assert slopes["local"][day]["feed"] == pytest.approx(again, abs=1e-4)


@pytest.mark.parametrize("p", [-3e-4, 3e-4])
def test_a_limit_that_is_barely_active_or_inactive_is_not_blurred_by_the_barrier(p):
    problem = single(
        lambda v: {"f": (v["x"] - v["p"]) ** 2}, [Variable("x", start=1, lower=0)], p=p
    )
    with Solver(problem, workers=0) as solver:
        solver.solve()
        slopes = solver.sensitivity("p")["p"]
    assert slopes["local"]["d"]["x"] == near(float(p > 0))
    assert slopes["objective"] == near(2 * min(p, 0))


@pytest.mark.parametrize(
    ("derivatives", "side", "expected"),
    [("casadi", "lower", 1), ("casadi", "upper", 0), ("finite-difference", "lower", 1)],
)
def test_where_a_limit_begins_to_hold_the_derivative_is_that_of_raising(
    derivatives, side, expected, caplog
):
    def model(v):
        return {"f": (v["x"] - v["p"]) ** 2, "c": v["x"]}

    problem = single(model, [Variable("x")], [Constraint("c", **{side: 2})], derivatives, p=2.0)
    with Solver(problem, workers=0) as solver:
        solver.solve()
        found = solver.sensitivity("p")["p"]["local"]["d"]["x"]
    assert found == pytest.approx(expected, abs=1e-8 if derivatives == "casadi" else 1e-2)
    assert 'by "p" are those of raising it' in caplog.text


def test_a_vertex_that_only_a_link_holds_moves_with_it():
    def supplier(name, price, most):
        return Discipline(
            name,
            lambda v: {"f": v["price"] * v["x"], "supply": v["x"]},
            local=[Variable("x", lower=0, upper=most)],
            outputs=[Objective("f"), Link("supply", lower=5)],
            parameters={"price": price},
            derivatives="casadi",
        )

    with Solver(Problem([supplier("cheap", 1, 3), supplier("dear", 4, 9)]), workers=0) as solver:
        solver.solve()
        slopes = solver.sensitivity("supply", "x", "price")
    moves = {n: [s["objective"], *(d["x"] for d in s["local"].values())] for n, s in slopes.items()}
    assert moves == {"supply": near([4, 0, 1]), "x": near([-3, 1, -1]), "price": near([5, 0, 0])}
    assert {own["source"] for own in slopes.values()} == {"hessians"}


@pytest.mark.parametrize("derivatives", WAYS)
@pytest.mark.parametrize(("p", "unit"), [(0.0, 1e6), (0.0, 1e-4), (1e-7, 1.0), (1e4, 1.0)])
def test_a_parameters_value_need_not_show_its_magnitude(derivatives, p, unit):
    def model(v):
        target = np.exp((v["p"] - p) / unit)
        return {"f": (v["x"] - target) ** 2 + v["x"] ** 2}

    with Solver(single(model, [Variable("x")], (), derivatives, p=p), workers=0) as solver:
        solver.solve()
        slopes = solver.sensitivity("p")["p"]
        assert [slopes["objective"] * unit, slopes["local"]["d"]["x"] * unit] == near([1, 0.5])


def test_the_objective_costs_two_runs_and_the_design_nothing_until_it_is_read():
    runs = []

    def model(v):
        runs.append(v["p"])
        return {"f": (v["x"] - v["p"]) ** 2 + v["x"] ** 2}

    with Solver(single(model, [Variable("x")], (), "finite-difference", p=3), workers=0) as solver:
        solver.solve()
        runs.clear()
        slopes = solver.sensitivity("p")["p"]
        assert (slopes["objective"], "local" in slopes, "..." in repr(slopes)) == (near(3), 1, 1)
        assert len(runs) == 2
        assert slopes["local"]["d"]["x"] == near(0.5)
        again = solver.sensitivity("p")["p"]
        assert again["objective"] == near(3)
        assert solver.solve(changes={"p": 8}).objective == near(32)
        assert solver.sensitivity("p")["p"]["objective"] == near(8)
    assert pickle.loads(pickle.dumps(again))["local"] == {"d": {"x": near(0.5)}}


def test_each_re_solve_that_keeps_the_set_up_has_its_own_derivatives():
    with Solver(tank(derivatives="casadi"), workers=0) as solver:
        result = None
        for steel in (400, 500, 700):
            result = solver.solve(changes={"steel": steel}, start=result)
            assert of_tank(solver.sensitivity("steel")["steel"]) == near(
                closed_form("steel", steel)
            )


def test_a_hessian_that_is_given_serves_with_no_solve():
    def model(v):
        return {"f": (v["x"] - v["p"]) ** 2 + v["p"] * v["x"] ** 2}

    discipline = Discipline(
        "d",
        model,
        local=[Variable("x")],
        outputs=[Objective("f")],
        parameters={"p": 3.0},
        jacobian=lambda v: {"f": {"x": 2 * (v["x"] - v["p"]) + 2 * v["p"] * v["x"]}},
        hessian=lambda v, weights: {"x": {"x": weights["f"] * (2 + 2 * v["p"])}},
    )
    with Solver(Problem([discipline]), workers=0) as solver:
        solver.solve()
        slopes = solver.sensitivity("p")["p"]
    assert (slopes["source"], slopes["local"]["d"]["x"]) == ("hessians", near(1 / (1 + 3) ** 2))


def test_a_pyomo_parameter_moves_the_limits_and_bounds_that_it_is_in():
    import pyomo.environ as pyo

    from coopt.adapters import from_pyomo

    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=1.0, mutable=True)
    m.x, m.y = pyo.Var(), pyo.Var(bounds=(None, m.p**2))
    m.z = pyo.Var(bounds=(5 * m.p, 5 * m.p))
    m.f = pyo.Objective(expr=(m.x - 9) ** 2 + (m.y - 20) ** 2 + m.z)
    m.c = pyo.Constraint(expr=m.x + m.y <= 3 * m.p)
    with Solver(Problem([from_pyomo(m, "d", parameters={"p": 1.0})]), workers=0) as solver:
        solver.solve(changes={"p": 2})
        slopes = solver.sensitivity("p")["p"]
    assert slopes["local"]["d"] == near({"x": 3 - 4, "y": 4, "z": 5})
    assert slopes["objective"] == near(2 * (2 - 9) * -1 + 2 * (4 - 20) * 4 + 5)


@pytest.mark.parametrize("derivatives", WAYS)
def test_choices_stay_as_they_are(derivatives):
    def model(v):
        return {"f": (v["n"] - v["p"]) ** 2 + (v["y"] - v["n"] * v["p"]) ** 2}

    variables = [Variable("n", lower=0, upper=9, integer=True), Variable("y")]
    with Solver(single(model, variables, (), derivatives, p=2.3), workers=0) as solver:
        solver.solve()
        slopes = solver.sensitivity("p")["p"]
        assert slopes["objective"] == near(0.6)
        assert slopes["local"]["d"] == pytest.approx({"n": 0, "y": 2}, abs=1e-4)


def test_the_questions_leave_no_trace_in_the_next_solve():
    def next_solve(asking):
        with Solver(get("sellar"), workers=0) as solver:
            start = solver.solve()
            if asking:
                solver.sensitivity("margin", "z")
                solver.reduced_hessian()
            return solver.solve(start=start, changes={"first:margin": 0.1})

    first, second = next_solve(asking=False), next_solve(asking=True)
    assert (second.objective, second.evaluations) == (first.objective, first.evaluations)


def test_an_optimum_that_was_loaded_from_the_run_folder_serves(tmp_path):
    for _ in range(2):
        with Solver(tank(), workers=0, run_dir=tmp_path) as solver:
            solver.solve(changes={"steel": 500})
            slope = solver.sensitivity("steel")["steel"]["objective"]
        assert slope == near(closed_form("steel", 500)[0])


def test_what_has_no_derivative_is_refused_with_the_cause():
    def model(v):
        return {"f": sum((v["x"] - k) ** 2 for k in range(v["count"])) + int(v["whole"])}

    parameters = {"count": 3, "whole": 2.0, "label": "steel"}
    problem = single(model, [Variable("x", start=9)], (), "finite-difference", **parameters)
    with Solver(problem, workers=0) as solver:
        for ask in (solver.reduced_hessian, lambda: solver.sensitivity("count")):
            with pytest.raises(ProblemError, match="call solve first"):
                ask()
        solver.solve()
        for names, message in {
            (): "one name or more",
            ("cuont",): 'did you mean "count"',
            ("count",): 'd: the model has no answer beside the parameter "count"',
            ("whole",): "or jumps there",
            ("label",): 'd: the parameter "label" is neither a finite number',
        }.items():
            with pytest.raises(ProblemError, match=message):
                solver.sensitivity(*names)
        assert solver.sensitivity("x")["x"]["objective"] == 0
        solver.solve(max_iterations=0)
        with pytest.raises(ProblemError, match='the last solve ended "iteration_limit"'):
            solver.sensitivity("x")
