"""SQP steps with given Jacobians."""

from coopt import Constraint, Discipline, Objective, Problem, Variable


def part(v):
    return {"f": v["x"] ** 2 + v["y"] ** 2, "c": v["x"] * v["y"]}


def jacobian(v):
    return {"f": {"x": 2 * v["x"], "y": 2 * v["y"]}, "c": {"x": v["y"], "y": v["x"]}}


problem = Problem(
    [
        Discipline(
            "part",
            part,
            shared=[Variable("x", start=3, lower=0.1, units="m")],
            local=[Variable("y", start=7, lower=0.1)],
            outputs=[Objective("f"), Constraint("c", lower=4)],
            jacobian=jacobian,
            journal=True,
        )
    ]
)

optimum = 8.0  # x = y = 2
keywords = {}


def stop(row):
    return row["iteration"] == 3
