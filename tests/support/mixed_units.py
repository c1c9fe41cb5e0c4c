"""One problem in mixed units, whose optimum has a closed form.

In metres, kelvins and kilograms: minimise (span - 12)² + (heat - 300)²/100 + (load - 20)² +
(a - 5)² + (b - 5)², with load = 2·span, span <= 30 ft, heat <= 50 °F, and a + b <= 6 kg.
"""

from coopt import Coupling, Discipline, Link, Objective, Problem, Variable

FOOT, POUND, POUND_FORCE = 0.3048, 0.45359237, 4.4482216152605
SPAN, HEAT = 30 * FOOT, 283.15
OPTIMUM = (SPAN - 12) ** 2 + (HEAT - 300) ** 2 / 100 + (2 * SPAN - 20) ** 2 + 8


def metric(v):
    return {"f": (v["span"] - 12) ** 2 + (v["a"] - 5) ** 2, "load": 2 * v["span"], "mass": v["a"]}


def imperial(v):
    kelvins = (v["heat"] + 459.67) / 1.8
    misses = (kelvins - 300) / 10, v["load"] * POUND_FORCE - 20, v["b"] * POUND - 5
    return {"f": sum(miss**2 for miss in misses), "mass": v["b"], "seen": v["span"]}


def problem(derivatives="finite-difference", second=imperial):
    first = Discipline(
        "metric",
        metric,
        shared=[Variable("span", start=5, units="m"), Variable("heat", start=270, units="K")],
        local=[Variable("a", start=1)],
        outputs=[Objective("f"), Coupling(Variable("load", units="N")), Link("mass", units="kg")],
        derivatives=derivatives,
    )
    other = Discipline(
        "us",
        second,
        shared=[
            Variable("span", upper=30, units="ft"),
            Variable("heat", upper=50, units="degF"),
            Variable("load", units="lbf"),
        ],
        local=[Variable("b", start=1)],
        outputs=[Objective("f"), Link("mass", units="lbm")],
        derivatives=derivatives,
    )
    return Problem([other, first], links=[Link("mass", upper=0.006, units="t")])
