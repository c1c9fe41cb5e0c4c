"""`multilevel`, against lexicographic minima that are known in closed form."""

import numpy as np
import pytest

from coopt import Constraint, Discipline, Objective, Problem, ProblemError, Variable, solve
from coopt.coordinator.methods.catalogue import METHODS
from coopt.discipline_worker.worker import Worker
from coopt.problems import get
from coopt.vocabulary import CODEC

ANSWERS = {
    ("plane", 2): [-3, -2, 6],
    ("plane", 3): [-0.3, 0.7, 0.6],
    ("sphere", 2): np.array([3, 4, 12]) / 13,
    ("sphere", 3): [0.48, 0.64, 0.6],
}
X, Y, Z = (Variable(name, start=start) for name, start in zip("xyz", (1.5, -0.5, 1), strict=True))


def ranked(function, shared, local=(), levels=2, name="only", **more):
    """A discipline whose outputs f1, f2, ... have those priorities."""
    objectives = [Objective(f"f{k}", priority=k) for k in range(1, levels + 1)]
    return Discipline(name, function, shared=shared, local=local, outputs=objectives, **more)


def solved(*disciplines, **settings):
    settings = {"workers": 0, "max_iterations": 100} | settings
    return solve(Problem(disciplines), method="multilevel", **settings)


def design(result):
    values = dict(result.shared)
    for local in result.local.values():
        values |= local
    return [values[name] for name in sorted(values)]


def on_a_circle(v):
    return {"f1": (v["x"] ** 2 + v["y"] ** 2 - 1) ** 2, "f2": 3 * v["x"] - 4 * v["y"]}


@pytest.mark.parametrize("merit", ["P1", "P2"])
@pytest.mark.parametrize("approach", ["first-order", "decrease"])
@pytest.mark.parametrize(("shape", "levels"), ANSWERS)
def test_each_approach_and_merit_finds_the_closed_form_answer(shape, levels, approach, merit):
    problem, options = (
        get("valley", shape=shape, levels=levels),
        {"approach": approach, "merit": merit},
    )
    result = solve(problem, method="multilevel", workers=0, options=options)
    assert result.status == "optimal"
    assert design(result) == pytest.approx(ANSWERS[shape, levels], abs=1e-6)


@pytest.mark.parametrize("derivatives", ["jacobian", "finite-difference"])
def test_disciplines_need_no_hessians(derivatives):
    result = solve(get("valley", derivatives=derivatives), method="multilevel", workers=0)
    assert result.status == "optimal"
    assert design(result) == pytest.approx(ANSWERS["sphere", 3], abs=1e-6)


def test_a_valley_may_run_through_the_local_variables_of_two_processes():
    """Along y = x² and z = x, the second level is (x² - 1/2)² + (x - 2)², least at x = 1."""

    def first(v):
        return {"f1": (v["y"] - v["x"] ** 2) ** 2, "f2": (v["y"] - 0.5) ** 2}

    def second(v):
        return {"f1": (v["z"] - v["x"]) ** 2, "f2": (v["z"] - 2) ** 2}

    disciplines = ranked(first, [X], [Y], name="first"), ranked(second, [X], [Z], name="second")
    result = solved(*disciplines, workers=2)
    assert result.status == "optimal"
    assert design(result) == pytest.approx([1, 1, 1], abs=1e-6)
    assert result.objective == pytest.approx(1.25)


def test_no_message_grows_with_the_local_variables(monkeypatch):
    handle, lengths = Worker.handle, {}

    def measured(self, request):
        reply = handle(self, request)
        for message in (request, reply):
            if type(message).__module__.endswith("multilevel_messages"):
                lengths.setdefault(type(message), set()).add(len(CODEC.encode(message)))
        return reply

    def function(v):
        return {"f1": (v["y"].sum() - v["x"]) ** 2, "f2": (v["x"] - 1) ** 2 + (v["y"] ** 2).sum()}

    monkeypatch.setattr(Worker, "handle", measured)
    for count in (1, 5):
        result = solved(ranked(function, [X], [Variable("y", count, start=1)]))
        assert result.shared["x"] == pytest.approx(count / (count + 1))
    assert len(lengths) > 10
    assert all(len(seen) == 1 for seen in lengths.values())


def test_a_second_valley_may_curve_inside_the_first():
    """On the sphere the second level is least along the circle z = 0.6, though it slopes there."""

    def function(v):
        x, y, z = v["x"], v["y"], v["z"]
        square = x**2 + y**2 + z**2
        return {"f1": (square - 1) ** 2, "f2": (z - 0.6) ** 2 + square, "f3": z - 3 * x - 4 * y}

    result = solved(ranked(function, [X, Y], [Z], levels=3, derivatives="casadi"))
    assert result.status == "optimal"
    assert design(result) == pytest.approx([0.48, 0.64, 0.6], abs=1e-6)


@pytest.mark.parametrize("approach", ["first-order", "decrease"])
@pytest.mark.parametrize("start", [(0, 0), (0.6, -0.8)], ids=["top of f1", "top of f2"])
def test_a_maximum_is_not_taken_for_the_answer(start, approach):
    x, y = (Variable(name, start=value) for name, value in zip("xy", start, strict=True))
    result = solved(ranked(on_a_circle, [x], [y]), options={"approach": approach})
    assert result.status == "optimal"
    assert design(result) == pytest.approx([-0.6, 0.8], abs=1e-6)


