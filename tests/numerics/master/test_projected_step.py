"""Projected long steps, and the reset of slacks."""

import numpy as np
import pytest

from coopt import Constraint, Discipline, Objective, Problem, Variable, solve
from coopt.numerics.master import projected_step
from coopt.numerics.master.line_search import LineSearch
from coopt.numerics.nlp import primal_dual
from coopt.numerics.nlp.model import Undefined
from coopt.numerics.worker.newton import NewtonBlock
from coopt.problems import get


def plant(**settings):
    result = solve(get("plant", scenarios=8, steps=100), workers=0, **settings)
    assert result.status == "optimal"
    return result


def test_projected_steps_save_iterations_and_change_no_answer(monkeypatch):
    projected = plant()
    monkeypatch.setattr(projected_step, "MAX_STRETCH", 1.0)
    plain = plant()
    assert projected.objective == pytest.approx(plain.objective, rel=1e-7)
    assert projected.iterations <= 0.9 * plain.iterations


@pytest.mark.parametrize("batch", [False, True])
def test_a_projected_step_stays_strictly_inside_the_bounds(monkeypatch, batch):
    attempt, shares = NewtonBlock.attempt, []

    def watched(block, length, shared, kept):
        attempt(block, length, shared, kept)
        if kept:
            local, region = block._trial[0][: block.kkt.variables], block.unknowns.region
            shares.append(
                ((local - region.lower) / (block.point[: len(local)] - region.lower)).min()
            )
            assert (local < region.upper).all()

    monkeypatch.setattr(NewtonBlock, "attempt", watched)
    plant(options={"batch": batch})
    assert min(shares) == pytest.approx(projected_step.KEPT, rel=1e-3)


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
    monkeypatch.setattr(primal_dual.PrimalDual, "_reset_slacks", lambda *_: None)
    assert max(infeasibilities()) > 0.1


def test_no_correction_uses_the_factors_of_a_projected_step_that_was_taken_back(monkeypatch):
    attempt, linearise, correct = NewtonBlock.attempt, NewtonBlock.linearise, NewtonBlock.correct
    state = {"projecting": False, "taken back": False, "failures": 0}

    def attempted(block, length, shared, kept):
        state["projecting"] = bool(kept)
        attempt(block, length, shared, kept)

    def linearised(block, move, link_multipliers):
        answer = linearise(block, move, link_multipliers)
        state["taken back"] = state["projecting"]
        if state["projecting"]:
            state["failures"] += 1
            raise Undefined("no derivatives here")
        return answer

    def corrected(block, length):
        assert not state["taken back"]
        return correct(block, length)

    def refusing_the_next(search, trial, length, acceptable=LineSearch._acceptable):
        first = state["taken back"] and length == search._start.longest
        return not first and acceptable(search, trial, length)

    expected = plant().objective
    monkeypatch.setattr(NewtonBlock, "attempt", attempted)
    monkeypatch.setattr(NewtonBlock, "linearise", linearised)
    monkeypatch.setattr(NewtonBlock, "correct", corrected)
    monkeypatch.setattr(LineSearch, "_acceptable", refusing_the_next)
    assert plant().objective == pytest.approx(expected, rel=1e-6)
    assert state["failures"] > 3
