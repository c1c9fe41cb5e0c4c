"""The examples of Bertsekas, "Convexification procedures and decomposition methods for nonconvex
optimization problems", section 4."""

from functools import partial
from typing import Any

import numpy as np

from coopt import Constraint, Discipline, Objective, Problem, Variable
from coopt.problems.settings import check_count, derivative_arguments

Named = dict[str, Any]


def bilinear(derivatives: str = "exact") -> Problem:
    """Example 4.1: minimise -ξ1·ξ2 where ξ1 + 4·ξ2 = 1. The minimiser is (0.5, 0.125)."""
    arguments = derivative_arguments("bilinear", derivatives, product_jacobian, product_hessian)
    outputs = (Objective("cost"), Constraint("line", equals=1))
    shared = [Variable("xi", 2, start=0)]
    return Problem([Discipline("product", product, shared=shared, outputs=outputs, **arguments)])


def product(v: Named) -> Named:
    return {"cost": -v["xi"][0] * v["xi"][1], "line": v["xi"][0] + 4 * v["xi"][1]}


def product_jacobian(v: Named) -> Named:
    return {"cost": {"xi": [-v["xi"][::-1]]}, "line": {"xi": [[1.0, 4.0]]}}


def product_hessian(v: Named, weights: Named) -> Named:
    return {"xi": {"xi": -weights["cost"] * np.array([[0.0, 1.0], [1.0, 0.0]])}}


def graded_squares(size: int = 3, derivatives: str = "exact") -> Problem:
    """Example 4.2: minimise Σ i·x_i²/2 from x = 1, with a discipline for each term."""
    check_count("graded-squares", "size", size, 1)
    arguments = derivative_arguments("graded-squares", derivatives, square_jacobian, square_hessian)
    term = partial(Discipline, local=[Variable("x", start=1)], outputs=[Objective("cost")])
    return Problem(
        [
            term(f"term{i}", square, parameters={"grade": float(i)}, **arguments)
            for i in range(1, size + 1)
        ]
    )


def square(v: Named) -> Named:
    return {"cost": 0.5 * v["grade"] * v["x"] ** 2}


def square_jacobian(v: Named) -> Named:
    return {"cost": {"x": [[v["grade"] * v["x"]]]}}


def square_hessian(v: Named, weights: Named) -> Named:
    return {"x": {"x": [[v["grade"] * weights["cost"]]]}}
