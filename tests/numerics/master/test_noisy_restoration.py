"""A problem that cannot be met, from codes that print six digits."""

import math

import pytest

from coopt import Constraint, Coupling, Discipline, Objective, Problem, Variable, solve


def pump(v):
    drop = 8e4 * v["flow"] ** 2 / (math.pi**2 * v["bore"] ** 5) * (v["heat"] / 300) ** -0.5
    return {"drop": drop, "cost": drop * v["flow"] / 0.35}


def cooler(v):
    heat = 290 + (2e6 + v["drop"] * v["flow"]) / (4.18e6 * v["flow"]) + 2e6 / (900 * v["area"])
    return {"heat": heat, "peak": heat, "cost": 300 * v["area"]}


def pipe(v):
    stress = (v["drop"] + 2e6) * v["bore"] / (2 * v["wall"])
    return {"stress": stress, "cost": 3.7e7 * v["bore"] * v["wall"]}


def printed(function, shared, local, outputs):
    def rounded(v):
        return {name: float(f"{value:.6g}") for name, value in function(v).items()}

    outputs = [Objective("cost"), *outputs]
    return Discipline(function.__name__, rounded, shared=shared, local=local, outputs=outputs)


def test_restoration_ends_once_noise_hides_its_gains():
    bore = Variable("bore", start=0.2, lower=0.02, upper=0.5)
    flow = Variable("flow", start=0.05, lower=1e-3, upper=0.2)
    area = Variable("area", start=200, lower=10, upper=1000)
    wall = Variable("wall", start=5e-3, lower=1e-4, upper=0.02)
    drop, heat = Variable("drop"), Variable("heat", start=300, lower=270, upper=900)
    loop = [
        printed(pump, [bore, flow, heat], [], [Coupling(drop)]),
        printed(cooler, [flow, drop], [area], [Coupling(heat), Constraint("peak", upper=293)]),
        printed(pipe, [bore, drop], [wall], [Constraint("stress", upper=1.2e8)]),
    ]
    result = solve(Problem(loop), workers=0)
    assert result.status == "infeasible"
    coolest = cooler({"drop": 0, "flow": 0.2, "area": 1000})["peak"]
    assert result.outputs["cooler"]["peak"] == pytest.approx(coolest, abs=0.01)
    assert result.iterations < 150