def test_a_saddle_between_a_shared_and_a_local_variable_is_left():
    def function(v):
        return {"f1": v["x"] * v["y"] + (v["x"] ** 4 + v["y"] ** 4) / 4}

    x, y = Variable("x", start=0), Variable("y", start=0)
    result = solved(ranked(function, [x], [y], levels=1, derivatives="casadi"))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(-0.5)


@pytest.mark.parametrize("weights", [(1e4, 1e-5), (1e-6, 1e5)])
def test_the_objectives_magnitudes_do_not_matter(weights):
    objectives = [Objective(f"f{k + 1}", priority=k + 1, weight=w) for k, w in enumerate(weights)]
    result = solved(Discipline("only", on_a_circle, shared=[X], local=[Y], outputs=objectives))
    assert result.status == "optimal"
    assert design(result) == pytest.approx([-0.6, 0.8], abs=1e-6)


def test_the_answer_may_lie_where_the_valley_runs_along_a_local_variable():
    result = solved(ranked(lambda v: on_a_circle(v) | {"f2": 2 * v["x"]}, [X], [Y]))
    assert result.status == "optimal"
    assert design(result) == pytest.approx([-1, 0], abs=1e-6)


def test_outputs_of_six_digits_are_solved_to_their_noise_and_not_called_optimal():
    def printed(v):
        return {name: float(f"{value:.5e}") for name, value in on_a_circle(v).items()}

    result = solved(ranked(printed, [X], [Y]))
    assert result.status == "acceptable"
    assert design(result) == pytest.approx([-0.6, 0.8], abs=1e-3)


def test_an_isolated_minimum_leaves_the_lower_level_no_say():
    def function(v):
        x, y = v["x"], v["y"]
        return {"f1": 100 * (y - x**2) ** 2 + (1 - x) ** 2, "f2": 1e3 * (x**2 + y**2)}

    result = solved(ranked(function, [Variable("x", start=0), Variable("y", start=0)]))
    assert result.status == "optimal"
    assert design(result) == pytest.approx([1, 1], abs=1e-6)


def test_the_approaches_take_different_steps_where_the_trust_region_binds():
    """Least residual of ∇f₁ = 0 favours the stiff direction more than least f₁ does."""

    def function(v):
        return {"f1": 5 * (v["x"] - 1) ** 2 + (v["y"] - 4.5) ** 2 / 2, "f2": v["z"] ** 2}

    derivatives = {}
    for approach in ("first-order", "decrease"):
        options = {"approach": approach, "radius": 1e-4}
        x, y, _ = design(solved(ranked(function, [X, Y, Z]), options=options, max_iterations=1))
        derivatives[approach] = (1.5 - x) / (y + 0.5)
    assert derivatives == pytest.approx({"first-order": 10, "decrease": 1}, rel=1e-2)


def test_a_trial_point_with_no_answer_shrinks_the_region():
    failures = []

    def fragile(v):
        if v["x"] ** 2 + v["y"] ** 2 > 2.6:
            failures.append(v)
            return {"f1": np.nan, "f2": np.nan}
        return on_a_circle(v)

    result = solved(ranked(fragile, [X, Y]), options={"radius": 10})
    assert failures
    assert result.status == "optimal"
    assert design(result) == pytest.approx([-0.6, 0.8], abs=1e-6)


def test_an_objective_that_falls_for_ever_along_the_valley_is_no_success():
    falling = ranked(
        lambda v: {"f1": (v["x"] - v["y"]) ** 2, "f2": v["x"]}, [X], [Y], derivatives="casadi"
    )
    result = solved(falling)
    assert result.status == "failed"
    assert "unbounded" in result.message


def test_a_stopped_run_goes_on_from_its_folder(tmp_path):
    only = ranked(on_a_circle, [X], [Y])
    stopped = solved(only, run_dir=tmp_path, callback=lambda row: row["iteration"] == 3)
    resumed = solved(only, run_dir=tmp_path)
    assert (stopped.status, resumed.status) == ("interrupted", "optimal")
    assert resumed.history[3]["objective"] == pytest.approx(stopped.objective)


@pytest.mark.parametrize(
    ("declared", "reason"),
    [
        ({"shared": [Variable("x", upper=3), Y]}, "bounds on x"),
        ({"shared": [X], "local": [Variable("y", lower=0)]}, "only has bounds on its local"),
        ({"shared": [X, Y], "outputs": [Constraint("f2", upper=0)]}, "only has constraints"),
    ],
)
def test_limits_are_refused_with_the_reason(declared, reason):
    with pytest.raises(ProblemError, match=reason):
        solved(Discipline("only", on_a_circle, **{"outputs": [Objective("f1")]} | declared))


def test_couplings_are_refused():
    with pytest.raises(ProblemError, match=r"unconstrained.*couplings y1, y2"):
        solve(get("sellar"), method="multilevel", workers=0)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "multilevel"])
def test_every_other_method_refuses_priorities(method):
    with pytest.raises(ProblemError, match=r"different priorities.*multilevel"):
        solve(get("valley"), method=method, workers=0)
