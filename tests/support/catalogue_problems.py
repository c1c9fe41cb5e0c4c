"""Problems with choices, and their answers by enumeration with SciPy."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog, minimize

from coopt import Constraint, Discipline, Link, Objective, Problem, Variable

SIXTEENTHS = np.arange(1, 100) / 16
VESSEL_COST = 6059.714  # the known optimum, with a shell of 13 sixteenths and heads of 7


def shell(v):
    r, length, t = v["radius"], v["length"], v["shell"]
    cost = 0.6224 * t * r * length + 3.1661 * t**2 * length + 19.84 * t**2 * r
    volume = np.pi * r**2 * length + 4 / 3 * np.pi * r**3
    return {"cost": cost, "hoop": t - 0.0193 * r, "volume": volume}


def heads(v):
    r, t = v["radius"], v["head"]
    return {"cost": 1.7781 * t * r**2, "membrane": t - 0.00954 * r}


def vessel(**settings):
    """Sandgren's pressure vessel, in inches, as two disciplines with a local choice each."""
    radius = Variable("radius", start=50, lower=10, upper=200)
    cylinder = Discipline(
        "cylinder",
        shell,
        shared=[radius],
        local=[
            Variable("shell", start=1.125, choices=SIXTEENTHS),
            Variable("length", start=120, lower=10, upper=200),
        ],
        outputs=[
            Objective("cost"),
            Constraint("hoop", lower=0),
            Constraint("volume", lower=1296e3),
        ],
        **settings,
    )
    ends = Discipline(
        "ends",
        heads,
        shared=[radius],
        local=[Variable("head", start=0.625, choices=SIXTEENTHS)],
        outputs=[Objective("cost"), Constraint("membrane", lower=0)],
        **settings,
    )
    return Problem([cylinder, ends])


@dataclass
class Part:
    """A convex quadratic of z = (size, x, count, y), two linear limits, and a term of a link."""

    root: np.ndarray
    centre: np.ndarray
    rows: np.ndarray
    limits: np.ndarray
    use: np.ndarray

    def __call__(self, v):
        z = [v["size"], v["x"], v["count"], v["y"]]

        def times(row, shift=(0, 0, 0, 0)):
            return sum(float(a) * (b - float(c)) for a, b, c in zip(row, z, shift, strict=True))

        return {
            "cost": sum(times(row, self.centre) ** 2 for row in self.root),
            "first": times(self.rows[0]),
            "second": times(self.rows[1]),
            "use": times(self.use),
        }


class Seeded:
    """Two disciplines share a choice and a real. Each has an integer and a real of its own."""

    COUNTS = range(-1, 3)

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.sizes = np.sort(rng.uniform(-2, 2, 4)).round(3)
        self.budget = rng.uniform(-1, 2)
        self.parts = [
            Part(
                rng.normal(size=(4, 4)) + np.eye(4),
                rng.uniform(-1, 2, 4),
                rng.normal(size=(2, 4)),
                rng.uniform(-1.5, 1, 2),
                rng.normal(size=4),
            )
            for _ in range(2)
        ]

    def problem(self, **settings):
        real = {"start": 0.1, "lower": -1, "upper": 1}
        shared = [Variable("size", choices=self.sizes), Variable("x", **real)]
        local = [Variable("count", lower=-1, upper=2, integer=True), Variable("y", **real)]
        return Problem(
            Discipline(
                f"part{k}",
                part,
                shared=shared,
                local=local,
                outputs=[
                    Objective("cost"),
                    Constraint("first", upper=part.limits[0]),
                    Constraint("second", upper=part.limits[1]),
                    Link("use", upper=self.budget),
                ],
                **settings,
            )
            for k, part in enumerate(self.parts)
        )

    def enumerated(self):
        """The least cost and its size and counts, or None if no choice is feasible."""
        found = filter(None, map(self._solved, itertools.product(self.sizes, *[self.COUNTS] * 2)))
        return min(found, default=None)

    def _solved(self, chosen):
        """Over the reals (x, y0, y1), of which each part's z is `picks` @ reals + `fixed`."""
        picks = [np.zeros((4, 3)), np.zeros((4, 3))]
        for k, pick in enumerate(picks):
            pick[1, 0] = pick[3, 1 + k] = 1
        fixed = [np.array([chosen[0], 0, count, 0]) for count in chosen[1:]]
        each = list(zip(self.parts, picks, fixed, strict=True))
        rows = np.vstack([*(p.rows @ s for p, s, _ in each), sum(p.use @ s for p, s, _ in each)])
        room = self.budget - sum(p.use @ z for p, _, z in each)
        limits = np.hstack([*(p.limits - p.rows @ z for p, _, z in each), room])
        inside = linprog(np.zeros(3), rows, limits, bounds=(-1, 1))
        if not inside.success:
            return None
        matrix = np.vstack([p.root @ s for p, s, _ in each])
        target = np.hstack([p.root @ (p.centre - z) for p, _, z in each])
        best = minimize(
            lambda u: np.sum((matrix @ u - target) ** 2) / 100,
            inside.x,
            jac=lambda u: 2 * matrix.T @ (matrix @ u - target) / 100,
            method="SLSQP",
            bounds=[(-1, 1)] * 3,
            constraints={
                "type": "ineq",
                "fun": lambda u: limits - rows @ u,
                "jac": lambda u: -rows,
            },
            tol=1e-13,
        )
        return 100 * best.fun, chosen
