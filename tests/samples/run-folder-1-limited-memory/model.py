"""Limited-memory BFGS, which a discipline of over 400 variables gets."""

import numpy as np

from coopt import Discipline, Objective, Problem, Variable

WEIGHTS = 1.0 + np.arange(410) % 5


def chain(v):
    return {"f": 1 + (v["x"] - 2) ** 2 + WEIGHTS @ (v["y"] - v["x"]) ** 2 / 410}


def jacobian(v):
    slopes = 2 * WEIGHTS * (v["y"] - v["x"]) / 410
    return {"f": {"x": 2 * (v["x"] - 2) - slopes.sum(), "y": slopes}}


problem = Problem(
    [
        Discipline(
            "chain",
            chain,
            shared=[Variable("x", start=1)],
            local=[Variable("y", 410, start=4)],
            outputs=[Objective("f")],
            jacobian=jacobian,
        )
    ]
)

optimum = 1.0
keywords = {}


def stop(row):
    return row["iteration"] == 3
