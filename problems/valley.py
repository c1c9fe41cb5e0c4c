"""Objectives ranked by priority, of which each leaves a valley of minimisers to the next.

They have the form of Alexandrov and Dennis' problem MLO ("Algorithms for bilevel optimization").
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from coopt import Discipline, Objective, Problem, ProblemError, Variable
from coopt.problems.chain_rule import Derivatives
from coopt.problems.settings import derivative_arguments

Named = dict[str, Any]

SURFACES = ("plane", "sphere")


def valley(shape: str = "sphere", levels: int = 3, derivatives: str = "exact") -> Problem:
    """First be on a surface, then at the height 0.6, and last be as near to (3, 4, 12) as can be.

    With two `levels` the height is left out. The answers (x, y, z) are:

    | shape  | surface          | two levels      | three levels      |
    | plane  | x + y + z = 1    | (-3, -2, 6)     | (-0.3, 0.7, 0.6)  |
    | sphere | x² + y² + z² = 1 | (3, 4, 12) / 13 | (0.48, 0.64, 0.6) |
    """
    if shape not in SURFACES:
        raise ProblemError(f"valley: shape takes one of {', '.join(SURFACES)}, not {shape!r}")
    if levels not in (2, 3):
        raise ProblemError(f"valley: levels takes 2 or 3, not {levels!r}")
    shared = [Variable("x", start=1.5), Variable("y", start=-0.5), Variable("z", start=1)]

    def discipline(name: str, function: Callable[[Named], Named], priority: int) -> Discipline:
        exact = Derivatives(function)
        return Discipline(
            name,
            function,
            shared=shared,
            outputs=[Objective("miss", priority=priority)],
            **derivative_arguments("valley", derivatives, exact.jacobian, exact.hessian),
        )

    ranked: dict[str, Callable[[Named], Named]]
    ranked = {"surface": partial(surface, shape=shape), "height": height, "distance": distance}
    if levels == 2:
        del ranked["height"]
    return Problem(discipline(name, ranked[name], k + 1) for k, name in enumerate(ranked))


def surface(v: Named, shape: str) -> Named:
    x, y, z = (v[name] if shape == "plane" else v[name] * v[name] for name in "xyz")
    return {"miss": _squared(x + y + z - 1)}


def height(v: Named) -> Named:
    return {"miss": _squared(v["z"] - 0.6)}


def distance(v: Named) -> Named:
    return {"miss": _squared(v["x"] - 3) + _squared(v["y"] - 4) + _squared(v["z"] - 12)}


def _squared(value: Any) -> Any:
    return value * value
