"""Whole runs in which disciplines use different units."""

import json
from contextlib import closing

import numpy as np
import pytest
from support import mixed_units
from support.commands import Shell
from support.mixed_units import FOOT, HEAT, OPTIMUM, POUND, POUND_FORCE, SPAN

from coopt import Discipline, Link, Objective, Problem, Variable, solve


def near(value):
    return pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("derivatives", ["finite-difference", "complex-step", "casadi"])
def test_the_design_and_its_prices_are_in_the_merged_units(derivatives):
    result = solve(mixed_units.problem(derivatives), workers=0)

    assert result.status == "optimal" and result.objective == near(OPTIMUM)
    assert result.shared == near({"span": SPAN, "heat": HEAT, "load": 2 * SPAN})
    by_load = 2 * (2 * SPAN - 20)
    prices = {"span": 2 * (SPAN - 12) + 2 * by_load, "heat": (HEAT - 300) / 50, "load": 0}
    assert result.bound_multipliers == near(prices)
    assert result.sensitivities["us"] == near({"span": 0, "heat": prices["heat"], "load": by_load})
    assert result.links["mass"] == near({"total": 0.006, "multiplier": -4000})
    assert result.local["us"]["b"] == near(3 / POUND)
    assert result.outputs["us"]["seen"] == near(30)


def test_a_function_first_sees_the_starts_and_the_swept_coupling_in_its_own_units():
    seen = []

    def recording(v):
        seen.append(v)
        return mixed_units.imperial(v)

    solve(mixed_units.problem(second=recording), workers=0, max_iterations=0)
    assert seen[0] == near({"b": 1, "span": 5 / FOOT, "heat": 26.33, "load": 10 / POUND_FORCE})


def test_no_function_is_called_outside_its_own_bounds_by_a_rounding():
    lengths = np.random.default_rng(0).uniform(1, 40, 10_000)
    upper = lengths[lengths * FOOT / FOOT > lengths][:3]

    def bounded(v):
        assert (v["x"] <= upper).all()
        return {"f": -v["x"].sum()}

    first = Discipline("a", lambda v: {}, shared=[Variable("x", 3, start=100, units="m")])
    feet = Variable("x", 3, upper=upper, units="ft")
    second = Discipline("b", bounded, shared=[feet], outputs=[Objective("f")])
    assert solve(Problem([first, second]), workers=0).shared["x"] == near(upper * FOOT)


def test_a_warm_start_begins_at_the_earlier_design_though_the_merged_units_have_changed():
    problem = mixed_units.problem("casadi")
    cold = solve(problem, workers=0)
    shared = [Variable("span", units="inch"), Variable("heat", units="degC")]
    newcomer = Discipline("a", lambda v: {}, shared=shared, hessian=lambda v, weights: {})
    grown = Problem([newcomer, *problem.disciplines], links=[Link("mass", upper=6000, units="g")])

    for again in (problem, grown):
        warm = solve(again, workers=0, start=cold)
        assert warm.history[0]["objective"] == pytest.approx(OPTIMUM, rel=2e-3)
        assert warm.iterations <= cold.iterations / 2
    assert warm.shared == near({"span": 360, "heat": 10, "load": 2 * SPAN})


def test_lanes_of_one_batch_convert_each_by_its_own_factor_and_keep_newtons_steps():
    def scenario(v):
        return {"f": (v["x"] * v["metres"] - v["y"]) ** 2 + (v["y"] - 2) ** 4, "sum": v["y"]}

    def solved(sizes):
        parts = [
            Discipline(
                f"s{k}",
                scenario,
                shared=[Variable("x", start=1 / size, units=units)],
                local=[Variable("y", start=k)],
                outputs=[Objective("f"), Link("sum", upper=4)],
                parameters={"metres": size},
                derivatives="casadi",
            )
            for k, (units, size) in enumerate(sizes)
        ]
        return solve(Problem(parts), workers=0)

    mixed = solved([("m", 1.0), ("ft", FOOT), ("mm", 1e-3), ("m", 1.0)])
    plain = solved([("m", 1.0)] * 4)
    assert mixed.shared["x"] == near(1)
    assert [row["objective"] for row in mixed.history] == pytest.approx(
        [row["objective"] for row in plain.history], rel=1e-9
    )


def test_workers_started_apart_get_their_factors_from_the_coordinator(tmp_path):
    with closing(Shell(tmp_path)) as shell:
        for name in ("metric", "us"):
            shell.worker(name, target=mixed_units.__file__)
        result = json.loads(shell.coordinator(expect=2).ends().out)
    assert result["objective"] == near(OPTIMUM)
    assert result["shared"] == near({"span": SPAN, "heat": HEAT, "load": 2 * SPAN})
