"""The decomposed step against the whole primal-dual Newton system, built here and solved finely."""

import numpy as np
import pytest
import scipy.linalg
from support.structured import structured_problem

from coopt import Constraint, Discipline, Objective, Problem, Variable, solve
from coopt.numerics.master import newton_system
from coopt.numerics.master.interior import InteriorSteps
from coopt.numerics.master.newton_system import NewtonSystem
from coopt.numerics.nlp.bounds import DAMPING
from coopt.numerics.nlp.primal_dual import PrimalDual
from coopt.numerics.worker.handlers import WorkerHalf
from coopt.problems import get


def dense(matrix, lane):
    whole = np.zeros(matrix.pattern.shape)
    np.add.at(whole, (matrix.pattern.rows, matrix.pattern.columns), matrix.values[:, lane])
    return whole


class Party:
    """One lane's unknowns, numbered in the whole system from `first`."""

    def __init__(self, unknowns, lane, first):
        region, iterate, step = unknowns.region, unknowns.iterate, unknowns.step
        self.row_lower, row_upper = region.row_lower[:, lane], region.row_upper[:, lane]
        self.inequalities = np.flatnonzero(self.row_lower != row_upper)
        self.lower = np.concatenate([region.lower[:, lane], self.row_lower[self.inequalities]])
        self.upper = np.concatenate([region.upper[:, lane], row_upper[self.inequalities]])
        self.values = [part[:, lane] for part in vars(iterate).values()]
        self.steps = [part[:, lane] for part in vars(step).values()]
        ends = first + np.cumsum([0, *map(len, self.values)])
        self.primal, self.rows, self.bounds = map(np.arange, ends[:-1], ends[1:])
        self.trial_residual = unknowns.trial.residual[:, lane]
        self.variables, self.end = self.primal[: unknowns.size], ends[-1]

    def add_to(self, matrix, residual, barrier, shift):
        primal, multipliers, prices = self.values
        matrix[self.primal, self.primal] += shift
        slacks, rows = self.primal[len(self.variables) :], self.rows[self.inequalities]
        matrix[slacks, rows] = matrix[rows, slacks] = -1
        residual[slacks] -= multipliers[self.inequalities]
        target = self.row_lower.copy()
        target[self.inequalities] = primal[len(self.variables) :]
        residual[self.rows] -= target
        sides = [(k, 1, self.lower[k]) for k in np.flatnonzero(np.isfinite(self.lower))]
        sides += [(k, -1, self.upper[k]) for k in np.flatnonzero(np.isfinite(self.upper))]
        for at, price, (k, sign, bound) in zip(self.bounds, prices, sides, strict=True):
            gap = sign * (primal[k] - bound)
            one_sided = np.isfinite(self.lower[k]) != np.isfinite(self.upper[k])
            residual[self.primal[k]] += sign * (DAMPING * barrier * one_sided - price)
            matrix[self.primal[k], at] = -sign
            matrix[at, self.primal[k]], matrix[at, at] = sign * price, gap
            residual[at] = gap * price - barrier


def step_error(system, half, barrier, corrected_at=None):
    """The largest relative error in the primal step, the rows' multipliers or the bounds'.

    With `corrected_at`, it is of the second-order correction of the trial at that length.
    """
    master = Party(system._unknowns, 0, 0)
    parties, lanes = [master], []
    for part in half.parts:
        for lane in range(part.block.point.shape[1]):
            parties.append(Party(part.block.unknowns, lane, parties[-1].end))
            lanes.append((part, lane, parties[-1]))
    size, row_shift = parties[-1].end, system.border.row_regularisation
    matrix, residual = np.zeros((size, size)), np.zeros(size, np.longdouble)
    matrix[master.rows, master.rows] -= row_shift
    for party in parties:
        party.add_to(matrix, residual, barrier, system.factor.regularisation)
    for part, lane, party in lanes:
        block = part.block
        columns = np.concatenate([party.variables, master.variables[part.shared[:, lane]]])
        rows = np.concatenate([party.rows, master.rows[part.links[:, lane]]])
        weights = block.accepted.weights
        derivatives = part.model.derivatives(block.point)
        jacobian = dense(derivatives.jacobian, lane)
        hessian = dense(part.model.hessian(block.point, weights).triangle, lane)
        matrix[np.ix_(columns, columns)] += hessian + hessian.T - np.diag(hessian.diagonal())
        matrix[np.ix_(rows, columns)] += jacobian
        matrix[np.ix_(columns, rows)] += jacobian.T
        residual[columns] += derivatives.gradient[:, lane] + jacobian.T @ weights[:-1, lane]
        residual[rows] += block.values[:-1, lane]
        for group in block.groups:
            if lane in np.arange(block.point.shape[1])[group.lanes]:
                rigid = group.border[part.kkt.shared + part.kkt.links :] - part.kkt.variables
                matrix[party.rows[rigid], party.rows[rigid]] -= row_shift
    for party in parties if corrected_at else ():  # Wächter and Biegler (27)
        residual[party.rows] = corrected_at * residual[party.rows] + party.trial_residual
    factors, step = scipy.linalg.lu_factor(matrix), np.zeros(size, np.longdouble)
    for _ in range(4):
        step -= scipy.linalg.lu_solve(factors, (residual + matrix @ step).astype(float))
    ours = np.concatenate([part for party in parties for part in party.steps])
    primal = np.isin(np.arange(size), np.concatenate([party.primal for party in parties]))
    # Rounding the iterate alone moves a step by about this much, however small the step is.
    floor = 1e-7 * np.abs(np.concatenate([p for party in parties for p in party.values])).max()
    return max(
        float(np.abs(ours - step)[kind].max() / max(np.abs(step[kind]).max(), floor))
        for kind in (primal, ~primal)
    )


