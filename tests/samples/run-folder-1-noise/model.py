"""Finite differences of one noisy output and one that is rounded to six digits."""

from math import sin

from coopt import Constraint, Discipline, Objective, Problem, Variable


def part(v):
    x, y = v["x"], v["y"]
    return {"f": x**2 + y**2 + 1e-6 * sin(1e9 * (x + 2 * y)), "c": float(f"{x * y:.5e}")}


problem = Problem(
    [
        Discipline(
            "part",
            part,
            shared=[Variable("x", start=3, lower=0.1, units="m")],
            local=[Variable("y", start=7, lower=0.1)],
            outputs=[Objective("f"), Constraint("c", lower=4)],
            journal=True,
        )
    ]
)

optimum = 8.0  # x = y = 2
keywords = {}


def stop(row):
    return row["iteration"] == 3
