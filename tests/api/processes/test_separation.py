"""What crosses the wire between a coordinator and workers started apart, recorded by a relay."""

import json
import struct
from pathlib import Path

import numpy as np
from support.relay import recording

MODEL = """
import numpy as np
from coopt import *

def part(name, size, fail):
    def function(v):
        if fail and v["span"] != 1:
            raise ValueError(f"alloy_recipe is {v['alloy_recipe']}")
        miss = v["alloy_recipe"] - 0.37 * v["span"]
        cost = np.mean(miss**2 + miss**4) + (v["span"] - 3) ** 2
        return {"cost": cost, "alloy_limit": np.mean(v["alloy_recipe"])}

    return Discipline(
        name,
        function,
        shared=[Variable("span", start=1)],
        local=[Variable("alloy_recipe", size, start=0.123456789, lower=-7.654321)],
        outputs=[Objective("cost"), Constraint("alloy_limit", upper=9.87654321)],
    )

def problem(size: int, fail: bool):
    return [part("first", size, fail), part("second", size, False)]
"""


def recorded_run(shell, size, fail):
    Path("model.py").write_text(MODEL)
    coordinator = shell.coordinator().says("listening")
    with recording(shell.port) as (address, record):
        settings = ("--set", f"size={size}", "--set", f"fail={fail}")
        worker = shell.coopt("worker", "model.py", "--connect", address, *settings)
        result = json.loads(coordinator.ends(int(fail)).out)
        worker.ends(int(fail))
    return b"".join(record), result, worker, coordinator


def assert_nothing_local_in(traffic, *values):
    assert b"span" in traffic and b"alloy" not in traffic
    for value in (0.123456789, -7.654321, 9.87654321, *values):
        for form in (struct.pack("<d", value), struct.pack(">d", value), repr(value)[:9].encode()):
            assert form not in traffic


def test_nothing_local_crosses_and_traffic_does_not_grow_with_local_variables(shell):
    bytes_per_round = []
    for size in (2, 60):
        traffic, result, _, _ = recorded_run(shell, size, fail=False)
        kept = json.loads(next(Path().glob("coopt-*.json")).read_text())["disciplines"]
        assert_nothing_local_in(traffic, *kept["first"]["local"]["alloy_recipe"])
        assert np.allclose(kept["first"]["local"]["alloy_recipe"], 0.37 * 3, atol=1e-3)
        bytes_per_round.append(len(traffic) / result["rounds"])
    assert bytes_per_round[1] < 1.2 * bytes_per_round[0]


def test_a_failure_leaves_its_details_with_the_worker(shell):
    traffic, _, worker, coordinator = recorded_run(shell, 2, fail=True)

    assert_nothing_local_in(traffic)
    assert "alloy_recipe is [" in worker.err
    assert "first" in coordinator.err and "ValueError" in coordinator.err
