"""Sensitivities with a legacy program, and with a worker that was started apart."""

import os
import signal
from contextlib import closing

import pytest
from support import programs
from support.commands import Shell
from support.tank import optimum, tank

from coopt import Discipline, Objective, Problem, ProblemError, Solver, Variable
from coopt.coordinator.network.network_team import NetworkTeam

# Minimise (x - load)² + 3·x² + x·depth², printed to 6 digits, from a deck of few decimals.
PROGRAM = """#!/bin/sh
awk '{ printf "COST = %.5e\\n", ($1 - $2)^2 + 3 * $1^2 + $1 * $3^2 }' deck
"""
TOML = """
name = "code"
parameters = { load = 10.04 }
[local]
x = { start = 1.0, lower = 0.0, upper = 9.0 }
depth = { start = 1.0, lower = 0.5, upper = 4.0 }
[program]
command = ["{{here}}/code.sh"]
templates = { deck = "deck.template" }
[outputs.cost]
kind = "objective"
after = "COST ="
"""


def test_a_programs_steps_suit_its_printed_digits_and_its_rounded_deck(tmp_path):
    files = {"code.sh": PROGRAM, "deck.template": "{{x:10.5f}} {{load:6.1f}} {{depth:6.2f}}\n"}
    with Solver(Problem([programs.load(tmp_path, TOML, files)]), workers=0) as solver:
        result = solver.solve(changes={"depth": 2})
        slopes = solver.sensitivity("load", "depth")
        x = (2 * 10 - 2**2) / 8
        assert result.multipliers["code"]["depth"] == pytest.approx(2 * x * 2, rel=2e-3)
        assert slopes["depth"]["objective"] == pytest.approx(2 * x * 2, rel=2e-3)
        assert slopes["load"]["objective"] == pytest.approx(2 * (10 - x), rel=2e-3)
        assert slopes["load"]["local"]["code"]["x"] == pytest.approx(1 / 4, rel=3e-2)
        assert slopes["depth"]["local"]["code"]["x"] == pytest.approx(-1 / 2, rel=3e-2)
        assert solver.solve(start=result).success


VESSEL = """
from support.tank import tank
vessel = tank(derivatives="{}").disciplines[0]
"""


@pytest.mark.parametrize(
    ("derivatives", "offered"), [("casadi", ["steel"]), ("finite-difference", ["steel", "height"])]
)
def test_a_worker_started_apart_answers_only_for_what_it_offers(
    derivatives, offered, tmp_path, monkeypatch
):
    monkeypatch.setenv("PYTHONPATH", str(programs.EXAMPLES.parent / "tests"))
    (tmp_path / "vessel.py").write_text(VESSEL.format(derivatives))
    heard, ask = [], NetworkTeam.ask

    def recorded(team, requests, reply):
        heard.extend(replies := ask(team, requests, reply))
        return replies

    monkeypatch.setattr(NetworkTeam, "ask", recorded)
    ours = Problem(tank(derivatives=derivatives).disciplines[1:])
    with closing(Shell(tmp_path)) as shell:
        offers = [word for name in offered for word in ("--offer", name)]
        worker = shell.worker("vessel", *offers, target="vessel.py:vessel")
        with Solver(ours, bind=shell.address, expect=["vessel"], wait=120) as solver:
            radius = solver.solve().shared["radius"]
            with pytest.raises(ProblemError, match=r'no name "volume".*--offer'):
                solver.sensitivity("volume")
            slopes = dict(solver.sensitivity("steel")["steel"])
            assert solver.reduced_hessian()[0] == ["radius"]
        worker.ends()
    assert slopes["objective"] == pytest.approx((optimum(400.1) - optimum(399.9)) / 0.2, rel=1e-4)
    assert slopes["shared"] == {"radius": pytest.approx(radius / 2400, rel=1e-4)}
    assert list(slopes["local"]["vessel"]) == offered[1:]
    assert [name for name in ("steel", "height", "volume") if name in repr(heard)] == offered


BOWL = {"local": [Variable("x")], "outputs": [Objective("f")], "parameters": {"p": 3.0}}


def bowl(v):
    return {"f": (v["x"] - v["p"]) ** 2 + v["x"] ** 2, "process": os.getpid()}


def test_a_launched_worker_that_died_since_the_solve_is_brought_back_to_the_optimum():
    with Solver(Problem([Discipline("d", bowl, **BOWL)]), workers=1) as solver:
        os.kill(int(solver.solve().outputs["d"]["process"]), signal.SIGKILL)
        assert solver.sensitivity("p")["p"]["objective"] == pytest.approx(3, rel=1e-4)
