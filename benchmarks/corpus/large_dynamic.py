"""Optimal control and estimation in ODEs, each over `n` intervals.

Unless a problem names another source, its equations and data are those of Dolan, Moré and Munson,
"Benchmarking Optimization Software with COPS 3.0". A maximum is posed as its negative's minimum.
"""

import casadi
import numpy as np

from corpus.formulation import Formulation, midpoints, total

# A time, and the concentrations that were measured then.
# fmt: off
GAS_OIL = np.array([
    [0, 1, 0], [0.025, 0.8105, 0.2], [0.05, 0.6208, 0.2886], [0.075, 0.5258, 0.301],
    [0.1, 0.4345, 0.3215], [0.125, 0.3903, 0.3123], [0.15, 0.3342, 0.2716],
    [0.175, 0.3034, 0.2551], [0.2, 0.2735, 0.2258], [0.225, 0.2405, 0.1959],
    [0.25, 0.2283, 0.1789], [0.3, 0.2071, 0.1457], [0.35, 0.1669, 0.1198], [0.4, 0.153, 0.0909],
    [0.45, 0.1339, 0.0719], [0.5, 0.1265, 0.0561], [0.55, 0.12, 0.046], [0.65, 0.099, 0.028],
    [0.75, 0.087, 0.019], [0.85, 0.077, 0.014], [0.95, 0.069, 0.01],
])
PINENE = np.array([
    [0, 100, 0, 0, 0, 0], [1230, 88.35, 7.3, 2.3, 0.4, 1.75], [3060, 76.4, 15.6, 4.5, 0.7, 2.8],
    [4920, 65.1, 23.1, 5.3, 1.1, 5.8], [7800, 50.4, 32.9, 6, 1.5, 9.3],
    [10680, 37.5, 42.7, 6, 1.9, 12], [15030, 25.9, 49.1, 5.9, 2.2, 17],
    [22620, 14, 57.4, 5.1, 2.6, 21], [36420, 4.5, 63.1, 3.8, 2.9, 25.7],
])
# fmt: on


def chain(n):
    """The least potential energy of a chain of length 4, hung at heights of 1 and 3."""
    f, t = Formulation(), np.linspace(0, 1, n + 1)
    height, slope = f.path(1 + 4 * t**2 - 2 * t, first=1, last=3), f.variable(8 * t - 2)
    arc = casadi.sqrt(1 + slope**2)
    f.trapezoids(1 / n, (height, slope))
    f.require(total(midpoints(arc)) / n, 4, 4)
    f.objective = total(midpoints(height * arc)) / n
    return f


def rocket(n):
    """Goddard's: the greatest altitude, by a thrust with a singular arc."""
    f, t = Formulation(), np.linspace(0, 1, n + 1)
    height = f.path(np.ones(n + 1), lower=1, first=1)
    speed = f.path(t * (1 - t), lower=0, first=0)
    mass = f.path(1 - 0.4 * t, 0.6, 1, first=1, last=0.6)
    thrust = f.variable(np.full(n + 1, 1.75), 0, 3.5)
    drag = 310 * speed**2 * casadi.exp(-500 * (height - 1))
    acceleration = (thrust - drag) / mass - 1 / height**2
    f.trapezoids(f.variable(1 / n, 0), (height, speed), (speed, acceleration), (mass, -2 * thrust))
    f.objective = -height[-1]
    return f


def steering(n):
    """The least time in which a particle of constant thrust reaches a height and a velocity."""
    f, t = Formulation(), np.linspace(0, 1, n + 1)
    angle, f.objective = f.variable(0 * t, -np.pi / 2, np.pi / 2), f.variable(1, 0)
    x, y = f.path(0 * t, first=0), f.path(5 * t, first=0, last=5)
    u, v = f.path(45 * t, first=0, last=45), f.path(0 * t, first=0, last=0)
    pushes = (u, 100 * casadi.cos(angle)), (v, 100 * casadi.sin(angle))
    f.trapezoids(f.objective / n, (x, u), (y, v), *pushes)
    return f


def robot_arm(n):
    """The least time in which an arm of length 5 turns through a third of a circle."""
    f, t, turn = Formulation(), np.linspace(0, 1, n + 1), 2 * np.pi / 3
    f.objective = f.variable(1, 0)
    reach = f.path(np.full(n + 1, 4.5), 0, 5, first=4.5, last=4.5)
    azimuth = f.path(turn * t**2, -np.pi, np.pi, first=0, last=turn)
    tilt = f.path(np.full(n + 1, np.pi / 4), 0, np.pi, first=np.pi / 4, last=np.pi / 4)
    moment = ((5 - reach) ** 3 + reach**3) / 3
    for position, inertia, guess in (
        (reach, 5, 0 * t),
        (azimuth, moment * casadi.sin(tilt) ** 2, 2 * turn * t),
        (tilt, moment, 0 * t),
    ):
        speed, force = f.path(guess, first=0, last=0), f.variable(0 * t, -1, 1)
        f.trapezoids(f.objective / n, (position, speed), (speed, force / inertia))
    return f


