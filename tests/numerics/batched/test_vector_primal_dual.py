"""The vector kernels against the numpy algebra that they stand in for."""

import math

import numpy as np
import pytest

from coopt.numerics.batched.products import VectorSparse
from coopt.numerics.batched.vector_primal_dual import VectorPrimalDual
from coopt.numerics.linalg.sparse import Pattern, Picks
from coopt.numerics.nlp.messages import Factor, Move
from coopt.numerics.nlp.model import Region
from coopt.numerics.nlp.primal_dual import Iterate, PrimalDual

LANES = [1, 3, 8, 11, 16, 35]


def limits(random, count, lanes, kinds):
    kind = random.choice(kinds, count)[:, None]
    lower = random.normal(size=(count, lanes))
    upper = np.where(kind == "equal", lower, lower + random.uniform(0.5, 3, lower.shape))
    lower = np.where(np.isin(kind, ["free", "upper"]), -np.inf, lower)
    return lower, np.where(np.isin(kind, ["free", "lower"]), np.inf, upper)


def started(seed, lanes, variables=12, rows=9):
    """Both kinds at one random iterate, and a source of random arrays."""
    random = np.random.default_rng(seed)
    bounds = limits(random, variables, lanes, ["free", "lower", "upper", "both"])
    row_limits = limits(random, rows, lanes, ["equal", "lower", "upper", "both"])
    units = (10 ** random.uniform(-2, 3, (count, lanes)) for count in (variables, rows))
    region = Region(*bounds, *row_limits, *units)

    def normal(count):
        return random.normal(size=(count, lanes))

    point = np.clip(1e5 ** normal(variables) * normal(variables), bounds[0] + 0.1, bounds[1] - 0.1)
    values, pair = normal(rows), (PrimalDual(region), VectorPrimalDual(region))
    pair[0].begin(point, values, 0.1, 0.01)
    prices = np.exp(normal(len(pair[0].at.gaps)))
    iterate = Iterate(pair[0].iterate.primal, normal(rows), prices)
    for unknowns in pair:
        unknowns.resume(iterate, values)
    return pair, normal


def agree(pair, action):
    expected, found = (action(unknowns) for unknowns in pair)
    if not isinstance(expected, tuple):
        expected, found = (tuple(vars(answer).values()) for answer in (expected, found))
    for ours, theirs in zip(found, expected, strict=False):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("lanes", LANES)
@pytest.mark.parametrize(("variables", "rows"), [(12, 9), (0, 3), (4, 0)])
@pytest.mark.parametrize("factor", [Factor(), Factor(0.3), Factor(estimating=True)])
@pytest.mark.parametrize("kept", [0.0, 0.25])
def test_an_iteration_is_the_same(lanes, variables, rows, factor, kept):
    pair, normal = started(lanes, lanes, variables, rows)
    gradient, terms, values = normal(variables), np.abs(normal(rows)), normal(rows)
    solution = normal(variables + rows)
    agree(pair, lambda u: u.merit(2.0))
    agree(pair, lambda u: u.linearise(gradient, terms, None))
    agree(pair, lambda u: u.condense(factor, variables + rows + 2))
    agree(pair, lambda u: u.expand(solution, 0.05, 0.99))
    agree(pair, lambda u: u.step)
    step_info = pair[0].expand(solution, 0.05, 0.99)
    length = 1.0 if kept else step_info.primal
    for unknowns in pair:
        unknowns.measure(unknowns.ahead(length, kept), values)
    agree(pair, lambda u: u.trial)
    agree(pair, lambda u: u.merit(2.0))
    agree(pair, lambda u: (u.correction(length),))
    for unknowns in pair:
        unknowns.move(Move(length, length, 1.0 if kept else step_info.dual, 0.05, kept))
    agree(pair, lambda u: u.iterate)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_what_is_not_finite_shows_in_the_measures(bad):
    def finite(measure):
        return math.isfinite(sum(vars(measure).values()))

    (_, unknowns), normal = started(0, 3)
    with np.errstate(all="ignore"):
        for place in range(21):
            spoilt = normal(21)
            spoilt[place, 2] = bad
            assert finite(unknowns.linearise(spoilt[:12], None, None)) == (place >= 12)
            unknowns.linearise(normal(12), None, None)
            unknowns.condense(Factor())
            assert not finite(unknowns.expand(spoilt, 0.1, 0.99))
            unknowns.measure(unknowns.iterate.primal.copy(), spoilt[12:])
            assert finite(unknowns.merit(0.0)) == (place < 12)


@pytest.mark.parametrize("lanes", LANES)
def test_sparse_products_are_those_of_the_dense_matrices(lanes):
    random = np.random.default_rng(lanes)
    rows, columns = np.divmod(random.choice(35, 20, replace=False), 7)
    matrix = VectorSparse(Pattern((5, 7), rows, columns), random.normal(size=(20, lanes)))
    dense = np.zeros((5, 7, lanes))
    dense[rows, columns] = matrix.values
    left, right = random.normal(size=(5, lanes)), random.normal(size=(7, lanes))
    np.testing.assert_allclose(matrix.times(right), (dense * right).sum(axis=1))
    np.testing.assert_allclose(matrix.transposed_times(left), (dense * left[:, None]).sum(axis=0))
    np.testing.assert_allclose(matrix.term_sizes(right), np.abs(dense * right).sum(axis=1))
    terms = np.abs(dense * left[:, None]).sum(axis=0)
    np.testing.assert_allclose(matrix.column_terms(left), terms)
    np.testing.assert_allclose(matrix.row_norms(), np.linalg.norm(dense, axis=1))
    picks = Picks(np.arange(20)[::-1].copy(), rows[::-1].copy(), columns[::-1].copy())
    scaled = (left[:, None] * dense * right)[rows, columns][::-1]
    np.testing.assert_allclose(matrix.picked(picks, left, right), scaled)
