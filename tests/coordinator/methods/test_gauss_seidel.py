"""DeMiguel and Nogales' propositions, against their Newton system (2.7) written out densely."""

from dataclasses import dataclass

import numpy as np
import pytest

from coopt import Constraint, Discipline, Objective, Problem, Variable, solve
from coopt.coordinator.methods.gauss_seidel import DecompositionSteps
from coopt.discipline_worker.methods import gauss_seidel
from coopt.numerics.nlp.bounds import DAMPING
from coopt.problems import get
from coopt.problems.chain_rule import Derivatives
from coopt.problems.two_system_qp import systems

UNGUARDED = {"workers": 0, "options": {"safeguard": False}}


@dataclass
class Step:
    """One iteration's directions, and the direct method's from the same iterate."""

    shared: np.ndarray
    local: np.ndarray
    direct_shared: np.ndarray
    direct_local: np.ndarray
    response: np.ndarray  # M⁻¹·Â·Δx


def dense(matrix):
    whole = np.zeros(matrix.pattern.shape)
    np.add.at(whole, (matrix.pattern.rows, matrix.pattern.columns), matrix.values[:, 0])
    return whole


def newton_system(part, barrier):
    """A discipline's terms of (2.7), by ŷ = (y, r, λ, σ) and then x, for rows c ≥ lower."""
    iterate, point = part.block.unknowns.iterate, part.block.point
    n, m = part.kkt.variables, part.kkt.rows
    slack, multiplier, dual = (a[-m:, 0] for a in vars(iterate).values())
    gap = slack - part.region.row_lower[:, 0]
    derivatives = part.model.derivatives(point)
    jacobian = dense(derivatives.jacobian)
    half = dense(part.model.hessian(point, np.append(multiplier, 1)[:, None]).triangle)
    r, lam, sigma = (n + k * m + np.arange(m) for k in range(3))
    w = np.concatenate([np.arange(n), np.arange(n, len(point)) + 3 * m])
    matrix, residual = np.zeros((len(point) + 3 * m,) * 2), np.zeros(len(point) + 3 * m)
    matrix[np.ix_(w, w)] = half + half.T - np.diag(half.diagonal())
    matrix[np.ix_(lam, w)], matrix[np.ix_(w, lam)] = jacobian, jacobian.T
    matrix[r, lam] = matrix[lam, r] = matrix[r, sigma] = -1
    matrix[sigma, r], matrix[sigma, sigma] = dual, gap
    residual[w] = derivatives.gradient[:, 0] + multiplier @ jacobian
    residual[r] = -multiplier - dual + DAMPING * barrier
    residual[lam] = part.block.rows[:, 0] - slack
    residual[sigma] = gap * dual - barrier
    return matrix, residual


def compared(problem, method, monkeypatch):
    """The result of the paper's bare iteration, and each of its steps."""
    steps, seen = [], []
    on_worker, on_master = gauss_seidel._subproblem_step, DecompositionSteps._subproblem_steps

    def worker(part, request):
        system, step_info = newton_system(part, request.barrier), on_worker(part, request)
        seen.append((*system, np.concatenate(list(vars(part.block.unknowns.step).values()))[:, 0]))
        return step_info

    def master(self, *arguments):
        seen.clear()
        step_info = on_master(self, *arguments)
        local, shared = np.concatenate([s[2] for s in seen]), self.unknowns.step.primal[:, 0]
        n, first = len(local), 0
        matrix, residual = np.zeros((n + len(shared),) * 2), np.zeros(n + len(shared))
        for own, own_residual, step in seen:
            at = np.r_[first : first + len(step), n : len(residual)]
            matrix[np.ix_(at, at)] += own
            residual[at] += own_residual
            first += len(step)
        direct = np.linalg.solve(matrix, -residual)
        response = np.linalg.solve(matrix[:n, :n], -matrix[:n, n:] @ direct[n:])
        steps.append(Step(shared, local, direct[n:], direct[:n], response))
        return step_info

    with monkeypatch.context() as patch:
        patch.setattr(gauss_seidel, "_subproblem_step", worker)
        patch.setattr(DecompositionSteps, "_subproblem_steps", master)
        result = solve(problem, method=method, **UNGUARDED)
    assert result.status == "optimal"
    assert len(steps) == result.iterations
    return result, steps


def size(vector):
    return np.linalg.norm(vector)


def agree(found, expected):
    """To 1e-8, or to the rounding of the iterate where the step has become that small."""
    return size(found - expected) <= 1e-8 * size(expected) + 1e-13