def glider(n):
    """A hang glider's greatest range through a thermal. The start is a steady glide of 100 s."""
    f, t = Formulation(), np.linspace(0, 1, n + 1)
    x, y = f.path(1323 * t, lower=0, first=0), f.path(1000 - 100 * t, first=1000, last=900)
    u = f.path(np.full(n + 1, 13.23), lower=0, first=13.23, last=13.23)
    v = f.path(np.full(n + 1, -1.288), first=-1.288, last=-1.288)
    lift = f.variable(np.full(n + 1, 0.7), 0, 1.4)
    off_centre = (x / 100 - 2.5) ** 2
    climb = v - 2.5 * (1 - off_centre) * casadi.exp(-off_centre)
    drag = 0.034 + 0.069662 * lift**2
    air = 0.5 * 1.13 * 14 / 100 * casadi.sqrt(u**2 + climb**2)
    pushes = (u, -air * (lift * climb + drag * u)), (v, air * (lift * u - drag * climb) - 9.81)
    f.trapezoids(f.variable(100, 0) / n, (x, u), (y, v), *pushes)
    f.objective = -x[-1]
    return f


def catalyst_mixing(n):
    """The blend of two catalysts along a tubular reactor that yields most."""
    f = Formulation()
    blend = f.variable(np.zeros((n, 3)), 0, 1)

    def rates(k, a, b):
        exchange = blend[:, k] * (10 * b - a)
        return exchange, -exchange - (1 - blend[:, k]) * b

    at = f.collocation(rates, lambda t: np.outer(1 + 0 * t, [1, 0]), 1, n, 3, first=[1, 0])
    f.objective = total(at(1)) - 1
    return f


def _fit(rates, constants, measured, n, degree):
    f, times, amounts = Formulation(), measured[:, 0], measured[:, 1:]
    unknown = casadi.vertsplit(f.variable(np.zeros(constants), lower=0))
    at = f.collocation(
        lambda _, *states: rates(unknown, *states),
        lambda t: amounts[np.searchsorted(times, t)],
        times[-1],
        n,
        degree,
        first=amounts[0],
    )
    f.objective = casadi.sumsqr(casadi.vertcat(*map(at, times)) - amounts)
    return f


def gas_oil(n):
    """Three rate constants of the catalytic cracking of gas oil."""

    def rates(k, oil, gas):
        return -(k[0] + k[2]) * oil**2, k[0] * oil**2 - k[1] * gas

    return _fit(rates, 3, GAS_OIL, n, 4)


def pinene(n):
    """Five rate constants of the isomerisation of α-pinene."""

    def rates(k, a, _b, c, _d, e):
        dimerised = k[3] * c - k[4] * e
        return -(k[0] + k[1]) * a, k[0] * a, k[1] * a - k[2] * c - dimerised, k[2] * c, dimerised

    return _fit(rates, 5, PINENE, n, 3)


def channel(n):
    """Flow injected into a channel at a Reynolds number of 10: equations, with nothing to gain."""
    f = Formulation()
    at = f.collocation(
        lambda _, u, u1, u2, u3: (u1, u2, u3, 10 * (u1 * u2 - u * u3)),
        lambda t: np.column_stack([t**2 * (3 - 2 * t), 6 * t * (1 - t), 6 - 12 * t, 0 * t - 12]),
        1,
        n,
        4,
    )
    f.require(casadi.horzcat(at(0)[:2], at(1)[0] - 1, at(1)[1]))
    f.objective += 1
    return f


def clamped_beam(n):
    """A buckled beam between walls, of Maurer and Mittelmann, "The non-linear beam via optimal
    control with bound state variables"."""
    f, guess = Formulation(), 0.05 * np.cos(np.linspace(0, 1, n + 1))
    angle, deflection = (f.path(guess, -most, most, first=0, last=0) for most in (1, 0.05))
    curvature = f.variable(np.zeros(n + 1))
    f.trapezoids(1 / n, (deflection, casadi.sin(angle)), (angle, curvature))
    f.objective = total(midpoints(curvature**2 + 350 * casadi.cos(angle))) / n
    return f


def exponential_control(n):
    """Problem 6 of Coleman and Liao, "An Efficient Trust Region Method for Unconstrained
    Discrete-Time Optimal Control Problems"."""
    f = Formulation()
    state, control = f.path(np.zeros(n + 1), first=0), f.variable(np.zeros(n))
    following = state[:-1] + casadi.exp(control)
    f.require(following - state[1:])
    f.objective = (casadi.sumsqr(following) + casadi.sumsqr(control)) / 2
    return f
