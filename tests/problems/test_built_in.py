"""The built-in problems reach their published or known solutions, and refuse wrong settings."""

import subprocess
import sys

import casadi
import numpy as np
import pytest
from support.ipopt import solve_with_ipopt

from coopt import ProblemError, solve
from coopt.discipline_worker.discipline import layout_of
from coopt.problems import get
from coopt.problems.settings import DERIVATIVES, UNTRACED
from coopt.problems.two_system_qp import systems

PUBLISHED = {"sellar": 3.183394, "speed-reducer": 2994.471}


@pytest.mark.parametrize("derivatives", DERIVATIVES)
@pytest.mark.parametrize("name", PUBLISHED)
def test_every_kind_of_derivative_gives_the_published_minimum(name, derivatives):
    result = solve(get(name, derivatives=derivatives), workers=0)
    assert result.success
    assert result.objective == pytest.approx(PUBLISHED[name], rel=1e-6)


@pytest.mark.parametrize("name", PUBLISHED)
def test_ipopt_finds_the_published_minimum_of_the_undecomposed_model(name):
    solution = solve_with_ipopt(get(name, derivatives="casadi"))
    assert solution.objective == pytest.approx(PUBLISHED[name], rel=1e-6)


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_exact_derivatives_are_those_that_casadi_finds(name):
    random = np.random.default_rng(0)
    for exact, traced in zip(
        get(name).disciplines, get(name, derivatives="casadi").disciplines, strict=True
    ):
        inputs, outputs = layout_of(exact).inputs, list(layout_of(exact).outputs.shapes)
        x, at = casadi.SX.sym("x", inputs.size), inputs.slices
        values = traced.function({key: x[part] for key, part in at.items()})
        values = casadi.vertcat(*(values[output] for output in outputs))
        point, weights = random.uniform(0.5, 2, inputs.size), random.normal(size=len(outputs))
        derivatives = casadi.jacobian(values, x), casadi.hessian(casadi.dot(weights, values), x)[0]
        jacobian, hessian = (d.full() for d in casadi.Function("d", [x], derivatives)(point))
        v = inputs.unpack(point)
        given = np.zeros_like(jacobian)
        for output, blocks in exact.jacobian(v).items():
            for key, block in blocks.items():
                given[outputs.index(output), at[key]] = np.ravel(block)
        assert given == pytest.approx(jacobian)
        given = np.zeros_like(hessian)
        for row, blocks in exact.hessian(v, dict(zip(outputs, weights, strict=True))).items():
            for key, block in blocks.items():
                given[at[row], at[key]], given[at[key], at[row]] = block, np.transpose(block)
        assert given == pytest.approx(hessian)


@pytest.mark.parametrize(
    ("size", "shared", "derivatives"),
    [
        (9, 1, "exact"),
        (200, 10, "exact"),
        (20_000, 10, "exact"),
        *((30, 4, d) for d in UNTRACED[1:]),
    ],
)
def test_the_quadratic_program_reaches_the_solution_that_it_was_built_from(
    size, shared, derivatives
):
    settings = {"size": size, "shared": shared, "seed": 3}
    result = solve(get("two-system-qp", **settings, derivatives=derivatives), workers=0)
    assert result.success
    for name, system in systems(**settings).items():
        np.testing.assert_allclose(result.shared["x"], system.x, atol=1e-4)
        np.testing.assert_allclose(result.local[name]["y"], system.y, atol=1e-4)
        np.testing.assert_allclose(result.multipliers[name]["rows"], system.multipliers, atol=1e-3)


def test_the_quadratic_program_is_strictly_complementary_and_regular_by_system():
    for system in systems(size=61, shared=5).values():
        margins = system.rows @ np.concatenate([system.x, system.y]) - system.lower
        active = system.multipliers > 0
        assert active.any() and not active.all()
        assert margins[active] == pytest.approx(0)
        assert (margins + system.multipliers).min() > 0.1
        assert np.linalg.matrix_rank(system.rows[:, 5:].toarray()) == len(active)


@pytest.mark.parametrize("energy_budget", [None, 20.0])
def test_the_plant_agrees_with_ipopt(energy_budget):
    problem = get("plant", scenarios=3, steps=24, energy_budget=energy_budget)
    ours, theirs = solve(problem, workers=0), solve_with_ipopt(problem)
    assert ours.success and theirs.success
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)
    assert ours.shared == pytest.approx(theirs.shared, rel=1e-4)
    if energy_budget:
        assert theirs.links["energy"]["multiplier"] < -0.01
        assert ours.links["energy"] == pytest.approx(theirs.links["energy"], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("selar", {}, "choose from sellar, speed-reducer"),
        ("sellar", {"size": 3}, 'no setting "size": it takes derivatives'),
        ("sellar", {"derivatives": "none"}, "derivatives takes one of exact, jacobian"),
        ("two-system-qp", {"size": 12}, "size takes an int of 18 or more"),
        ("power-flow", {"scenarios": 2.5}, "scenarios takes an int of 1 or more"),
        ("power-flow", {"spread": 5}, "spread takes a number from 0 to 1"),
        ("power-flow", {"outages": "no"}, "outages takes true or false"),
        ("plant", {"energy_budget": float("nan")}, "energy_budget takes a number"),
    ],
)
def test_a_wrong_setting_is_refused(name, settings, message):
    with pytest.raises(ProblemError, match=message):
        get(name, **settings)


def test_naming_a_problem_imports_no_solver_library():
    script = (
        "import sys; from coopt.problems import get\n"
        "for name in ('sellar', 'speed-reducer', 'power-flow', 'plant'): get(name)\n"
        "print(*{'casadi', 'llvmlite', 'jax', 'scipy.sparse'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
