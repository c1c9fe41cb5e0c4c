"""Compiles the kernels before the tests, many of which want nothing in a log."""

import subprocess
import sys

WARM_UP = """
import coopt, coopt.problems.plant as plant
for lanes in {lanes}:
    coopt.solve(plant.plant(lanes, 4), workers=0, options={{"batch": True}})
"""


def pytest_sessionstart(session):
    if not hasattr(session.config, "workerinput"):  # in the process that leads xdist's
        codes = (WARM_UP.format(lanes=lanes) for lanes in ((1, 16), (4, 8)))
        for process in [subprocess.Popen([sys.executable, "-c", code]) for code in codes]:
            process.wait()
