"""The wing of examples/legacy, run as its guide says: each department in a process of its own."""

import json
import runpy
import shutil
import socket
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import minimize
from support.programs import compile_fortran, copy_example, write

DEPARTMENTS = {
    "structures": "structures.toml",
    "aerodynamics": "aerodynamics.py",
    "mission": "mission.py",
}


def structures(span, area, ratio, mass, skin):
    """The Fortran program's model, written again and with all its digits."""
    outboard = np.array([3, 2, 1]) / 3
    chord = 2 * area / (1.3 * span) * (0.3 + 0.7 * outboard)
    moment = 3.75 * 9.80665 * mass * span / 2.6 * outboard**2 * (0.15 + 0.7 * outboard / 6)
    covers = 2 * 2810 * span / 3 * 0.45 * chord @ skin
    return 1.3 * covers + 25 * area, moment / (0.405 * ratio * chord**2 * skin)


def undecomposed(aerodynamics):
    """SLSQP on the design alone, with the cycle of masses converged inside each evaluation."""
    scale = np.array([30, 130, 0.12, 1e4, 0.01, 0.01, 0.01])
    lower = np.array([20, 80, 0.08, 9000, 0.002, 0.002, 0.002])
    upper = np.array([36, 200, 0.18, 12500, 0.05, 0.05, 0.05])

    def analyse(scaled):
        span, area, ratio, altitude, *skin = scaled * scale
        design = {"span": span, "area": area, "thickness_ratio": ratio, "altitude": altitude}
        mass = 75000
        for _ in range(40):
            wing, stress = structures(span, area, ratio, mass, np.array(skin))
            flight = aerodynamics({**design, "takeoff_mass": mass})
            mass = (52000 + wing) * np.exp(5e6 * 1.6e-4 / (230 * flight["lift_to_drag"]))
        return mass - 52000 - wing, 1 - np.append(stress / 3.2e8, flight["stall_speed"] / 62)

    found = minimize(
        lambda scaled: analyse(scaled)[0] / 1e4,
        np.ones(7),
        method="SLSQP",
        bounds=np.column_stack([lower, upper]) / scale[:, None],
        constraints={"type": "ineq", "fun": lambda scaled: analyse(scaled)[1]},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert found.success
    return found.fun * 1e4, found.x * scale


def run_apart(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    commands = [
        f"coordinator --bind {address} --expect 3 --run-dir study --json result.json --quiet",
        *(f"worker {t} --connect {address} --run-dir {n}-run" for n, t in DEPARTMENTS.items()),
    ]
    processes = [
        subprocess.Popen([sys.executable, "-m", "coopt", *command.split()], cwd=folder)
        for command in commands
    ]
    try:
        assert [process.wait(200) for process in processes] == [0, 0, 0, 0]
    finally:
        for process in processes:
            process.kill()
    return json.loads((folder / "result.json").read_text())


def test_the_wing_matches_an_undecomposed_solve_and_its_journal_spares_every_run(tmp_path):
    folder = copy_example("legacy", tmp_path)
    compile_fortran(folder / "wingbox.f", folder / "real")
    write(folder / "wingbox", f'#!/bin/sh\necho >> "{folder}/starts"\nexec "{folder}/real" "$@"')

    first = run_apart(folder)
    fuel, design = undecomposed(runpy.run_path(folder / "aerodynamics.py")["aerodynamics"])
    assert first["success"], first["message"]
    assert first["objective"] == pytest.approx(fuel, rel=1e-4)
    shape = [first["shared"][name] for name in ("span", "area", "thickness_ratio")]
    assert shape == pytest.approx(design[:3], rel=1e-2)  # the optimum is flat
    starts = (folder / "starts").read_text().count("\n")
    assert starts == first["evaluations"]["structures"]["function"] > 0

    for name in ("study", "aerodynamics-run", "mission-run"):
        shutil.rmtree(folder / name)
    for path in (folder / "structures-run").rglob("*"):
        if path.is_file() and "journal" not in path.relative_to(folder).parts:
            path.unlink()
    second = run_apart(folder)
    assert (second["objective"], second["iterations"]) == (first["objective"], first["iterations"])
    assert (folder / "starts").read_text().count("\n") == starts
