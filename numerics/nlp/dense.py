"""Derivatives of one lane as dense arrays, for the methods whose own matrices are dense."""

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Sparse, dense
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.model import OVERFLOW, Derivatives, Undefined

# Larger numbers have no room to be squared.
LARGEST = 1e100


def dense_symmetric(triangle: Sparse, lane: int = 0) -> Floats:
    half = dense(triangle, lane)
    return half + half.T - np.diag(half.diagonal())


def dense_gradients(derivatives: Derivatives) -> Floats:
    """A row for each value, the objective's last."""
    return np.concatenate([dense(derivatives.jacobian), derivatives.gradient.T])


def moderate(numbers: Floats) -> Floats:
    """The numbers themselves, or `Undefined` if their products could overflow."""
    if not largest(numbers) < LARGEST:
        raise Undefined(OVERFLOW)
    return numbers
