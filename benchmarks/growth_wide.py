"""Two departments that exchange arrays of any width, with sparse derivatives.

A duct's gas heats a wall, station by station, and the wall's temperature acts back on the gas. The
wall has a local thickness at each station, and conducts heat to its neighbours.
"""

import numpy as np
from scipy import sparse

from coopt import Constraint, Coupling, Discipline, Objective, Problem, Variable


def gas(v):
    return {
        "flux": v["flow"] * (v["heat"] - v["temperature"]),
        "pumping": (v["flow"] - 1) ** 2 * 2,
    }


def gas_jacobian(v):
    ones = sparse.eye_array(len(v["heat"]))
    return {
        "flux": {"flow": v["heat"] - v["temperature"], "temperature": -v["flow"] * ones},
        "pumping": {"flow": 4 * (v["flow"] - 1)},
    }


def wall(v):
    inside, thickness, width = v["inside"], v["thickness"], v["inside"].shape[0]
    spread = (inside[v["before"]] + inside[v["after"]] - 2 * inside) / 4
    return {
        "balance": v["flux"] + spread - inside * thickness,
        "temperature": inside,
        "hottest": inside,
        "mass": (thickness.T @ thickness) / width,
    }


def wall_jacobian(v):
    inside, thickness, width = v["inside"], v["thickness"], len(v["inside"])
    ones = sparse.eye_array(width, format="csr")
    spread = (ones[v["before"]] + ones[v["after"]] - 2 * ones) / 4
    return {
        "balance": {
            "flux": ones,
            "inside": spread - sparse.diags_array(thickness),
            "thickness": sparse.diags_array(-inside),
        },
        "temperature": {"inside": ones},
        "hottest": {"inside": ones},
        "mass": {"thickness": 2 * thickness / width},
    }


def duct(width, hessians):
    """With `hessians` both are traced. Without, they give their Jacobians."""
    stations = np.arange(width)
    flux, temperature = Variable("flux", width, start=1), Variable("temperature", width, start=1)
    heat = 2 + np.sin(7 * stations / width)
    neighbours = {
        "before": np.maximum(stations - 1, 0).tolist(),
        "after": np.minimum(stations + 1, width - 1).tolist(),
    }

    def derivatives(jacobian):
        return {"derivatives": "casadi"} if hessians else {"jacobian": jacobian}

    return Problem(
        [
            Discipline(
                "gas",
                gas,
                shared=[temperature],
                local=[Variable("flow", start=1, lower=0.2, upper=3)],
                outputs=[Coupling(flux), Objective("pumping")],
                parameters={"heat": heat},
                **derivatives(gas_jacobian),
            ),
            Discipline(
                "wall",
                lambda v: wall(v | neighbours),
                shared=[flux],
                local=[
                    Variable("inside", width, start=1),
                    Variable("thickness", width, start=1, lower=0.3, upper=4),
                ],
                outputs=[
                    Coupling(temperature),
                    Constraint("balance", width, equals=0),
                    Constraint("hottest", width, upper=1.2),
                    Objective("mass"),
                ],
                **derivatives(lambda v: wall_jacobian(v | neighbours)),
            ),
        ]
    )


def fleet(disciplines):
    """Small black boxes that share two variables."""
    shared = Variable("hull", 2, start=1, lower=0.1, upper=5)

    def boat(v):
        hull, trim = v["hull"], v["trim"]
        return {
            "fuel": (trim[0] - v["route"]) ** 2 + (trim[1] - hull[0]) ** 2 + hull[1] + 1 / hull[0],
            "load": trim[0] * trim[1] / hull[1],
        }

    return Problem(
        Discipline(
            f"boat.{k}",
            boat,
            shared=[shared],
            local=[Variable("trim", 2, start=1, lower=0, upper=3)],
            outputs=[Objective("fuel", weight=1 / disciplines), Constraint("load", upper=1)],
            parameters={"route": route},
        )
        for k, route in enumerate(np.linspace(0.5, 2.5, disciplines))
    )
