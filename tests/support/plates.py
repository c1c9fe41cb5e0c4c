"""Two plates that warm each other along their length, and SLSQP's answer to that problem."""

import functools

import numpy as np
from scipy.optimize import minimize

from coopt import Constraint, Coupling, Discipline, Link, Objective, Problem, Variable

WIDTH, PEAK, BUDGET = 40, 1.5, 9.0


def warmed(other):
    return 0.6 * np.tanh(np.cumsum(other[::-1]) / len(other)) + 0.2 * other


def upper(v):
    place = np.linspace(0, 1, len(v["below"]))
    above = warmed(v["below"]) + v["power"] * (1 - place / 2) + v["tilt"] / 7.25 * place
    miss = np.mean((above - 2) ** 2) + 0.2 * (v["tilt"] / 7.25) ** 2
    return {"above": above, "miss": miss, "spent": v["power"]}


def lower(v):
    below = warmed(v["above"]) + v["bias"]
    cost = (v["bias"] - v["wanted"]) ** 2 + 0.1 * v["power"] ** 2
    return {"below": below, "cost": cost, "peak": 100 * below[-1], "spent": v["bias"]}


def pulled(other, weights):
    """The product of `warmed`."""
    slopes = 0.6 / np.cosh(np.cumsum(other[::-1]) / len(other)) ** 2 / len(other)
    return np.cumsum((weights * slopes)[::-1]) + 0.2 * weights


def upper_vjp(v, w):
    place = np.linspace(0, 1, len(v["below"]))
    above = w["above"] + w["miss"] * 2 * (upper(v)["above"] - 2) / len(place)
    return {
        "below": pulled(v["below"], above),
        "power": above @ (1 - place / 2) + w["spent"],
        "tilt": above @ place / 7.25 + w["miss"] * 0.4 * v["tilt"] / 7.25**2,
    }


def lower_vjp(v, w):
    below = w["below"]
    below[-1] += 100 * w["peak"]
    return {
        "above": pulled(v["above"], below),
        "power": w["cost"] * 0.2 * v["power"],
        "bias": below.sum() + w["cost"] * 2 * (v["bias"] - v["wanted"]) + w["spent"],
    }


def adjoint_problem(width=WIDTH, **settings):
    return problem(width, products=(upper_vjp, lower_vjp), **settings)


def problem(
    width=WIDTH, wrap=lambda function: function, most=None, products=(None, None), **settings
):
    """`most` bounds the upper plate's temperatures."""
    power = Variable("power", start=1, lower=0, upper=3)
    above, below = Variable("above", width, upper=most), Variable("below", width, start=0)
    return Problem(
        [
            Discipline(
                "upper",
                wrap(upper),
                shared=[power, below],
                local=[Variable("tilt", start=3.625, lower=-14.5, upper=14.5)],
                outputs=[Coupling(above), Objective("miss"), Link("spent", upper=BUDGET)],
                vjp=products[0],
                **settings,
            ),
            Discipline(
                "lower",
                wrap(lower),
                shared=[power, above],
                local=[Variable("bias", start=0.2, lower=-1, upper=2)],
                parameters={"wanted": 1.0},
                outputs=[
                    Coupling(below),
                    Objective("cost"),
                    Constraint("peak", upper=100 * PEAK),
                    Link("spent"),
                ],
                vjp=products[1],
                **settings,
            ),
        ]
    )


def analysed(power, tilt, bias, width=WIDTH, wanted=1.0):
    v = {"power": power, "tilt": tilt, "bias": bias, "wanted": wanted, "below": np.zeros(width)}
    for _ in range(60):
        v |= upper(v)
        v |= lower(v)
    return v


@functools.cache
def optimum(width=WIDTH, peak=PEAK, budget=BUDGET, most=9.0, power=None, bias=None, wanted=1.0):
    at = functools.cache(lambda *x: analysed(x[0], 7.25 * x[1], x[2], width, wanted))

    def slacks(x):
        v = at(*x)
        return [peak - v["peak"] / 100, budget - x[0] - x[2], *(most - v["above"])]

    found = minimize(
        lambda x: at(*x)["miss"] + at(*x)["cost"],
        [1, 0.5, 0.2],
        method="SLSQP",
        bounds=[(power or 0, power or 3), (-2, 2), (bias or -1, bias or 2)],
        constraints={"type": "ineq", "fun": slacks},
        options={"ftol": 1e-13},
    )
    return found.fun


def slope(name, value, **others):
    """Of the optimum, by one of its arguments."""
    above, below = (optimum(**{name: value + step}, **others) for step in (1e-4, -1e-4))
    return (above - below) / 2e-4
