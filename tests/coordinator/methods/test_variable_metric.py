"""`variable-metric` meets Wierzbicki's claims, and takes the problems that he left open."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from support.copy_problems import workshops

from coopt import (
    Constraint,
    Coupling,
    Discipline,
    DisciplineError,
    Link,
    Objective,
    Problem,
    ProblemError,
    Variable,
    solve,
)
from coopt.discipline_worker.methods.variable_metric import VariableMetricHalf
from coopt.problems import get
from coopt.problems.subsystems import ring_of

ALGORITHMS = ["A1", "A2", "A3", "A4", "A5", "A6"]
BOUNDS = {"A": 24, "B": 24, "C": 33}  # the end of his section 6
X = Variable("x", start=0.5)
Y = Variable("y", start=0.5, lower=0, upper=5)


def solved(problem, workers=0, **options):
    return solve(problem, method="variable-metric", options=options, workers=workers)


def saddle_point(curvature, rows, demand):
    """Of his (14a): the variables, and the multipliers as prices."""
    whole = np.block([[curvature, rows.T], [rows, np.zeros((len(rows),) * 2)]])
    solution = np.linalg.solve(whole, np.append(np.zeros(len(curvature)), demand))
    return solution[: len(curvature)], -solution[len(curvature) :]


def whole_ring(ring):
    """His (18): A, B1, B2 and z1."""
    curvature, equations, readings = (
        block_diag(*(getattr(system, name) for system in ring))
        for name in ("curvature", "equations", "reading")
    )
    inputs = np.eye(len(curvature))[8::9]
    interactions = np.roll(inputs, -1, axis=0) - readings
    return curvature, equations, interactions, np.concatenate([s.demand for s in ring])


def pair(function, first=(), second=(), shared=(X,), local=(Y,)):
    return Problem(
        Discipline(name, function, shared=shared, local=local, outputs=[Objective("f"), *outputs])
        for name, outputs in (("a", first), ("b", second))
    )


def bowl(v):
    assert 0 <= v["y"] <= 5
    x = v.get("x", 0.0)
    return {"f": x**2 + (v["y"] - 2) ** 2, "shift": x, "area": v["y"] ** 2}


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_each_algorithm_finds_the_saddle_point_of_a_quadratic(algorithm):
    random = np.random.default_rng(0)
    root, rows, demand = (random.uniform(-1, 1, size) for size in ((6, 6), (3, 6), 3))
    curvature = root @ root.T + np.eye(6)
    quadratic = Discipline(
        "quadratic",
        lambda v: {"f": v["y"] @ curvature @ v["y"] / 2, "g": rows @ v["y"]},
        local=[Variable("y", 6, start=0.5)],
        outputs=[Objective("f"), Constraint("g", 3, equals=demand)],
        jacobian=lambda v: {"f": {"y": (curvature @ v["y"])[None]}, "g": {"y": rows}},
        hessian=lambda v, weights: {"y": {"y": weights["f"] * curvature}},
    )
    result = solved(Problem([quadratic]), algorithm=algorithm, case="A")
    y, prices = saddle_point(curvature, rows, demand)
    assert result.status == "optimal"
    assert result.local["quadratic"]["y"] == pytest.approx(y, abs=1e-5)
    assert result.multipliers["quadratic"]["g"] == pytest.approx(prices, abs=1e-5)
    assert result.iterations <= 2 * (6 + 3)  # n + m, had no step been capped or damped


@pytest.mark.parametrize("case", BOUNDS)
def test_his_example_is_convex_just_where_its_case_says(case):
    curvature, equations, interactions, _ = whole_ring(ring_of(case=case))

    def convex(*penalised):
        return np.linalg.eigvalsh(curvature + sum(100 * b.T @ b for b in penalised))[0] > 0

    found = [convex(), convex(equations), convex(equations, interactions)]
    assert found == [case <= least for least in "ABC"]


@pytest.mark.parametrize(("algorithm", "seed"), [("A4", 0), ("A6", 1)])
@pytest.mark.parametrize("case", BOUNDS)
def test_ten_subsystems_are_coordinated_within_his_bound(case, algorithm, seed):
    result = solved(get("subsystems", case=case, seed=seed), algorithm=algorithm, case=case)
    curvature, equations, interactions, demand = whole_ring(ring_of(case=case, seed=seed))
    rows = np.concatenate([equations, interactions])
    y, _ = saddle_point(curvature, rows, np.append(demand, np.zeros(10)))
    assert result.status == "optimal"
    assert max(result.history[-1]["optimality"], result.history[-1]["infeasibility"]) <= 1e-6
    assert result.iterations <= BOUNDS[case]
    assert [result.shared[f"w.{j}"] for j in range(10)] == pytest.approx(y[8::9], abs=1e-5)


def test_an_iteration_takes_one_local_step_and_no_subproblem_is_solved():
    result = solved(get("subsystems", count=3, derivatives="jacobian"), algorithm="A4")
    assert result.status == "optimal"
    for counts in result.evaluations.values():  # at the subsystem's iterate, and at the design
        assert counts["jacobian"] <= 2 * (result.iterations + 1)


def test_a_convex_problem_with_a_binding_constraint_and_link_gets_their_prices():
    result = solved(workshops())
    assert result.status == "optimal"
    design = [result.shared["x"], result.local["a"]["y"], result.local["b"]["y"]]
    assert design == pytest.approx([1, 1, 2], abs=1e-5)
    prices = [result.multipliers["a"]["load"], result.links["budget"]["multiplier"]]
    assert prices == pytest.approx([-2, -2], abs=1e-4)


def test_sellar_is_solved_across_processes_by_finite_differences():
    result = solved(get("sellar", derivatives="finite-difference"), workers=2)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(3.183394, abs=1e-5)


@pytest.mark.parametrize("case", BOUNDS)
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_algorithm_and_case_takes_inequalities_and_links(algorithm, case):
    result = solved(workshops(), algorithm=algorithm, case=case)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(6, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "algorithm", "minimum"),
    [("sellar", "A2", 3.183394), ("speed-reducer", "A5", 2994.471)],
)
def test_published_minima_are_found(name, algorithm, minimum):
    result = solved(get(name), algorithm=algorithm)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(minimum, rel=1e-6)


@pytest.mark.parametrize(
    ("limits", "y"), [({"upper": 2}, 1), ({"equals": 18}, 3), ({"lower": 1}, 2)]
)
def test_a_curved_link_alone_ties_disciplines(limits, y):
    link = Link("area", **limits)
    result = solved(pair(bowl, [link], [link], shared=[]))
    assert result.status == "optimal"
    assert [result.local[name]["y"] for name in "ab"] == pytest.approx([y, y], abs=1e-5)


def test_a_constraint_that_holds_at_no_price_is_a_success():
    result = solved(pair(bowl, [Constraint("area", upper=4)]))
    assert result.success
    assert result.local["a"]["y"] == pytest.approx(2, abs=1e-3)


def test_a_coupling_that_nobody_reads_keeps_its_bounds():
    area = Coupling(Variable("area", start=0.5, upper=1))
    result = solved(Problem(pair(bowl, [area]).disciplines[:1]))
    assert result.status == "optimal"
    assert result.local["a"]["y"] == pytest.approx(1, abs=1e-5)


def test_a_discipline_with_nothing_to_choose_is_carried_along():
    fixed = Variable("y", start=1, lower=1, upper=1)
    idle = Discipline("idle", bowl, local=[fixed], outputs=[Objective("f")])
    result = solved(Problem([*pair(bowl).disciplines, idle]))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(1, abs=1e-6)


def test_a_region_where_evaluations_fail_is_avoided():
    failures = []

    def fragile(v):
        if v["x"] > 0.72:
            failures.append(v["x"])
            return {"f": np.nan}
        return {"f": np.exp(2 * v["x"]) - 8 * v["x"] + v["y"]}

    result = solved(pair(fragile))
    assert failures
    assert result.status == "optimal"
    assert result.shared["x"] == pytest.approx(np.log(2), abs=1e-5)


def test_outputs_printed_to_eight_digits_end_near_the_answer():
    def printed(v):
        return {name: float(f"{value:.7e}") for name, value in bowl(v).items()}

    link = Link("area", upper=2)
    result = solved(pair(printed, [link], [link]))
    assert result.success
    assert result.objective == pytest.approx(2, abs=1e-4)


def test_constraints_in_conflict_are_no_success():
    result = solved(pair(bowl, [Constraint("shift", lower=1)], [Constraint("shift", upper=0)]))
    assert result.status == "failed"
    assert "conflict" in result.message


@pytest.mark.parametrize(("shared", "local"), [([X], []), ([], [X])])
def test_an_unbounded_problem_is_called_so(shared, local):
    result = solved(pair(lambda v: {"f": -v["x"]}, shared=shared, local=local))
    assert result.status == "failed"
    assert "unbounded" in result.message


def test_a_run_that_was_stopped_goes_on_from_its_last_design(tmp_path):
    arguments = {"method": "variable-metric", "workers": 0, "run_dir": tmp_path}
    stopped = solve(workshops(), **arguments, callback=lambda row: row["iteration"] == 2)
    result = solve(workshops(), **arguments)
    assert (stopped.status, result.status) == ("interrupted", "optimal")
    assert result.history[2]["objective"] == pytest.approx(stopped.objective)


def test_a_prediction_of_the_wrong_shape_is_blamed_on_its_worker(monkeypatch):
    honest = VariableMetricHalf._predict

    def short(half, request):
        reply = honest(half, request)
        return replace(reply, responses=tuple(own[1:] for own in reply.responses))

    monkeypatch.setattr(VariableMetricHalf, "_predict", short)
    with pytest.raises(DisciplineError, match="a, b: its worker sent an array of the shape"):
        solved(workshops())


@pytest.mark.parametrize(
    ("problem", "options", "reason"),
    [
        (workshops(exact=False), {"algorithm": "A1"}, "needs every Hessian, and a, b gives none"),
        (workshops(), {"case": "B", "global_penalty": 1}, 'has no "global_penalty"'),
        (workshops(), {"local_penalty": 0}, '"local_penalty" of "variable-metric" must be'),
        (workshops(), {"passes": 0}, '"passes" of "variable-metric" must be'),
        (get("two-system-qp", size=4100), {}, "dense, so it takes at most"),
    ],
)
def test_what_it_cannot_take_is_refused_with_the_reason(problem, options, reason):
    with pytest.raises(ProblemError, match=reason):
        solved(problem, **options)
