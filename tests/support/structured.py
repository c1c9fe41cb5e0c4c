"""Seeded random problems with couplings, links and every kind of row, for CasADi to trace."""

from functools import partial

import numpy as np

from coopt import Constraint, Coupling, Discipline, Link, Objective, Problem, Variable


def _outputs(data, factors, v):
    x, y, load = v["x"], v["y"], v["load"]
    miss = y - data["centre"] - data["pull"] @ x
    cost = sum(miss[k] ** 2 + 0.1 * y[k] ** 4 for k in range(3)) + (load - 0.5) ** 2
    outputs = {
        "cost": cost + 0.1 * (x[0] - data["centre"][0]) ** 2 + 0.1 * x[1] ** 2,
        "balance": y[0] + 0.5 * y[1] + 0.1 * np.sin(y[2]) - 0.3 * x[0],
        "size": y[0] ** 2 + y[1] ** 2 + y[2] ** 2 + 0.2 * x[1] ** 2,
        "mass": y[2] ** 2 + 0.2 * y[1],
        "flow": y[1] - 0.1 * load,
    }
    scaled = {name: value * factors[name] for name, value in outputs.items()}
    return {**scaled, "passed": 0.3 * np.tanh(load) + 0.2 * y[0] + 0.1 * x[1]}


def structured_problem(seed, *, decades=0, derivatives="casadi", names=None):
    """A ring of 2 to 4 disciplines. Rows and objective are rescaled by up to `decades`."""
    random = np.random.default_rng(seed)
    count = int(random.integers(2, 5))
    exponents = np.random.default_rng([seed, 1]).uniform(-decades, decades, 5)
    factors = dict(zip(("cost", "balance", "size", "mass", "flow"), 10**exponents, strict=True))
    x = Variable("x", 2, start=random.uniform(-1, 1, 2), lower=[-2, -0.2], upper=2)
    loads = [Variable(f"load{k}", start=0.5) for k in range(count)]
    disciplines = []
    for k in range(count):
        data = {"centre": random.normal(size=3), "pull": random.normal(size=(3, 2)) / 2}
        disciplines.append(
            Discipline(
                (names or "abcd")[k],
                partial(_outputs, data, factors),
                shared=[x, loads[k - 1]],
                local=[Variable("y", 3, start=random.uniform(-1, 1, 3), lower=-1.2, upper=1.5)],
                outputs=[
                    Objective("cost"),
                    Constraint("balance", equals=0),
                    Constraint("size", upper=random.uniform(0.6, 2) * factors["size"]),
                    Link("mass", weight=random.uniform(0.5, 2)),
                    Link("flow"),
                    Coupling(loads[k]),
                ],
                rename={"load": loads[k - 1].name, "passed": loads[k].name},
                derivatives=derivatives,
            )
        )
    mass, flow = 0.3 * count * factors["mass"], 0.1 * factors["flow"]
    return Problem(disciplines, links=[Link("mass", upper=mass), Link("flow", equals=flow)])
