"""The fixed-pivot factorisation, against dense numpy."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from coopt.numerics.batched.delays import delayed
from coopt.numerics.batched.fixed_pivots import FixedPivots
from coopt.numerics.batched.matching import cheapest_matching
from coopt.numerics.linalg.sparse import Pattern


@dataclass
class Batch:
    matrices: np.ndarray  # (lanes, n, n)
    places: np.ndarray
    variables: int
    equalities: np.ndarray
    border: np.ndarray

    def __post_init__(self):
        """List each place in a random triangle, and some of them twice."""
        random = np.random.default_rng(0)
        rows, columns = np.nonzero(
            np.tril(self.places | self.places.T | np.eye(self.size, dtype=bool))
        )
        twice = random.random(len(rows)) < 0.2
        self.share = np.concatenate([np.where(twice, 0.25, 1), np.full(twice.sum(), 0.75)])
        rows, columns = (np.concatenate([index, index[twice]]) for index in (rows, columns))
        flip = random.random(len(rows)) < 0.5
        self.pattern = Pattern(
            self.places.shape, np.where(flip, columns, rows), np.where(flip, rows, columns)
        )
        self.inside = np.setdiff1d(np.arange(self.size), self.border)

    @property
    def size(self):
        return len(self.places)

    @property
    def values(self):
        return (self.matrices[:, self.pattern.rows, self.pattern.columns] * self.share).T.copy()

    def plan(self):
        return FixedPivots(self.pattern, self.values, self.variables, self.equalities, self.border)


def random_batch(variables, equalities, inequalities, border, lanes, density=0.1, seed=0):
    random = np.random.default_rng(seed)
    size = variables + equalities + inequalities + border
    rows = variables + random.permutation(size - variables)
    equal, unequal, edge = np.split(rows, [equalities, equalities + inequalities])
    places = random.random((size, size)) < density
    places[np.ix_(rows[: equalities + inequalities], rows[: equalities + inequalities])] = False
    partners = random.permutation(variables)[:equalities]
    places[equal, partners] = True
    matrices = random.normal(size=(lanes, size, size)) * places
    matrices[:, equal, partners] += 8
    matrices += matrices.transpose(0, 2, 1).copy()
    own = np.arange(variables)
    matrices[:, own, own] = random.choice([-6, 9], variables) + random.random((lanes, variables))
    matrices[:, unequal, unequal] = -(10 ** random.uniform(-2, 4, (lanes, inequalities)))
    return Batch(matrices, places, variables, equal, edge)


def assert_agrees_with_numpy(batch, factors, lanes=None, tolerance=1e-7):
    random = np.random.default_rng(1)
    inside, border, count = batch.inside, batch.border, len(batch.matrices)
    rhs, step = random.normal(size=(batch.size, count)), random.normal(size=(len(border), count))
    work = factors.forward(rhs)
    solution, product = factors.backward(work, step), factors.times(rhs)
    for lane in range(count) if lanes is None else lanes:
        matrix = batch.matrices[lane]
        local, coupling = matrix[np.ix_(inside, inside)], matrix[np.ix_(inside, border)]
        solved = np.linalg.solve(local, np.column_stack([coupling, rhs[inside, lane]]))
        schur = matrix[np.ix_(border, border)] - coupling.T @ solved[:, :-1]
        assert factors.healthy[lane]
        assert factors.negative[lane] == (np.linalg.eigvalsh(local) < 0).sum()
        for ours, expected in [
            (factors.schur[:, lane], schur[np.tril_indices(len(border))]),
            (work[border, lane], rhs[border, lane] - coupling.T @ solved[:, -1]),
            (solution[inside, lane], solved[:, -1] - solved[:, :-1] @ step[:, lane]),
            (product[:, lane], matrix @ rhs[:, lane]),
        ]:
            np.testing.assert_allclose(ours, expected, 0, tolerance * abs(expected).max(initial=0))
        np.testing.assert_array_equal(solution[border, lane], step[:, lane])


@pytest.mark.parametrize(
    ("variables", "equalities", "inequalities", "border", "lanes", "density"),
    [
        (30, 20, 15, 7, 8, 0.05),
        (30, 20, 15, 7, 1, 0.05),
        (30, 20, 15, 7, 19, 0.05),
        (150, 100, 80, 23, 3, 0.005),
        (70, 30, 5, 9, 9, 0.9),
        (12, 12, 0, 3, 5, 0.2),
        (12, 0, 6, 3, 5, 0.2),
        (12, 5, 6, 0, 5, 0.2),
        (1, 0, 0, 0, 2, 0.5),
        (0, 0, 4, 3, 5, 0.5),
        (0, 0, 0, 3, 5, 0.5),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_schur_complement_inertia_and_solves_equal_dense_ones(
    variables, equalities, inequalities, border, lanes, density, seed
):
    batch = random_batch(variables, equalities, inequalities, border, lanes, density, seed)
    assert_agrees_with_numpy(batch, batch.plan().factor(batch.values))


def test_one_plan_serves_restoration_and_least_squares_matrices():
    batch = random_batch(30, 20, 15, 7, 8, 0.05)
    plan = batch.plan()
    batch.matrices[:, batch.equalities, batch.equalities] = -0.5
    assert_agrees_with_numpy(batch, plan.factor(batch.values))
    batch.matrices[:, :30, :30] = np.eye(30)
    batch.matrices[:, batch.equalities, batch.equalities] = 0
    assert_agrees_with_numpy(batch, plan.factor(batch.values))


def test_factors_stay_valid_while_other_batches_use_the_plan():
    batch = random_batch(30, 20, 15, 7, 11, 0.05)
    plan = batch.plan()
    factors = plan.factor(batch.values)
    plan.factor(3 * batch.values[:, :4]).forward(np.ones((batch.size, 4)))
    assert_agrees_with_numpy(batch, factors)


def test_no_method_changes_its_arguments():
    batch = random_batch(12, 5, 6, 3, 5, 0.2)
    values, vector, step = batch.values, np.ones((batch.size, 5)), np.full((3, 5), 2.0)
    factors = batch.plan().factor(values)
    factors.forward(vector), factors.backward(vector, step), factors.times(vector)
    assert np.array_equal(values, batch.values) and (vector == 1).all() and (step == 2).all()


def two_variables_and_an_equality(gradients):
    """Minimise |x|² with one linear equality, which the border's variable shifts."""
    matrices = np.tile(np.diag([1.0, 1, 0, 1]), (len(gradients), 1, 1))
    matrices[:, 2, :2] = matrices[:, :2, 2] = gradients
    matrices[:, 2, 3] = matrices[:, 3, 2] = 1
    return Batch(matrices, np.ones((4, 4), bool), 2, np.array([2]), np.array([3]))