@pytest.fixture
def halves(monkeypatch):
    made, begin = [], WorkerHalf.__init__

    def remember(half, *arguments):
        made.append(half)
        begin(half, *arguments)

    monkeypatch.setattr(WorkerHalf, "__init__", remember)
    return made


@pytest.fixture
def watched(monkeypatch, halves):
    """Solves a problem, and gives (μ, error, rigid rows) for each Newton step."""
    seen, step = [], NewtonSystem.step

    def compare(system, barrier):
        step_info, unknowns = step(system, barrier), system._unknowns
        if type(unknowns) is PrimalDual:
            rigid = system.border.order - unknowns.size - len(unknowns.iterate.multipliers)
            seen.append((barrier, step_error(system, halves[-1], barrier), rigid))
        return step_info

    monkeypatch.setattr(NewtonSystem, "step", compare)

    def run(problems, **settings):
        for problem in problems:
            assert solve(problem, workers=0, tolerance=5e-9, **settings).status == "optimal"
        barriers, errors, rigid = np.array(seen).T
        assert barriers.min() <= 1e-9
        assert np.mean(errors <= 1e-6) >= 0.99, np.sort(errors)[-5:]
        return rigid

    return run


def vanishing(seed, decades):
    """Two equalities match two local variables, but their local columns become parallel."""
    random = np.random.default_rng(seed)
    row, other, cost = 10 ** random.uniform(-decades, decades, 3)
    x = Variable("x", 2, start=random.uniform(0.5, 2, 2), lower=-3, upper=3)

    def tied(v):
        x, y = v["x"], v["y"]
        return {
            "f": cost * ((y[0] - 1) ** 2 + (y[1] - 1) ** 2),
            "a": row * (y[0] + y[1] - x[0]),
            "b": other * (y[0] + y[1] + (y[0] - y[1]) ** 3 + x[1] ** 2 - 3),
        }

    def pulling(v):
        return {"f": cost * ((v["x"][0] - 1.5) ** 2 + (v["x"][1] - 2) ** 2)}

    rows = [Objective("f"), Constraint("a", equals=0), Constraint("b", equals=0)]
    y = Variable("y", 2, start=random.uniform(0.9, 1.1, 2), lower=-3, upper=3)
    return Problem(
        [
            Discipline("tied", tied, shared=[x], local=[y], outputs=rows, derivatives="casadi"),
            Discipline("pulling", pulling, shared=[x], outputs=rows[:1], derivatives="casadi"),
        ]
    )


def test_step_equals_the_undecomposed_newton_step_where_c1_holds(watched):
    rigid = watched(get("two-system-qp", size=40, shared=4, seed=seed) for seed in range(4))
    assert not rigid.any()


def test_step_equals_the_undecomposed_newton_step_where_c1_fails_structurally(watched):
    rigid = watched([get("sellar"), get("speed-reducer"), get("sellar", derivatives="casadi")])
    assert rigid.mean() >= 1


@pytest.mark.parametrize("decades", [0, 4])
def test_step_equals_the_undecomposed_newton_step_where_c1_fails_only_numerically(watched, decades):
    rigid = watched(vanishing(seed, decades) for seed in range(10))
    assert rigid.any()
    assert not rigid.all()


@pytest.mark.parametrize("decades", [0, 4])
def test_step_equals_the_undecomposed_newton_step_with_couplings_and_links(watched, decades):
    watched(structured_problem(seed, decades=decades) for seed in range(10))


@pytest.mark.parametrize("batch", [False, True])
def test_step_equals_the_undecomposed_newton_step_on_sparse_scenarios(watched, batch):
    watched([get("power-flow", case="case30_ieee", scenarios=2)], options={"batch": batch})


@pytest.mark.parametrize("batch", [False, True])
def test_the_reduced_right_hand_sides_are_right_with_no_refinement(monkeypatch, halves, batch):
    """Refinement would mend a wrong one, at the cost of rounds. Each step is corrected here too."""
    advance, errors = InteriorSteps.advance, []

    def compare(steps):
        system, barrier = steps.system, steps.barrier.value
        if type(steps.unknowns) is PrimalDual and barrier > 1e-3:
            length = 0.5 * system.step(barrier).primal
            errors.append(step_error(system, halves[-1], barrier))
            steps.attempt(length)
            assert system.correct(length, barrier)
            errors.append(step_error(system, halves[-1], barrier, corrected_at=length))
        return advance(steps)

    monkeypatch.setattr(newton_system, "MAX_REFINEMENTS", 0)
    monkeypatch.setattr(InteriorSteps, "advance", compare)
    grid = get("power-flow", case="case14_ieee", scenarios=2)
    for problem in [get("sellar"), grid, *(structured_problem(seed) for seed in range(4))]:
        solve(problem, workers=0, max_iterations=4, options={"batch": batch})

    assert len(errors) > 30 and max(errors) < 1e-6
