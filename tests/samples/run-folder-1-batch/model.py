"""Traced scenarios in the vector kernels, with a link."""

from coopt import Constraint, Discipline, Link, Objective, Problem, Variable


def scenario(v):
    x, y = v["x"], v["y"]
    return {"f": (y - v["demand"]) ** 2 + x**2, "room": x - y, "total": y}


problem = Problem(
    [
        Discipline(
            f"scenario{k}",
            scenario,
            shared=[Variable("x", start=3, lower=0)],
            local=[Variable("y", start=0.5, lower=0)],
            outputs=[Objective("f"), Constraint("room", lower=0), Link("total", upper=3)],
            parameters={"demand": 4.0 + k},
            derivatives="casadi",
        )
        for k in range(3)
    ]
)

optimum = 53.0  # x = 1, and each y = 1
keywords = {"options": {"batch": True}}


def stop(row):
    return row["iteration"] == 3
