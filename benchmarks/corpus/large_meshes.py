"""Problems on a square mesh with `n`² inner points.

The first three are of Dolan, Moré and Munson, "Benchmarking Optimization Software with COPS 3.0",
and the others of Maurer and Mittelmann, "Optimization Techniques for Solving Elliptic Control
Problems with Control and State Constraints", parts 1 and 2.
"""

import casadi
import numpy as np

from corpus.formulation import Formulation, total

INNER = np.s_[1:-1, 1:-1]


def _mesh(n):
    """The coordinates of the unit square's points, and their spacing."""
    return *np.indices((n + 2, n + 2)) / (n + 1), 1 / (n + 1)


def _framed(inner, edge=0.0):
    """The values at all points, from those inside and those of `edge` on the boundary."""
    whole = casadi.SX(casadi.DM(np.full(np.add(inner.shape, 2), edge)))
    whole[INNER] = inner
    return whole


def _squared_slopes(v, dx, dy):
    """Of the linear elements on the lower and on the upper triangle of each cell."""
    along, across = (casadi.diff(v, 1, 0) / dx) ** 2, (casadi.diff(v, 1, 1) / dy) ** 2
    return along[:, :-1] + across[:-1, :], along[:, 1:] + across[1:, :]


def _stencil(v):
    """The five-point form of minus the Laplacian, times the spacing squared."""
    return 4 * v[INNER] - v[:-2, 1:-1] - v[2:, 1:-1] - v[1:-1, :-2] - v[1:-1, 2:]


def torsion(n):
    """The stress potential of an elastic-plastic bar under a twist of 5."""
    f, (x, y, h) = Formulation(), _mesh(n)
    distance = np.min([x, 1 - x, y, 1 - y], axis=0)[INNER]
    v = f.variable(distance, -distance, distance)
    f.objective = h**2 * (total(sum(_squared_slopes(_framed(v), h, h))) / 4 - 5 * total(v))
    return f


def bearing(n):
    """The pressure in a journal bearing with an eccentricity of 0.1, discretised as in CUTEst."""
    f, (x, _, h) = Formulation(), _mesh(n)
    angle, dx, dy = 2 * np.pi * x, 2 * np.pi * h, 20 * h
    pressure = f.variable(np.sin(angle[INNER]).clip(0), lower=0)
    film = (1 + 0.1 * np.cos(angle[:, 1:])) ** 3
    lower, upper = _squared_slopes(_framed(pressure), dx, dy)
    stored = lower * (2 * film[:-1] + film[1:]) + upper * (film[:-1] + 2 * film[1:])
    f.objective = dx * dy * (total(stored) / 12 - total(pressure * 0.1 * np.sin(angle[INNER])))
    return f


def minimal_surface(n):
    """The least area that spans two arches and clears a square plate."""
    f, (x, y, h) = Formulation(), _mesh(n)
    arch = 1 - (2 * x - 1) ** 2
    plate = (np.maximum(abs(x - 0.5), abs(y - 0.5)) < 0.25 + 0.999 * h)[INNER]
    height = _framed(f.variable(np.maximum(arch[INNER], plate), lower=plate), arch)
    f.objective = h**2 / 2 * sum(total(casadi.sqrt(1 + s)) for s in _squared_slopes(height, h, h))
    return f


def boundary_control(n):
    """Poisson's equation, steered by its boundary values towards a target above the state's cap."""
    f, (x, y, h) = Formulation(), _mesh(n)
    target = (3 + 5 * x * (x - 1) * y * (y - 1))[INNER]
    state, control = f.variable(target, upper=3.5), f.variable(np.full((n, 4), 5), 0, 10)
    whole = _framed(state)
    whole[1:-1, [0, -1]], whole[[0, -1], 1:-1] = control[:, :2], control[:, 2:].T
    f.require(_stencil(whole) - 20 * h**2)
    f.objective = (h**2 * casadi.sumsqr(state - target) + 0.01 * h * casadi.sumsqr(control)) / 2
    return f


def distributed_control(n):
    """A simplified Ginzburg-Landau equation, steered by a bounded source."""
    f, (x, y, h) = Formulation(), _mesh(n)
    target = (1 + 2 * (x * (x - 1) + y * (y - 1)))[INNER]
    state = f.variable(np.zeros((n, n)), upper=0.185)
    control = f.variable(np.full((n, n), 3), 1.5, 4.5)
    f.require(_stencil(_framed(state)) + h**2 * (state**3 - state - control))
    f.objective = h**2 / 2 * (casadi.sumsqr(state - target) + 0.001 * casadi.sumsqr(control))
    return f
