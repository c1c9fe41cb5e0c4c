"""A discipline file's program, and its journal."""

from pathlib import Path

from coopt import Problem, load

problem = Problem([load(Path(__file__).with_name("plate.toml"))])

optimum = 8.0  # width = depth = 2
keywords = {}


def stop(row):
    return row["iteration"] == 3
