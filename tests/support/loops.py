"""Problems for analyses, whose answers have a closed form."""

import numpy as np

from coopt import Constraint, Coupling, Discipline, Link, Objective, Problem, Variable

GRAVITY, PRESSURE, SLOPE = 9.81, 6000.0, 5.0


def snowball(mass=None, read=None, share=0.5, **keywords):
    """mass = 100 + wing and wing = share * mass. The wing declares the mass as it is `read`."""
    mass, wing = mass or Variable("mass", start=100), Variable("wing")
    return Problem(
        [
            Discipline(
                "weights",
                lambda v: {"mass": 100 + v["wing"], "total": 100 + v["wing"]},
                shared=[wing],
                outputs=[Coupling(mass), Objective("total"), Constraint("total", upper=150)],
                **keywords,
            ),
            Discipline(
                "wing",
                lambda v: {"wing": v["share"] * v["mass"]},
                shared=[read or mass],
                outputs=[Coupling(wing)],
                parameters={"share": share},
                **keywords,
            ),
        ]
    )


def loop(forth, back, start=1.0, size=None, **keywords):
    """y = forth(x) and x = back(y). The `keywords` are those of x."""
    x, y = Variable("x", size, start=start, **keywords), Variable("y", size)
    return Problem(
        [
            Discipline("forth", lambda v: {"y": forth(v["x"])}, shared=[x], outputs=[Coupling(y)]),
            Discipline("back", lambda v: {"x": back(v["y"])}, shared=[y], outputs=[Coupling(x)]),
        ]
    )


def _aero(v):
    lift = PRESSURE * v["area"] * SLOPE * (v["alpha"] - v["twist"]) + 4e5 * v["elevator"]
    return {
        "lift": lift,
        "moment": 0.05 - 0.8 * v["alpha"] - 1.5 * v["elevator"],
        "stall": v["alpha"],
        "drag": lift**2 / 1e7,
    }


def _structure(v):
    mass = 15000 + 0.02 * v["lift"]
    return {"twist": 1e-7 * v["lift"], "mass": mass, "lift_needed": GRAVITY * mass}


def aircraft(most=0.5, **keywords):
    """The angle `alpha` is shared and the `elevator` local. `balance` is a link, `moment` not."""
    alpha = Variable("alpha", start=0.02, lower=-0.2, upper=most)
    lift, twist = Variable("lift"), Variable("twist", start=0)
    return Problem(
        [
            Discipline(
                "aero",
                lambda v: (out := _aero(v)) | {"balance": out["lift"]},
                shared=[alpha, twist],
                local=[
                    Variable("elevator", start=0, lower=-0.5, upper=0.5),
                    Variable("area", start=60, lower=40, upper=60),
                ],
                outputs=[
                    Coupling(lift),
                    Objective("drag"),
                    Constraint("moment", equals=0),
                    Constraint("stall", upper=0.1),
                    Link("balance", equals=0),
                ],
                **keywords,
            ),
            Discipline(
                "structure",
                lambda v: (out := _structure(v)) | {"balance": -out["lift_needed"]},
                shared=[alpha, lift],
                outputs=[Coupling(twist), Link("balance")],
                **keywords,
            ),
        ]
    )


def trimmed():
    """The aircraft's lift, alpha and elevator in level flight."""
    lift, stiffness = GRAVITY * 15000 / (1 - GRAVITY * 0.02), PRESSURE * 60 * SLOPE
    matrix = [[stiffness, 4e5], [0.8, 1.5]]
    return lift, *np.linalg.solve(matrix, [lift * (1 + stiffness * 1e-7), 0.05])


def runs(result):
    return {name: calls["function"] for name, calls in result.evaluations.items()}
