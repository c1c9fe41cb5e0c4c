"""Analyses with real processes: launched workers, workers started apart, and a legacy program."""

import os
import runpy
import signal
import struct
import threading
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq
from support import gated_sellar, programs
from support.loops import loop, runs, trimmed
from support.programs import compile_fortran, copy_example
from support.relay import recording

from coopt import Problem, ProblemError, Solver, analyse, load

LOOPS = Path(__file__).parents[2] / "support/loops.py"


def test_a_worker_apart_trims_with_hidden_equalities_and_recalls_its_part(shell):
    lift, alpha, elevator = trimmed()
    with Solver(bind=shell.address, expect=2, wait=60) as solver, recording(shell.port) as tapped:
        address, record = tapped
        own = ("--connect", address, "--offer", "elevator")
        worker = shell.coopt("worker", f"{LOOPS}:aircraft", *own)
        with pytest.raises(ProblemError, match="must --offer it"):
            solver.analyse(free=["alpha", "area"])
        level = solver.analyse(free=["alpha", "elevator"])
        again = solver.analyse(start=level)
        begun = solver.solve(start=level, max_iterations=0)
        solver.analyse()
        solver.close()
        assert "analysed" in worker.ends().err

    assert begun.local["aero"] == level.local["aero"]
    for result in (level, again):
        assert result.status == "analysed" and result.shared["lift"] == pytest.approx(lift)
        assert result.local["aero"] == {"elevator": pytest.approx(elevator)}
        assert ("aero", None) in [(v["discipline"], v["name"]) for v in result.violations]
    assert again.shared["alpha"] == level.shared["alpha"] == pytest.approx(alpha)
    traffic = b"".join(record)
    assert b"elevator" in traffic and b"moment" not in traffic and b"stall" not in traffic
    assert struct.pack("<d", 60.0) not in traffic and struct.pack(">d", 60.0) not in traffic


def test_a_launched_worker_that_is_killed_is_replaced_and_the_other_repeats_nothing(shell):
    def kill():
        held = shell.held("second")
        shell.release("second")
        os.kill(held, signal.SIGKILL)

    undisturbed = analyse(gated_sellar.problem(), workers=0)
    shell.hold("second", 3, "gil")
    killer = threading.Thread(target=kill)
    killer.start()
    result = analyse(gated_sellar.problem(), workers=2)
    killer.join()
    assert result.status == "analysed" and result.objective == undisturbed.objective
    assert runs(result)["first"] == runs(undisturbed)["first"]


def test_a_legacy_programs_printed_digits_limit_the_agreement_and_not_the_runs(tmp_path):
    folder = copy_example("legacy", tmp_path)
    compile_fortran(folder / "wingbox.f", folder / "wingbox")
    others = [runpy.run_path(folder / f"{n}.py")["problem"] for n in ("aerodynamics", "mission")]
    with Solver(Problem([load(folder / "structures.toml"), *others]), workers=0) as solver:
        today = solver.analyse()
        equal = {"stress[0]": {"lower": 3e8, "upper": 3e8}}
        sized = solver.analyse(changes=equal, free=["skin[0]"])

    mass, wing = today.shared["takeoff_mass"], today.shared["wing_mass"]
    breguet = np.exp(5e6 * 1.6e-4 / (230 * today.shared["lift_to_drag"]))
    assert today.status == "analysed" and mass == pytest.approx((52_000 + wing) * breguet, rel=1e-5)
    assert max(runs(today).values()) <= 5 and today.warnings == []
    assert sized.status == "analysed" and runs(sized)["structures"] <= 25
    assert sized.outputs["structures"]["stress"][0] == pytest.approx(3e8, rel=1e-4)


def program(folder, name, reads, writes, formula, deck):
    start = "start = 1.0" * (reads == "x")
    toml = f"""
        name = "{name}"
        [shared]
        {reads} = {{ {start} }}
        [program]
        command = ["awk", '{{printf "OUT = %.6e\\n", {formula}}}', "deck"]
        templates = {{ deck = "template" }}
        [outputs.{writes}]
        kind = "coupling"
        after = "OUT ="
    """
    return programs.load(folder / name, toml, {"template": "{{" + reads + deck + "}}\n"})


@pytest.mark.parametrize(("deck", "accuracy"), [("", 2e-6), (":.4g", 2e-3)])
def test_programs_that_diverge_agree_to_the_digits_of_their_decks(tmp_path, deck, accuracy):
    forth = program(tmp_path, "forth", "x", "y", "12.3 + 28 * sin($1 / 7)", deck)
    back = program(tmp_path, "back", "y", "x", "40 / sqrt($1) - 0.3 * $1", deck)
    result = analyse(Problem([forth, back]), workers=0)
    y = brentq(lambda y: 12.3 + 28 * np.sin((40 / y**0.5 - 0.3 * y) / 7) - y, 10, 40)
    assert result.status == "analysed" and result.warnings == []
    assert result.shared["y"] == pytest.approx(y, rel=accuracy)
    exact = loop(lambda x: 12.3 + 28 * np.sin(x / 7), lambda y: 40 / y**0.5 - 0.3 * y)
    assert runs(result)["forth"] <= runs(analyse(exact, workers=0))["forth"]
