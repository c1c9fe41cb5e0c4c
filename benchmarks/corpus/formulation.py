"""A programme written as CasADi expressions of whole arrays, and two ways to write an ODE in it."""

import casadi
import numpy as np
from numpy.polynomial import legendre, polynomial
from programme import Programme, differentiated


class Formulation:
    """Variables and rows in the order of their declaration, and an `objective` to minimise."""

    def __init__(self):
        self.objective = casadi.SX(0)
        self.variables, self.rows = [], []
        self.numbers = {key: [] for key in ("start", "lower", "upper", "row_lower", "row_upper")}

    def variable(self, start, lower=-np.inf, upper=np.inf):
        """Symbols in the shape of `start`."""
        shape = np.shape(start)
        self.variables.append(casadi.SX.sym("x", *shape))
        for key, values in {"start": start, "lower": lower, "upper": upper}.items():
            self.numbers[key].extend(np.broadcast_to(values, shape).ravel(order="F"))
        return self.variables[-1]

    def path(self, start, lower=-np.inf, upper=np.inf, first=None, last=None):
        """A variable over time, which may be fixed at either end."""
        lower, upper = (np.full(np.shape(start), limit, float) for limit in (lower, upper))
        for end, value in ((0, first), (-1, last)):
            if value is not None:
                lower[end] = upper[end] = value
        return self.variable(np.clip(start, lower, upper), lower, upper)

    def require(self, rows, lower=0.0, upper=0.0):
        self.rows.append(rows)
        self.numbers["row_lower"] += [lower] * rows.numel()
        self.numbers["row_upper"] += [upper] * rows.numel()

    def trapezoids(self, step, *pairs):
        """Require each pair of a state and its rate to follow the trapezoidal rule."""
        for state, rate in pairs:
            self.require(casadi.diff(state) - step * midpoints(rate))

    def collocation(self, rates, guess, horizon, intervals, degree, first=None):
        """Gauss collocation of y' = rates(k, *y), where k numbers the point within each interval.

        `guess` gives a row of states for each of some times. Returns the states as a function of
        time.
        """
        step = horizon / intervals
        points = np.r_[0, (1 + legendre.leggauss(degree)[0]) / 2]
        basis = np.linalg.inv(polynomial.polyvander(points, degree))
        guesses = [guess(step * (np.arange(intervals) + point)) for point in points]
        states = [self.path(guesses[0], first=first), *map(self.variable, guesses[1:])]

        def interpolated(fraction, order=0, rows=slice(None)):
            weights = polynomial.polyval(fraction, polynomial.polyder(basis, order))
            return sum(w * y[rows, :] for w, y in zip(weights.tolist(), states, strict=True))

        for k, point in enumerate(points[1:]):
            slopes = casadi.horzcat(*rates(k, *casadi.horzsplit(states[k + 1])))
            self.require(interpolated(point, order=1) - step * slopes)
        self.require(interpolated(1)[:-1, :] - states[0][1:, :])

        def at(time):
            interval = min(int(time / step), intervals - 1)
            return interpolated(time / step - interval, rows=interval)

        return at

    def trace(self):
        outputs = casadi.densify(casadi.veccat(self.objective, *self.rows))
        return casadi.Function("formulation", [casadi.veccat(*self.variables)], [outputs])

    def programme(self):
        numbers = {key: np.array(values, dtype=float) for key, values in self.numbers.items()}
        return Programme(**differentiated(self.trace()), **numbers)


def midpoints(values):
    return (values[1:] + values[:-1]) / 2


def total(values):
    return casadi.sum1(casadi.vec(values))
