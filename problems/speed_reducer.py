"""Golinski's speed reducer: the lightest gearbox, designed as its gears and its two shafts."""

from collections.abc import Callable
from functools import partial
from typing import Any

from coopt import Constraint, Discipline, Objective, Problem, Variable
from coopt.problems.chain_rule import Derivatives
from coopt.problems.settings import derivative_arguments

Named = dict[str, Any]

GEAR_LIMITS = ("bending", "contact", "pinion_size", "narrowness", "wideness")
SHAFT_LIMITS = ("deflection", "stress", "stoutness")


def speed_reducer(derivatives: str = "exact") -> Problem:
    """The minimum is 2994.471. Every limit is a ratio that may not exceed 1."""

    def centred(name: str, lower: float, upper: float) -> Variable:
        return Variable(name, start=(lower + upper) / 2, lower=lower, upper=upper)

    shared = [centred("width", 2.6, 3.6), centred("module", 0.7, 0.8), centred("teeth", 17, 28)]
    length = centred("length", 7.3, 8.3)

    def discipline(
        name: str, function: Callable[[Named], Named], limits: tuple[str, ...], *local: Variable
    ) -> Discipline:
        exact = Derivatives(function)
        return Discipline(
            name,
            function,
            shared=shared,
            local=local,
            outputs=[Objective("weight"), *(Constraint(limit, upper=1) for limit in limits)],
            **derivative_arguments("speed-reducer", derivatives, exact.jacobian, exact.hessian),
        )

    first = partial(shaft, torsion=16.9e6, strength=110, slenderness=1.5)
    second = partial(shaft, torsion=157.5e6, strength=85, slenderness=1.1)
    return Problem(
        [
            discipline("gears", gears, GEAR_LIMITS),
            discipline("shaft1", first, SHAFT_LIMITS, length, centred("diameter", 2.9, 3.9)),
            discipline("shaft2", second, SHAFT_LIMITS, length, centred("diameter", 5.0, 5.5)),
        ]
    )


def gears(v: Named) -> Named:
    width, module, teeth = v["width"], v["module"], v["teeth"]
    tooth = width * module**2
    return {
        "weight": 0.7854 * tooth * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934),
        "bending": 27 / (tooth * teeth),
        "contact": 397.5 / (tooth * teeth**2),
        "pinion_size": module * teeth / 40,
        "narrowness": 5 * module / width,
        "wideness": width / (12 * module),
    }


def shaft(v: Named, torsion: float, strength: float, slenderness: float) -> Named:
    length, diameter, pinion = v["length"], v["diameter"], v["module"] * v["teeth"]
    return {
        "weight": diameter**2 * (7.4777 * diameter + 0.7854 * length - 1.508 * v["width"]),
        "deflection": 1.93 * length**3 / (pinion * diameter**4),
        "stress": ((745 * length / pinion) ** 2 + torsion) ** 0.5 / (strength * diameter**3),
        "stoutness": (slenderness * diameter + 1.9) / length,
    }