@pytest.mark.parametrize("entry", [0, np.nan, np.inf])
def test_a_lane_whose_pivot_fails_is_unhealthy_and_harms_no_other(entry):
    batch = two_variables_and_an_equality([[2, 1]] * 10)
    plan = batch.plan()
    batch.matrices[3, 2, :2] = batch.matrices[3, :2, 2] = entry
    factors = plan.factor(batch.values)
    assert list(np.flatnonzero(~factors.healthy)) == [3]
    assert_agrees_with_numpy(batch, factors, np.flatnonzero(factors.healthy))


def test_a_healthy_lane_is_right_even_where_entries_have_collapsed():
    random = np.random.default_rng(2)
    batch = random_batch(40, 30, 10, 4, 64, 0.04)
    plan = batch.plan()
    for matrix in batch.matrices[::6]:
        row = random.choice(batch.equalities)
        column = abs(matrix[row, :40]).argmax()
        matrix[column, column] = 0
        matrix[row, column] = matrix[column, row] = 1e-14
    factors = plan.factor(batch.values)
    assert not factors.healthy.all()
    assert_agrees_with_numpy(batch, factors, np.flatnonzero(factors.healthy), tolerance=1e-3)


def test_pivots_are_chosen_again_when_the_values_have_drifted():
    sample = two_variables_and_an_equality([[2, 0.1]] * 8)
    drifted = two_variables_and_an_equality([[0, 3]] * 8)
    drifted.matrices[:, 1, 1] = 0
    assert_agrees_with_numpy(drifted, sample.plan().factor(drifted.values))


