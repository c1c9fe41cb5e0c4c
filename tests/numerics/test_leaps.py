"""Steps that leap past bounds, and slacks that follow their rows."""

import numpy as np
import pytest

from coopt import Constraint, Discipline, Objective, Problem, Variable, solve
from coopt.numerics import leaping_steps, unknowns
from coopt.numerics.block import Block
from coopt.problems import get


def plant(**settings):
    result = solve(get("plant", scenarios=8, steps=100), workers=0, **settings)
    assert result.status == "optimal"
    return result


def test_leaps_save_iterations_and_change_no_answer(monkeypatch):
    leaping = plant()
    monkeypatch.setattr(leaping_steps, "MOST_STRETCH", 1.0)
    walking = plant()
    assert leaping.objective == pytest.approx(walking.objective, rel=1e-7)
    assert leaping.iterations <= 0.9 * walking.iterations


@pytest.mark.parametrize("batch", [False, True])
def test_a_leap_stays_strictly_inside_the_bounds(monkeypatch, batch):
    attempt, shares = Block.attempt, []

    def watched(block, length, shared, kept):
        attempt(block, length, shared, kept)
        if kept:
            local, region = block._trial[0][: block.kkt.variables], block.unknowns.region
            shares.append(
                ((local - region.lower) / (block.point[: len(local)] - region.lower)).min()
            )
            assert (local < region.upper).all()

    monkeypatch.setattr(Block, "attempt", watched)
    plant(options={"batch": batch})
    assert min(shares) == pytest.approx(leaping_steps.KEPT, rel=1e-3)


def test_a_curved_constraint_far_from_its_limit_adds_no_infeasibility(monkeypatch):
    def function(v):
        return {"cost": (v["x"][0] - 3) ** 2 + (v["x"][1] + 4) ** 2, "radius": v["x"].T @ v["x"]}

    def infeasibilities():
        bowl = Discipline(
            "bowl",
            function,
            local=[Variable("x", 2, start=1)],
            outputs=[Objective("cost"), Constraint("radius", upper=1e4)],
            derivatives="casadi",
        )
        result = solve(Problem([bowl]), workers=0)
        np.testing.assert_allclose(result.local["bowl"]["x"], [3, -4], atol=1e-6)
        return [row["infeasibility"] for row in result.history]

    assert max(infeasibilities()) == 0
    monkeypatch.setattr(unknowns.Unknowns, "_follow_rows", lambda *_: None)
    assert max(infeasibilities()) > 0.1
