"""A nonlinear programme as callbacks, and a solver-blind check of an answer to it."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi
import numpy as np
from scipy import sparse

DENSE = 10_000  # a matrix with at most this many entries is quicker dense

# A row's violation, as a fraction of its gradient where that exceeds 1: a distance in variables.
FEASIBLE = 1e-6
# The Lagrangian's gradient and the complementarity, as fractions of the objective's gradient where
# that exceeds 1. Solvers stop on errors that they scale at the start, so this is looser than 1e-8.
STATIONARY = 1e-5


@dataclass(frozen=True)
class Programme:
    """Minimise output 0, with the other outputs within `row_lower` and `row_upper`."""

    values: Callable  # point -> (outputs,)
    jacobian: Callable  # point -> (outputs, variables)
    hessian: Callable | None  # point, weights -> (variables, variables), of the weighted sum
    uses: np.ndarray  # (outputs, variables): whether the output depends on the variable
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    trace: casadi.Function | None = None  # point -> outputs


def differentiated(function):
    """A programme's callbacks, `uses` and `trace`, from a CasADi function of the point."""
    x = casadi.SX.sym("x", function.numel_in(0))
    outputs = casadi.densify(function(x))
    weights = casadi.SX.sym("weights", outputs.numel())
    jacobian = casadi.jacobian(outputs, x)
    uses = np.zeros(jacobian.shape, dtype=bool)
    uses[tuple(np.array(jacobian.sparsity().get_triplet(), dtype=int))] = True
    return {
        "values": buffered(casadi.Function("values", [x], [outputs])),
        "jacobian": _matrix([x], jacobian),
        "hessian": _matrix([x, weights], casadi.hessian(casadi.dot(weights, outputs), x)[0]),
        "uses": uses,
        "trace": function,
    }


def _matrix(inputs, matrix):
    shape, dense = matrix.shape, matrix.numel() <= DENSE
    by_rows = casadi.densify(matrix.T) if dense else matrix.T
    call = buffered(casadi.Function("matrix", inputs, [by_rows]))
    if dense:
        return lambda *arguments: call(*arguments).reshape(shape)
    columns, starts = np.array(by_rows.row(), dtype=int), np.array(by_rows.colind())
    return lambda *arguments: sparse.csr_array((call(*arguments), columns, starts), shape=shape)


def buffered(function):
    """The nonzeros of the last output, through buffers: far quicker than a call that converts."""
    inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
    answer = np.zeros(function.nnz_out(function.n_out() - 1))
    buffer, evaluate = function.buffer()
    for i, array in enumerate(inputs):
        buffer.set_arg(i, memoryview(array))
    buffer.set_res(function.n_out() - 1, memoryview(answer))

    def call(*arguments, _alive=(function, buffer)):
        for array, argument in zip(inputs, arguments, strict=True):
            array[:] = argument
        evaluate()
        return answer.copy()

    return call


@dataclass(frozen=True)
class Verdict:
    objective: float = np.nan
    violation: float = np.inf
    stationarity: float = np.inf

    @property
    def solved(self):
        return self.violation <= FEASIBLE and self.stationarity <= STATIONARY


def judge(programme, point):
    """Check the first-order conditions, with the multipliers that fit them best."""
    if point is None or not np.isfinite(point).all():
        return Verdict()
    point = np.asarray(point, dtype=float)
    values, jacobian = programme.values(point), programme.jacobian(point)
    if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
        return Verdict()
    steepness = np.abs(jacobian).max(axis=1).clip(1)
    rows = np.concatenate([values[1:], point])
    lower = np.concatenate([programme.row_lower, programme.lower])
    upper = np.concatenate([programme.row_upper, programme.upper])
    sizes = np.concatenate([steepness[1:], np.abs(point).clip(1)])
    normals = np.vstack([jacobian[1:], np.eye(len(point))]) / sizes[:, None]
    # Each finite limit is one inequality, slack ≥ 0, so an equality is two.
    slack = np.concatenate([(rows - lower) / sizes, (upper - rows) / sizes])
    finite = np.isfinite(slack)
    slack, normals = slack[finite], np.vstack([normals, -normals])[finite]
    stationarity = _stationarity(jacobian[0] / steepness[0], normals, slack.clip(0))
    return Verdict(float(values[0]), float(-slack.min(initial=0)), float(stationarity))


def _stationarity(gradient, normals, slack):
    """The least residual, over multipliers ≥ 0, of stationarity and complementarity together."""
    from scipy.optimize import nnls

    if not len(slack):
        return np.abs(gradient).max()
    matrix = np.vstack([normals.T, np.diag(slack)])
    target = np.concatenate([gradient, np.zeros(len(slack))])
    matrix /= np.linalg.norm(matrix, axis=0).clip(np.finfo(float).tiny)
    multipliers, _ = nnls(matrix, target, maxiter=100 * len(slack))
    return np.abs(matrix @ multipliers - target).max()