@pytest.mark.parametrize("free", [[0], [1], [0, 1]])
def test_a_variable_with_no_diagonal_is_not_a_pivot_by_itself(free):
    batch = two_variables_and_an_equality([[30, 0.1]] * 8)
    batch.matrices[:, 0, 1] = batch.matrices[:, 1, 0] = len(free) - 1
    batch.matrices[:, free, free] = 0
    assert_agrees_with_numpy(batch, batch.plan().factor(batch.values))


def test_equalities_that_are_dependent_to_rounding_are_unhealthy():
    batch = random_batch(12, 5, 6, 3, 16, 0.9)
    first, second = batch.equalities[:2]
    batch.places[second, :12] = True
    batch = replace(batch)
    plan = batch.plan()
    for matrix in batch.matrices[::2]:
        matrix[second, :12] = matrix[:12, second] = matrix[first, :12] / 3
    assert list(plan.factor(batch.values).healthy) == [False, True] * 8


def test_values_that_come_in_parts_pass_the_check_of_the_factors():
    batch = random_batch(30, 10, 5, 4, lanes=3)
    factors = batch.plan().factor(*np.array_split(batch.values, 3))
    assert factors.healthy.all()
    assert_agrees_with_numpy(batch, factors)


def test_pivots_that_cancel_in_a_regular_matrix_are_delayed(monkeypatch):
    """Balances with coefficients of 1: every entry is as good as any, and many minors vanish."""
    random, size, mended = np.random.default_rng(0), 12, 0
    for _ in range(60):
        balances = np.maximum(np.eye(size), random.random((size, size)) < 0.25)
        matrix = np.block([[np.eye(size), balances.T], [balances, 0 * balances]])
        batch = Batch(matrix[None], matrix != 0, size, np.arange(size, 2 * size), np.arange(0))
        factors = batch.plan().factor(batch.values)
        if factors.healthy.all():
            assert_agrees_with_numpy(batch, factors)
            with monkeypatch.context() as patch:
                patch.setattr("coopt.numerics.batched.fixed_pivots.MAX_DELAYS", 0)
                mended += not batch.plan().factor(batch.values).healthy.all()
    assert mended >= 5


def test_delays_that_heal_nothing_are_given_up(monkeypatch):
    """Each of 150 pairs of balances is one balance twice, so no order can help."""
    size, orders = 300, []
    balances = np.repeat(sum(np.eye(size, k=k) for k in range(6))[::2], 2, axis=0)
    matrix = np.block([[np.eye(size), balances.T], [balances, 0 * balances]])
    batch = Batch(matrix[None], matrix != 0, size, np.arange(size, 2 * size), np.arange(0))
    monkeypatch.setattr(
        "coopt.numerics.batched.fixed_pivots.delayed",
        lambda *arguments: orders.append(delayed(*arguments)) or orders[-1],
    )
    assert not batch.plan().factor(batch.values).healthy.any()
    assert len(orders) == 1


def test_the_matching_costs_what_scipys_does():
    random = np.random.default_rng(0)
    for height in range(1, 30):
        shape = height, height + height % 4
        present = (random.random(shape) < 0.3) | np.eye(*shape, dtype=bool)
        costs = np.where(present, random.integers(-9, 9, shape), np.inf)
        chosen = cheapest_matching(*present.nonzero(), costs[present], shape)
        assert len(set(chosen)) == height
        assert costs[range(height), chosen].sum() == costs[linear_sum_assignment(costs)].sum()
