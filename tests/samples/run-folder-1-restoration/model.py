"""Newton steps, stopped in restoration, on Wächter and Biegler's example."""

from coopt import Constraint, Discipline, Objective, Problem, Variable


def trap(v):
    return {"f": v["a"], "p": v["a"] ** 2 - v["b"], "q": v["a"] - v["c"]}


problem = Problem(
    [
        Discipline(
            "trap",
            trap,
            shared=[Variable("a", start=-2)],
            local=[Variable("b", start=3, lower=0), Variable("c", start=1, lower=0)],
            outputs=[Objective("f"), Constraint("p", equals=1), Constraint("q", equals=0.5)],
            derivatives="casadi",
        )
    ]
)

optimum = 1.0
keywords = {}


def stop(row):
    return row["phase"] == "restoration"
