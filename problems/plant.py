"""A plant's design: a reactor, a chiller and a tank, sized for many days of optimal operation.

An exothermic first-order reaction runs in a stirred reactor, in the dimensionless form of Uppal,
Ray and Poore. Its product goes to a tank, from which a varying demand draws. Each day chooses the
feed and the cooling over time, against that day's price of electricity.
"""

from functools import partial
from typing import Any

import numpy as np

from coopt import Constraint, Discipline, Link, Objective, Problem, Variable
from coopt.problems.settings import check_count, check_number

Named = dict[str, Any]

DAY = 24.0  # in residence times of a reactor of volume 1 at a feed of 1
RATE = 0.8  # the Damköhler number of that reactor
HEAT = 3.0  # the rise in temperature if all feed reacted, uncooled
ACTIVATION = 20.0  # the activation energy
HOTTEST = 1.5  # above this the product spoils
STATES = {"concentration": 0.3, "temperature": 1.0, "stock": 1.0}  # as each day begins

CAPITAL = {"volume": 0.25, "chiller": 0.1, "tank": 0.02}  # the cost of a size of 1, per unit time
ECONOMY_OF_SCALE = 0.7  # cost grows with this power of size
FEED_PRICE = 1.0
WEAR = 0.05  # the cost of moving a valve: times the square of its speed


def plant(
    scenarios: int = 64, steps: int = 300, energy_budget: float | None = None, seed: int = 0
) -> Problem:
    """`scenarios` days of 5 × `steps` variables. `energy_budget` limits their mean energy."""
    check_count("plant", "scenarios", scenarios, 1)
    check_count("plant", "steps", steps, 2)
    check_count("plant", "seed", seed, 0)
    if energy_budget is not None:
        check_number("plant", "energy_budget", energy_budget, 0)
    return Problem(
        Discipline.deferred(
            f"day.{index}", partial(_day, index, scenarios, steps, energy_budget, seed)
        )
        for index in range(scenarios)
    )


def _day(index: int, days: int, steps: int, energy_budget: float | None, seed: int) -> Discipline:
    random = np.random.default_rng([seed, index])
    phase = 2 * np.pi * np.arange(1, steps + 1) / steps

    def daily(mean: tuple[float, float], swing: float, peak: float) -> Any:
        """A level, and a swing about it that peaks near the fraction `peak` of the day."""
        delay = 2 * np.pi * (peak + random.uniform(-0.1, 0.1))
        return random.uniform(*mean) * (1 + swing * np.cos(phase - delay))

    least_stock = np.zeros(steps)
    least_stock[-1] = STATES["stock"]
    budget = [] if energy_budget is None else [Link("energy", weight=1 / days, upper=energy_budget)]
    return Discipline(
        f"day.{index}",
        operate,
        shared=[Variable(name, start=2, lower=0.1, upper=20) for name in CAPITAL],
        local=[
            Variable("concentration", steps, start=STATES["concentration"], lower=0),
            Variable("temperature", steps, start=STATES["temperature"], lower=-1, upper=HOTTEST),
            Variable("stock", steps, start=STATES["stock"], lower=least_stock),
            Variable("feed", steps, start=1, lower=0.1, upper=4),
            Variable("cooling", steps, start=1, lower=0),
        ],
        outputs=[
            Objective("cost", weight=1 / days),
            *(Constraint(f"{state}_balance", steps, equals=0) for state in STATES),
            Constraint("spare_cooling", steps, lower=0),
            Constraint("spare_room", steps, lower=0),
            *budget,
        ],
        parameters={
            "demand": daily((0.6, 1.0), 0.5, peak=0.5),
            "price": daily((0.1, 0.3), 0.6, peak=0.7),
            "feed_temperature": daily((0.0, 0.4), 0.5, peak=0.6),
            "feed_concentration": random.uniform(0.9, 1.1),
        },
        derivatives="casadi",
    )


def operate(v: Named) -> Named:
    """One day, by the implicit Euler method."""
    import casadi

    feed, cooling, temperature = v["feed"], v["cooling"], v["temperature"]
    step = DAY / feed.shape[0]
    change = {name: casadi.diff(casadi.vertcat(first, v[name])) for name, first in STATES.items()}
    arrhenius = casadi.exp(temperature / (1 + temperature / ACTIVATION))
    made = RATE * v["volume"] * v["concentration"] * arrhenius
    reactant = feed * (v["feed_concentration"] - v["concentration"]) - made
    heat = feed * (v["feed_temperature"] - temperature) + HEAT * made - cooling
    # The chiller is less efficient near its capacity.
    energy = step / 2 * cooling * (1 + cooling / v["chiller"])
    capital = sum(price * v[name] ** ECONOMY_OF_SCALE for name, price in CAPITAL.items())
    moves = casadi.sumsqr(casadi.diff(feed)) + casadi.sumsqr(casadi.diff(cooling))
    bought = FEED_PRICE * step * casadi.sum1(feed) + casadi.dot(v["price"], energy)
    return {
        "cost": DAY * capital + bought + WEAR / step * moves,
        "energy": casadi.sum1(energy),
        "concentration_balance": v["volume"] * change["concentration"] - step * reactant,
        "temperature_balance": v["volume"] * change["temperature"] - step * heat,
        "stock_balance": change["stock"] - step * (made - v["demand"]),
        "spare_cooling": v["chiller"] - cooling,
        "spare_room": v["tank"] - v["stock"],
    }
