"""Small problems with closed-form answers, for the methods that work on copies."""

import numpy as np

from coopt import Constraint, Discipline, Link, Objective, Problem, Variable


def _workshop(v):
    x, y = v["x"], v["y"]
    return {"cost": (x - v["aim"]) ** 2 + (y - 3) ** 2, "load": x + y, "budget": y}


def _workshop_jacobian(v):
    return {
        "cost": {"x": [[2 * (v["x"] - v["aim"])]], "y": [[2 * (v["y"] - 3)]]},
        "load": {"x": [[1.0]], "y": [[1.0]]},
        "budget": {"y": [[1.0]]},
    }


def _workshop_hessian(v, weights):
    return {name: {name: [[2 * weights["cost"]]]} for name in "xy"}


def workshops(exact=True, **budget):
    """Minimise (x-1)² + (x-2)² + (y_a-3)² + (y_b-3)², where x + y_a ≤ 2 and y_a + y_b ≤ 3.

    Both limits bind: x = 1, y_a = 1, y_b = 2 and the minimum is 6, with both prices -2.
    """
    derivatives = {"jacobian": _workshop_jacobian, "hessian": _workshop_hessian} if exact else {}
    link = Link("budget", **(budget or {"upper": 3}))
    return Problem(
        [
            Discipline(
                name,
                _workshop,
                shared=[Variable("x", start=0.3)],
                local=[Variable("y", start=0.2)],
                outputs=[Objective("cost"), Constraint("load", upper=limit), link],
                parameters={"aim": aim},
                **derivatives,
            )
            for name, aim, limit in (("a", 1.0, 2.0), ("b", 2.0, 10.0))
        ]
    )


def _hills(v):
    return {"cost": (v["x"] ** 2 - 1) ** 2}


def _slope(v):
    return {"cost": 0.3 * v["x"]}


def double_well(start):
    """Minimise (x² - 1)² + 0.3·x, whose stationary points are the roots of 4x³ - 4x + 0.3."""
    shared, outputs = [Variable("x", start=start, lower=-2, upper=2)], [Objective("cost")]
    return Problem(
        [
            Discipline(name, function, shared=shared, outputs=outputs, derivatives="complex-step")
            for name, function in (("hills", _hills), ("slope", _slope))
        ]
    )


WELLS = np.sort(np.roots([4, 0, -4, 0.3]).real)[[0, 2]]
