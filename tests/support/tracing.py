"""Builds traced disciplines, and reads their evaluators as dense arrays."""

import numpy as np

from coopt import Constraint, Discipline, Variable
from coopt.discipline_worker.tracing.evaluators import traced_evaluators


def traced(function, size=3, outputs=1, name="wing", derivatives="casadi", **settings):
    """A discipline from the local variable "x" to the constraint "c"."""
    return Discipline(
        name,
        function,
        local=[Variable("x", size, start=1)],
        outputs=[Constraint("c", outputs, lower=0)],
        derivatives=derivatives,
        **settings,
    )


def evaluators(disciplines, batch=False, catalogue=None):
    return traced_evaluators(disciplines, batch, catalogue)


def dense(matrix, symmetric=False):
    """As (lanes, rows, columns)."""
    pattern = matrix.pattern
    places = {*zip(pattern.rows.tolist(), pattern.columns.tolist(), strict=True)}
    assert len(places) == len(pattern.rows)
    result = np.zeros((matrix.values.shape[1], *pattern.shape))
    result[:, pattern.rows, pattern.columns] = matrix.values.T
    if symmetric:
        assert not any((column, row) in places for row, column in places if row != column)
        result[:, pattern.columns, pattern.rows] = matrix.values.T
    return result


def everything(evaluator, inputs, weights):
    return (
        evaluator.values(inputs),
        dense(evaluator.jacobian(inputs)),
        dense(evaluator.hessian(inputs, weights), symmetric=True),
    )


def assert_all_close(ours, expected, tolerance=1e-11):
    for mine, theirs in zip(ours, expected, strict=True):
        np.testing.assert_allclose(mine, theirs, tolerance, tolerance * abs(theirs).max(initial=0))
