"""Prices, and the words for them, against solving again at a moved limit."""

import re
from pathlib import Path

import numpy as np
import pytest

from coopt import Constraint, Discipline, Link, Objective, Problem, Result, Variable, solve

SAMPLE = Path(__file__).parents[2] / "samples/result-1.json"
# By what the summary calls them. All bind, and the problem's other limits do not.
LIMITS = {
    "high": 1.0,
    "low": -1.0,
    "y[1] of a": 0.5,
    "y[2] of a": -0.5,
    "ceiling[1] of a": 2.0,
    "floor of a": -2.0,
    "tie of b": 0.7,
    "the link most": 1.5,
    "the link least": -1.5,
}


def problem(limits, *, unit, sense, derivatives):
    """Variables and outputs are in multiples of `unit`, and `sense` -1 maximises."""
    at = {name: limit * unit for name, limit in limits.items()}

    def miss(*pairs):
        return sum((value / unit - target) ** 2 for value, target in pairs)

    def a(v):
        y, high, low = v["y"], v["high"], v["low"]
        cost = miss((high, 3), (low, -2), *zip(y, (0, 2, -3, 4, -5, 3, -2), strict=False))
        return {
            "gain": sense * 40 * (cost + 0.1 * (y[0] * high / unit**2) ** 2 + miss((v["q"], 0))),
            "ceiling": np.array([y[0], y[3] + 0.1 * high]),
            "floor": y[4] - 0.05 * y[1] ** 2 / unit,
            "most": y[5],
            "least": y[6],
            "other": v["q"],
        }

    def b(v):
        w = v["w"]
        slopes = {"most": w[0], "least": w[1], "tie": w[2] + 0.2 * v["low"]}
        return slopes | {"gain": sense * miss((w[0], 1), (w[1], -3), (w[2], 2), (v["high"], 0))}

    shared = [
        Variable("high", start=0.3 * unit, lower=-9 * unit, upper=at["high"], units="m"),
        Variable("low", start=0.2 * unit, lower=at["low"]),
    ]
    lower, upper = np.full(7, -20.0 * unit), np.full(7, 20.0 * unit)
    upper[1], lower[2] = at["y[1] of a"], at["y[2] of a"]
    common = [
        Objective("gain", weight=sense),
        Link("most", upper=at["the link most"]),
        Link("least", lower=at["the link least"]),
    ]
    local = [
        Variable("y", 7, start=0.1 * unit, lower=lower, upper=upper),
        Variable("q", start=unit, scale=30 * unit),
    ]
    own = [
        Constraint("ceiling", 2, upper=[9 * unit, at["ceiling[1] of a"]]),
        Constraint("floor", lower=at["floor of a"], upper=5 * unit, scale=10 * unit),
        Constraint("other", lower=-unit),
    ]
    theirs = [Constraint("tie", equals=at["tie of b"])]
    w = [Variable("w", 3, start=0.1 * unit)]
    options = {"shared": shared, "derivatives": derivatives}
    return Problem(
        [
            Discipline("a", a, local=local, outputs=common + own, **options),
            Discipline("b", b, local=w, outputs=common + theirs, **options),
        ]
    )


def multipliers(result):
    a, b = result.multipliers["a"], result.multipliers["b"]
    prices = [
        *result.bound_multipliers.values(),
        *a["y"][1:3],
        a["ceiling"][1],
        a["floor"],
        b["tie"],
    ]
    prices += [result.links[name]["multiplier"] for name in ("most", "least")]
    return dict(zip(LIMITS, prices, strict=True))


def said(result):
    """The change of the objective per unit that each limit is raised, by the summary's words."""
    pattern = r"  (.+) is .+:\s+(raising|lowering) .+ lowers the objective by (\S+) per"
    return {
        subject: float(gain) * (-1 if way == "raising" else 1)
        for subject, way, gain in re.findall(pattern, result.summary())
    }


@pytest.mark.parametrize(("unit", "sense"), [(1, 1), (1e4, -1), (1e-3, -1)])
def test_prices_agree_with_solving_again_at_a_moved_limit(unit, sense):
    def optimum(limits, derivatives="casadi"):
        result = solve(problem(limits, unit=unit, sense=sense, derivatives=derivatives), workers=0)
        assert result.success, result.message
        return result

    slopes, move = {}, 0.02
    for name, limit in LIMITS.items():
        up, down = (optimum(LIMITS | {name: limit + by}).objective for by in (move, -move))
        slopes[name] = (up - down) / (2 * move * unit)

    for result in (optimum(LIMITS), optimum(LIMITS, "finite-difference")):
        assert multipliers(result) == pytest.approx(slopes, rel=1e-3)
        assert said(result) == pytest.approx(slopes, rel=1e-3)


def box(limit):
    """The area is (limit / 2)², whose slope is limit / 2."""
    return Problem(
        [
            Discipline(
                "yard",
                lambda v: {"area": v["sides"][0] * v["sides"][1], "fence": v["sides"].sum()},
                local=[Variable("sides", 2, start=[1, 2], lower=0, units="m")],
                outputs=[
                    Objective("area", weight=-3, units="m**2"),
                    Constraint("fence", upper=limit, units="m"),
                ],
            )
        ]
    )


def test_a_lone_maximised_objective_is_spoken_of_by_its_own_name_sense_and_units():
    result = solve(box(10), workers=0)

    assert result.multipliers["yard"]["fence"] == pytest.approx(-3 * 5, rel=1e-4)
    summary = result.summary()
    assert re.search(r"which is area = (25|24.9999)\S* m\*\*2", summary)
    assert re.search(r"sides of yard = \[\S+, \S+\] m\n", summary)
    assert (
        "fence of yard is at its upper limit, 10 m:\n"
        "    raising the limit raises area by 5 m**2 per m\n" in summary
    )


def test_no_price_is_quoted_short_of_an_optimum():
    assert "raising" not in solve(box(10), workers=0, max_iterations=1).summary()


def test_a_result_says_the_same_after_its_json(tmp_path):
    result = solve(problem(LIMITS, unit=1, sense=1, derivatives="casadi"), workers=0)
    (tmp_path / "r.json").write_text(result.to_json())

    loaded = Result.load(tmp_path / "r.json")

    assert (loaded.problem, loaded.history) == (result.problem, result.history)
    assert loaded.summary() == result.summary() and len(repr(loaded)) < 80


def test_the_sample_of_version_1_is_read_and_put_in_words():
    result = Result.load(SAMPLE)

    assert result.objective == pytest.approx(3.183394) and result.shared["z"].shape == (2,)
    assert said(result).keys() == {"margin of first", "z[1]", "x of first"}
