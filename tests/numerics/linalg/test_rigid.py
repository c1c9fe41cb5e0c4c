import numpy as np
import pytest

from coopt.numerics.linalg.rigid import DEPENDENT, dense_rigid_rows, sparse_rigid_rows
from coopt.numerics.linalg.sparse import Pattern


def by_subspace(local):
    rows, columns = np.nonzero(local)
    return sparse_rigid_rows(Pattern(local.shape, rows, columns), local[rows, columns], DEPENDENT)


@pytest.mark.parametrize("find", [dense_rigid_rows, by_subspace])
@pytest.mark.parametrize("dependent", [0, 1, 30])
def test_the_rows_that_stay_are_independent_and_as_many_as_can_be(find, dependent):
    random = np.random.default_rng(dependent)
    independent = np.eye(120, 200) + 0.3 * np.eye(120, 200, 5)
    mixtures = random.normal(size=(dependent, 120)) * (random.random((dependent, 120)) < 0.05)
    local = random.permutation(np.vstack([independent, mixtures @ independent]))
    rigid = find(local)
    assert len(rigid) == dependent
    assert np.linalg.matrix_rank(np.delete(local, rigid, axis=0)) == 120
