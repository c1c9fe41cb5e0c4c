"""A dear ramp and a cheap spring, whose optimum is known in closed form.

With a = (1, 2, 3), the ramp costs Σ exp(s) - a·s, and hands on its load Σ s. The spring costs
(stretch - load)², and stretches to 1 at most.
"""

import numpy as np
from scipy.optimize import brentq

from coopt import Constraint, Coupling, Discipline, Objective, Problem, Variable

PULL = np.array([1.0, 2.0, 3.0])


def ramp(v):
    return {"f": np.sum(np.exp(v["s"]) - v["pull"] * v["s"]), "load": np.sum(v["s"])}


def rough_ramp(v):
    return {"f": np.sum(0.9 * np.exp(1.02 * v["s"]) - v["pull"] * v["s"]), "load": np.sum(v["s"])}


def spring(v):
    return {"f": (v["stretch"] - v["load"]) ** 2, "travel": v["stretch"]}


def problem(function=ramp, **declared):
    load = Variable("load", start=0)
    dear = Discipline(
        "ramp",
        function,
        local=[Variable("s", 3, start=[2.0, -1.0, 0.5], lower=-4, upper=4)],
        outputs=[Objective("f"), Coupling(load)],
        parameters={"pull": PULL},
        **declared,
    )
    local, outputs = [Variable("stretch", start=0.25)], [Constraint("travel", upper=1)]
    cheap = Discipline(
        "spring", spring, shared=[load], local=local, outputs=[Objective("f"), *outputs]
    )
    return Problem([dear, cheap])


def optimum(pull=PULL):
    """The least cost, and the price of the spring's travel."""
    price = brentq(lambda price: np.log(pull - price).sum() - 1 - price / 2, 0, 0.999 * pull.min())
    s = np.log(pull - price)
    return np.sum(np.exp(s) - pull * s) + price**2 / 4, price


def approximated():
    return problem(approximation=rough_ramp)
