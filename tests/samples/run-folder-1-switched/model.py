"""Newton steps that stalled, since the constraint has no gradient, and gave way to SQP."""

from coopt import Constraint, Discipline, Objective, Problem, Variable


def squared(v):
    x, y = v["x"], v["y"]
    return {"f": (x - 3) ** 2 + y**2, "c": (x + y - 1) ** 2}


problem = Problem(
    [
        Discipline(
            "squared",
            squared,
            shared=[Variable("x", start=0.3)],
            local=[Variable("y", start=2)],
            outputs=[Objective("f"), Constraint("c", equals=0)],
            derivatives="casadi",
        )
    ]
)

optimum = 2.0  # x = 2, y = -1
keywords = {}


def stop(row):
    return row["barrier"] == 0
