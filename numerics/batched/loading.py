"""Loads the Newton step's kernels during set-up, so that no iteration waits for them."""

from functools import cache

import numpy as np

from coopt.numerics.batched.fixed_pivots import FixedPivots
from coopt.numerics.batched.vector_primal_dual import VectorPrimalDual
from coopt.numerics.linalg.sparse import Pattern
from coopt.numerics.nlp.messages import Factor, Move
from coopt.numerics.nlp.model import Region


@cache
def load_kernels() -> None:
    """numba loads or compiles a kernel at its first call, so take one step on one variable."""
    one, both, none = np.ones((1, 1)), np.arange(2), np.arange(0)
    unknowns = VectorPrimalDual(Region(0 * one, 2 * one, 0 * one, 2 * one, one, one))
    unknowns.begin(one, one, 1.0, 0.0)
    unknowns.linearise(one, None, None)
    diagonal, rhs, _ = unknowns.condense(Factor())
    factors = FixedPivots(Pattern((2, 2), both, both), diagonal, 1, none, none).factor(diagonal)
    unknowns.expand(factors.times(factors.forward(rhs)), 1.0, 0.5)
    unknowns.measure(unknowns.ahead(0.0), one)
    unknowns.move(Move(0.0, 0.0, 0.1, 1.0))
