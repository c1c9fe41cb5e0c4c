"""The README's tank with parameters, and its optimum in closed form."""

from math import pi

from coopt import Constraint, Discipline, Objective, Problem, Variable

radius = Variable("radius", start=2, lower=0.5, upper=5, units="m")


def vessel(v):
    r, h = v["radius"], v["height"]
    return {"cost": v["steel"] * 2 * pi * r * (r + h), "volume": pi * r**2 * h, "girth": 2 * pi * r}


def foundation(v):
    return {"cost": v["prices"][0] * v["prices"][1] * pi * v["radius"] ** 2}


def tank(**keywords):
    return Problem(
        [
            Discipline(
                "vessel",
                vessel,
                shared=[radius],
                local=[Variable("height", start=1, lower=0, upper=40, units="m")],
                outputs=[Objective("cost"), Constraint("volume", lower=10, units="m^3")],
                parameters={"steel": 400.0},
                **keywords,
            ),
            Discipline(
                "foundation",
                foundation,
                shared=[radius],
                outputs=[Objective("cost")],
                parameters={"prices": [400.0, 2.0]},
                **keywords,
            ),
        ]
    )


def cost(r, steel=400, ground=800, volume=10):
    return (2 * steel + ground) * pi * r**2 + 2 * steel * volume / r


def optimum(steel=400, ground=800, volume=10):
    r = (steel * volume / ((2 * steel + ground) * pi)) ** (1 / 3)
    return cost(r, steel, ground, volume)
