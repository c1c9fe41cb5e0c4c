"""A lambda, known by its source since version 2 of run.json and worker.json."""

from coopt import Constraint, Discipline, Objective, Problem, Variable

problem = Problem(
    [
        Discipline(
            "part",
            lambda v: {"f": v["x"] ** 2 + v["y"] ** 2, "c": v["x"] * v["y"]},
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