def curved_problem():
    """Both systems' rows are curved, and bind. Each system can meet its own: condition C.1."""

    def first(v):
        x, y, u = v["x"], v["y"], v["u"]
        return {"f": (y - 2) ** 2 + (u - x * x) ** 2 + (x - 2) ** 2, "c": (y * y + x * x * u) * -1}

    def second(v):
        x, y = v["x"], v["y"]
        return {"f": (y - x - 2) ** 2 + x**4, "c": (y * y + x * y) * -1}

    return Problem(
        Discipline(
            function.__name__,
            function,
            shared=[Variable("x", start=0.6)],
            local=[Variable(name, start=start) for name, start in local.items()],
            outputs=[Objective("f"), Constraint("c", lower=-2)],
            jacobian=Derivatives(function).jacobian,
            hessian=Derivatives(function).hessian,
        )
        for function, local in ((first, {"y": 1.3, "u": 0.3}), (second, {"y": 1.1}))
    )


def test_gauss_seidel_takes_the_whole_direct_step_on_a_quadratic_program(monkeypatch):
    _, steps = compared(get("two-system-qp", size=200), "gauss-seidel", monkeypatch)
    for step in steps:
        assert agree(step.shared, step.direct_shared)
        assert agree(step.local, step.direct_local)


def test_one_step_has_the_direct_shared_step_and_differs_locally_by_proposition_3_3(monkeypatch):
    _, steps = compared(get("two-system-qp", size=200), "one-step", monkeypatch)
    for step in steps:
        assert agree(step.shared, step.direct_shared)
        assert agree(step.local, step.direct_local - step.response)
    assert size(steps[0].response) > 0.1 * size(steps[0].direct_local)


@pytest.mark.parametrize("method", ["gauss-seidel", "one-step"])
def test_the_first_shared_step_is_that_of_the_method_direct(method):
    ours, direct = (
        solve(get("two-system-qp"), method=name, max_iterations=1, **settings)
        for name, settings in ((method, UNGUARDED), ("direct", {}))
    )
    assert agree(*(r.shared["x"] / r.history[1]["step"] for r in (ours, direct)))


@pytest.mark.parametrize("safeguard", [False, True])
def test_gauss_seidel_converges_superlinearly_and_sooner_than_one_step(safeguard):
    refined, plain = (
        solve(get("two-system-qp"), method=method, workers=0, options={"safeguard": safeguard})
        for method in ("gauss-seidel", "one-step")
    )
    for result in (refined, plain):
        assert result.status == "optimal"
        assert result.shared["x"] == pytest.approx(systems()["first"].x, abs=1e-6)
    assert refined.iterations < plain.iterations
    # The last iteration is left out, since the tolerance puts a floor under its μ.
    errors = [max(row["optimality"], row["infeasibility"]) for row in refined.history[:-1]]
    ratios = np.divide(errors[1:], errors[:-1])[-3:]
    assert ratios[0] > ratios[1] > ratios[2]
    assert ratios[2] < 0.01


@pytest.mark.parametrize(("method", "order"), [("gauss-seidel", 2), ("one-step", 1)])
def test_the_local_steps_error_has_the_order_of_proposition_4_1(method, order, monkeypatch):
    _, steps = compared(curved_problem(), method, monkeypatch)
    moves, errors = np.array(
        [(size(s.direct_shared), size(s.local - s.direct_local)) for s in steps]
    ).T
    clear = (moves < 0.1) & (errors > 1e-13)
    assert clear.sum() >= 3
    slope = np.polyfit(np.log(moves[clear]), np.log(errors[clear]), 1)[0]
    assert slope == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("method", ["gauss-seidel", "one-step"])
def test_the_safeguard_changes_no_iterate_where_the_papers_iteration_converges(method):
    bare = solve(get("two-system-qp"), method=method, **UNGUARDED)
    guarded = solve(get("two-system-qp"), method=method, workers=0)
    assert [r["objective"] for r in guarded.history] == [r["objective"] for r in bare.history]
    assert not any(row["safeguarded"] for row in guarded.history)


@pytest.mark.parametrize("method", ["gauss-seidel", "bilevel"])
def test_the_safeguard_serves_far_from_sellars_solution_and_not_near_it(method):
    history = solve(get("sellar"), method=method, workers=0).history
    assert any(row["safeguarded"] for row in history)
    assert not any(row["safeguarded"] for row in history[-2:])
