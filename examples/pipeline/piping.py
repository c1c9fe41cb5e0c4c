"""The piping department: a steel wall that holds the pressure."""

from math import pi

from coopt import Constraint, Discipline, Link, Objective, Variable


def steel(v):
    tonnes = 7.85 * pi * v["diameter"] * (v["wall"] / 1000) * 20_000
    return {
        "cost": 0.003 * tonnes,
        "stress": v["pressure"] * v["diameter"] / (2 * v["wall"] / 1000),
        "carbon": 0.002 * tonnes,
    }


def problem(allowable: float = 150):
    return Discipline(
        "piping",
        steel,
        shared=[Variable("diameter", upper=1.2, units="m"), Variable("pressure", units="MPa")],
        local=[Variable("wall", start=10, lower=2, upper=30, units="mm")],
        outputs=[
            Objective("cost", units="MUSD"),
            Constraint("stress", upper=allowable, units="MPa"),
            Link("carbon", units="kt"),
        ],
    )
