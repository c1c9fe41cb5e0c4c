"""Which back end factors a batch's lanes."""

import numpy as np

from coopt.numerics.linalg.sparse import Pattern, Sparse
from coopt.numerics.nlp.model import Region
from coopt.numerics.worker.kkt import Kkt

LANES, SIZE = 4, 300


def test_lanes_that_pivoting_finds_regular_return_to_the_vector_kernels():
    """A chain of stiff links, whose variables barely curve: solutions are huge, but exact."""
    links = np.arange(SIZE - 1)
    pattern = Pattern((SIZE - 1, SIZE), np.tile(links, 2), np.append(links, links + 1))
    jacobian = Sparse(pattern, np.repeat([[1.0] * LANES, [-1.0] * LANES], SIZE - 1, axis=0))
    free, zero = np.full((SIZE, LANES), np.inf), np.zeros((SIZE - 1, LANES))
    kkt = Kkt(Region(-free, free, zero, zero, np.ones(free.shape), zero + 1), 0, 0, batched=True)
    diagonal = np.concatenate([np.full(free.shape, 1e-14), zero])

    def groups(careful=False):
        found = kkt.eliminate(None, jacobian, diagonal, careful)
        assert [group.excess for group in found] == [0] * len(found)
        return len(found)

    assert [groups(), groups(), groups(careful=True), groups()] == [LANES, 1, LANES, LANES]
