"""A shape, a regression and two chained functions, each of `n` points."""

import casadi
import numpy as np

from corpus.formulation import Formulation, total


def cam_shape(n):
    """The convex cam that opens a valve most, of Dolan, Moré and Munson, "Benchmarking
    Optimization Software with COPS 3.0"."""
    f, angle = Formulation(), 2 * np.pi / (5 * (n + 1))
    radius = f.variable(np.full(n, 1.5), 1, 2)
    r = casadi.vertcat(1, 1, radius, 2, radius[-1])
    f.require(2 * np.cos(angle) * r[:-2] * r[2:] - r[1:-1] * (r[:-2] + r[2:]), -np.inf, 0)
    f.require(casadi.diff(r[1:-1]), -1.5 * angle, 1.5 * angle)
    f.objective = -np.pi * total(radius) / n
    return f


def orthogonal_regression(n):
    """The circle nearest to some points, after Gulliksson, "Algorithms for nonlinear
    Least-squares with Applications to Orthogonal Regression", with the points of CUTEst."""
    f, angle = Formulation(), 2 * np.pi * np.arange(n) / n
    radius = (1 + 1.7**2 + np.cos(angle)) * (1 + 0.2 * np.cos(237.1531 * angle))
    seen = (radius * [np.cos(angle), np.sin(angle)]).T
    curve, points = f.variable([1, 0, 1]), f.variable(seen)
    square = (points[:, 0] - curve[0]) ** 2 + (points[:, 1] - curve[1]) ** 2
    f.require(square**2 - square * (1 + curve[2] ** 2) ** 2)
    f.objective = casadi.sumsqr(points - seen)
    return f


def chained_rosenbrock(n):
    """Problem 5.1 of Lukšan and Vlček, "Sparse and partially separable test problems for
    unconstrained and equality constrained optimization"."""
    f = Formulation()
    x = f.variable(np.resize([-1.2, 1], n))
    a, b, c = x[:-2], x[1:-1], x[2:]
    waves = casadi.sin(b - c) * casadi.sin(b + c)
    f.require(3 * b**3 + 2 * c + waves + 4 * b - a * casadi.exp(a - b) - 8)
    f.objective = 100 * casadi.sumsqr(x[:-1] ** 2 - x[1:]) + casadi.sumsqr(x[:-1] - 1)
    return f


def broyden_tridiagonal(n):
    """Problem 5.5 of the same report."""
    f = Formulation()
    x = f.variable(np.full(n, -1))
    a, b, c, d, e = (x[k : n - 4 + k] for k in range(5))
    f.require(8 * c * (c**2 - b) - 2 * (1 - c) + 4 * (c - d**2) + b**2 - a + d - e**2)
    padded = casadi.vertcat(0, x, 0)
    f.objective = total(casadi.fabs((3 - 2 * x) * x - padded[:-2] - padded[2:] + 1) ** (7 / 3))
    return f
