"""Problems of several objectives whose fronts are known in closed form."""

import numpy as np

from coopt import Constraint, Discipline, Objective, Problem, Variable


def single(function, variables, objectives, constraints=(), **keywords):
    outputs = [Objective(o) if isinstance(o, str) else o for o in objectives]
    return Problem(
        [Discipline("all", function, local=variables, outputs=[*outputs, *constraints], **keywords)]
    )


def convex():
    """Two disciplines, each with a term of both: √a + √b = 2√2."""
    x = Variable("x", start=0.7, lower=-5, upper=5)

    def own(v):
        return {"a": v["y"] ** 2, "b": (v["y"] - 2) ** 2 + 0 * v["x"]}

    both = [Objective("a"), Objective("b")]
    return Problem(
        [
            Discipline(
                "left",
                lambda v: {"a": v["x"] ** 2, "b": (v["x"] - 2) ** 2, "other": 5 * v["x"]},
                shared=[x],
                outputs=[*both, Objective("other")],
            ),
            Discipline("right", own, shared=[x], local=[Variable("y", start=3)], outputs=both),
        ]
    )


def concave():
    """Outside the unit circle: a² + b² = 1."""
    return single(
        lambda v: {"a": v["x"][0], "b": v["x"][1], "radius": v["x"] @ v["x"]},
        [Variable("x", 2, start=[0.9, 0.8], lower=0, upper=2)],
        "ab",
        [Constraint("radius", lower=1)],
    )


def octant():
    """Outside the unit sphere: a² + b² + c² = 1."""
    return single(
        lambda v: dict(zip("abc", v["x"], strict=True)) | {"radius": v["x"] @ v["x"]},
        [Variable("x", 3, start=[0.9, 0.8, 0.7], lower=0, upper=2)],
        "abc",
        [Constraint("radius", lower=1)],
    )


TOWNS = np.array([[0.0, 0.0], [1.0, 0.0], [0.4, 0.9]])


def towns():
    """The squared distances to three towns. The best places fill their triangle."""
    return single(
        lambda v: dict(zip("abc", ((v["x"] - TOWNS) ** 2).sum(axis=1), strict=True)),
        [Variable("x", 2, start=[2, 1])],
        "abc",
    )
