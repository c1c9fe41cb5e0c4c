"""Sellar, Batill and Renaud's two disciplines, each of which reads the other's output."""

import importlib
from functools import partial
from typing import Any

import numpy as np

from coopt import Constraint, Coupling, Discipline, Objective, Problem, Variable
from coopt.problems.settings import derivative_arguments

Named = dict[str, Any]

LIBRARIES = {"casadi": "casadi", "jax": "jax.numpy"}  # whose sqrt and exp can be traced


def sellar(derivatives: str = "exact") -> Problem:
    """The minimum is 3.183394, and 4.1308 is another local one."""
    z = Variable("z", 2, start=[5, 2], lower=[-10, 0], upper=10)
    y1, y2 = Variable("y1", start=1, lower=1e-6), Variable("y2", start=1)
    outputs = (Objective("cost"), Constraint("margin", lower=0))
    return Problem(
        [
            Discipline(
                "first",
                first,
                shared=[z, y2],
                local=[Variable("x", start=1, lower=0, upper=10)],
                outputs=[Coupling(y1), *outputs],
                **derivative_arguments("sellar", derivatives, first_jacobian, first_hessian),
            ),
            Discipline(
                "second",
                partial(second, library=LIBRARIES.get(derivatives, "numpy")),
                shared=[z, y1],
                outputs=[Coupling(y2), *outputs],
                **derivative_arguments("sellar", derivatives, second_jacobian, second_hessian),
            ),
        ]
    )


def first(v: Named) -> Named:
    y1 = v["z"][0] ** 2 + v["z"][1] + v["x"] - 0.2 * v["y2"]
    return {"y1": y1, "cost": v["x"] ** 2 + v["z"][1] + y1, "margin": y1 - 3.16}


def first_jacobian(v: Named) -> Named:
    y1 = {"z": [[2 * v["z"][0], 1.0]], "x": [[1.0]], "y2": [[-0.2]]}
    cost = {"z": [[2 * v["z"][0], 2.0]], "x": [[2 * v["x"] + 1]], "y2": [[-0.2]]}
    return {"y1": y1, "cost": cost, "margin": y1}


def first_hessian(v: Named, weights: Named) -> Named:
    on_y1 = weights["y1"] + weights["cost"] + weights["margin"]
    return {"z": {"z": np.diag([2 * on_y1, 0])}, "x": {"x": [[2 * weights["cost"]]]}}


def second(v: Named, library: str = "numpy") -> Named:
    maths = importlib.import_module(library)
    y2 = maths.sqrt(v["y1"]) + v["z"][0] + v["z"][1]
    return {"y2": y2, "cost": maths.exp(-y2), "margin": 24 - y2}


def second_jacobian(v: Named) -> Named:
    y2 = {"z": np.ones((1, 2)), "y1": np.array([[0.5 / np.sqrt(v["y1"])]])}
    slopes = {"y2": 1.0, "cost": -second(v)["cost"], "margin": -1.0}
    return {output: {name: slope * y2[name] for name in y2} for output, slope in slopes.items()}


def second_hessian(v: Named, weights: Named) -> Named:
    """Every output is a function of y2, so the chain rule needs their sum's slope and curvature."""
    curvature = weights["cost"] * second(v)["cost"]
    slope = weights["y2"] - weights["margin"] - curvature
    root_slope, root_curvature = 0.5 * v["y1"] ** -0.5, -0.25 * v["y1"] ** -1.5
    return {
        "z": {"z": np.full((2, 2), curvature), "y1": np.full((2, 1), curvature * root_slope)},
        "y1": {"y1": [[curvature * root_slope**2 + slope * root_curvature]]},
    }
