"""The pumping department: the pressure that lifts the water and overcomes friction."""

from coopt import Coupling, Discipline, Link, Objective, Variable


def pumps(v):
    pressure = 1 + 0.06 / v["diameter"] ** 5
    megawatts = 0.5 * pressure / 0.8
    return {"pressure": pressure, "cost": 5 * megawatts, "carbon": 20 * megawatts}


problem = Discipline(
    "pumping",
    pumps,
    shared=[Variable("diameter", start=0.5, lower=0.3, units="m")],
    outputs=[
        Objective("cost", units="MUSD"),
        Coupling(Variable("pressure", units="MPa")),
        Link("carbon", upper=17, units="kt"),
    ],
)
