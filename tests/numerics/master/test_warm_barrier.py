"""The first barrier of a warm start."""

import numpy as np

from coopt import Constraint, Discipline, Objective, Problem, Variable, solve
from coopt.numerics import tuning

HOURS = 48


def day(v):
    """A store that is charged in cheap hours, and pays for its size."""
    following = np.roll(np.arange(HOURS), -1).tolist()
    bought = v["charge"] + 1
    return {
        "cost": np.sum(v["price"] * bought + 0.01 * bought**2) + 0.2 * v["size"],
        "balance": v["level"][following] - v["level"] - v["charge"] + 0.03 * v["charge"] ** 2,
        "full": v["level"] - v["size"],
    }


def scenario(seed):
    noise = np.random.default_rng(seed).uniform(0, 0.05, HOURS)
    return Discipline(
        f"day.{seed}",
        day,
        shared=[Variable("size", start=5, lower=0.5, upper=30)],
        local=[
            Variable("level", HOURS, start=2, lower=0),
            Variable("charge", HOURS, start=0, lower=-1, upper=4),
        ],
        outputs=[
            Objective("cost"),
            Constraint("balance", HOURS, equals=0),
            Constraint("full", HOURS, upper=0),
        ],
        parameters={"price": 0.25 + 0.15 * np.sin(np.arange(HOURS) * 2 * np.pi / HOURS) + noise},
        derivatives="casadi",
    )


def test_a_warm_start_that_a_change_leaves_far_outside_its_limits_does_not_crawl():
    problem = Problem(map(scenario, range(8)))
    first = solve(problem, workers=0)
    asked = {"workers": 0, "changes": {"size": first.shared["size"] / 3}}

    cold, warm = solve(problem, **asked), solve(problem, start=first, **asked)
    with tuning.without("far_warm_start"):
        crawled = solve(problem, start=first, **asked)

    assert warm.status == cold.status == "optimal"
    assert np.isclose(warm.objective, cold.objective, rtol=1e-7)
    assert warm.iterations < 2 * cold.iterations < crawled.iterations
