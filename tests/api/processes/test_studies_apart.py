"""Studies with workers started apart: what is offered, what crosses, and kills."""

import json
import random
import struct
import sys
import time
from collections import Counter
from pathlib import Path

import pytest
from support.commands import eventually
from support.relay import recording

from coopt import ProblemError, Solver, Study

MODEL = """
import time
from coopt import *

def part(name, pause):
    def function(v):
        with open(f"{name}.log", "a") as log:
            log.write(repr(sorted(v.items())) + "\\n")
        time.sleep(pause)
        miss = v["alloy_share"] - v["alloy_aim"] * v["span"]
        cost = miss**2 + (v["span"] - v["reach"]) ** 2 + (v["gauge"] - 2) ** 2
        return {"cost": cost, "alloy_limit": v["alloy_share"], "room": v["gauge"], "note": 7.0}

    return Discipline(
        name,
        function,
        shared=[Variable("span", start=1, lower=0, upper=5)],
        local=[
            Variable("alloy_share", start=0.123456789, lower=-7.654321, upper=9),
            Variable("gauge", start=1, lower=0, upper=3),
        ],
        outputs=[
            Objective("cost"),
            Constraint("alloy_limit", upper=9.87654321),
            Constraint("room", upper=2.5),
        ],
        parameters={"reach": 3.0, "alloy_aim": 0.371234567},
        journal=True,
    )

def problem(pause: float = 0):
    return [part("first", pause), part("second", pause)]
"""
OFFERS = [f"--offer={name}" for name in ("reach", "first:gauge", "room", "note", "cost", "gaueg")]


def test_only_offered_names_can_be_changed_or_read_and_no_other_crosses(shell):
    Path("model.py").write_text(MODEL)
    with Solver(bind=shell.address, expect=2, wait=60) as solver, recording(shell.port) as tapped:
        address, record = tapped
        worker = shell.coopt("worker", "model.py", "--connect", address, "--run-dir=own", *OFFERS)
        first = solver.solve(changes={"first:reach": 4, "gauge": 1.5, "second:room": 1})
        assert first.objective == pytest.approx(0.5 + 0.25 + 1)
        assert first.local == {"first": {"gauge": 1.5}, "second": {}}
        assert set(first.outputs["first"]) == {"cost", "room", "note"}
        assert first.multipliers["second"] == {"room": pytest.approx(-2, rel=1e-4)}

        for changes, words in [
            ({"second:gauge": 1}, 'second has no name "gauge".*must --offer it'),
            ({"span": {"upper": 6}}, 'has not offered "span", whose limits would be widened'),
        ]:
            with pytest.raises(ProblemError, match=words):
                solver.solve(changes=changes)
        assert solver.solve(changes={"span": {"upper": 2}}).shared["span"] == pytest.approx(2)

        changes = {"first:reach": 4, "gauge": 1.5, "second:room": 1}
        recalled = solver.solve(changes=changes, start=first, max_iterations=0)
        assert recalled.objective == pytest.approx(first.objective)

        broken = solver.analyse(changes={"room": 0.5})
        assert {limit["name"] for limit in broken.violations} == {"room"}
        study = solver.sweep({"reach": [2, 2.5, 3, 3.5]})
        assert [r.shared["span"] for r in study.results] == pytest.approx([2, 2.5, 3, 3.5])
        assert solver.multistart(starts=2).best.objective == pytest.approx(0, abs=1e-8)
        assert solver.solve().success
        solver.close()
        assert 'the offer "gaueg" is not declared (did you mean "gauge"?)' in worker.ends().err

    traffic = b"".join(record)
    assert b"gauge" in traffic and b"alloy" not in traffic
    designs = [json.loads(path.read_text()) for path in Path().glob("own/*/*/designs/*.json")]
    shares = {own["local"]["alloy_share"] for d in designs for own in d["disciplines"].values()}
    assert len(shares) >= 7
    for value in (0.123456789, -7.654321, 9.87654321, 0.371234567, *shares):
        assert struct.pack("<d", value) not in traffic and struct.pack(">d", value) not in traffic


SCRIPT = """
import sys
from coopt import Solver

with Solver(bind=sys.argv[1], expect=["first", "second"], run_dir="study") as solver:
    solver.sweep({"reach": [1 + k**2 / 50 for k in range(12)]})
"""


def test_a_study_that_is_killed_at_random_moments_repeats_no_case_and_no_run(shell, kills=6):
    Path("model.py").write_text(MODEL)
    Path("study.py").write_text(SCRIPT)

    def start(name):
        if name == "coordinator":
            return shell.start(sys.executable, "study.py", shell.address)
        flags = "--run-dir", name, "--offer", "reach", "--set", "pause=0.005"
        return shell.worker(name, *flags, target="model.py")

    def runs():
        return [line for log in Path().glob("*.log") for line in log.read_text().splitlines()]

    def finished():
        return {path: path.read_bytes() for path in Path().glob("study/cases/*/result.json")}

    running = {name: start(name) for name in ("coordinator", "first", "second")}
    chance, seen, killed = random.Random(15), {}, Counter()
    for victim in chance.sample([*running] * (kills // 3), kills):
        due = len(runs()) + chance.randint(5, 35)
        eventually(lambda due=due: len(runs()) >= due)
        time.sleep(chance.uniform(0, 0.02))
        running[victim].is_killed()
        killed[victim] += 1
        seen = finished() | seen
        running[victim] = start(victim)
    for process in running.values():
        process.ends()

    assert seen and seen.items() <= finished().items() and len(finished()) == 12
    for name in ("first", "second"):  # a kill loses at most the run in hand
        lines = Path(f"{name}.log").read_text().splitlines()
        assert len(lines) - len(set(lines)) <= killed[name]
    spans = [result.shared["span"] for result in Study.load("study").results]
    assert spans == pytest.approx([1 + k**2 / 50 for k in range(12)], abs=1e-5)
