"""The example's cantilever is sized with the real CalculiX."""

import functools
import re
import subprocess

import numpy as np
import pytest
from scipy.optimize import minimize
from support.programs import EXAMPLES

import coopt

EXAMPLE = EXAMPLES / "calculix"


def slsqp(folder):
    """The least volume, with heights in decimetres and a deck and a reader of its own."""
    template = (EXAMPLE / "beam.template").read_text().replace("{{width}}", "0.05")

    @functools.cache
    def tip(heights):
        deck = re.sub(r"{{height\[(\d)]}}", lambda m: f"{heights[int(m[1])] / 10:.10f}", template)
        (folder / "beam.inp").write_text(deck)
        subprocess.run(["ccx", "beam"], cwd=folder, check=True, capture_output=True)
        lines = (folder / "beam.dat").read_text().splitlines()
        return next(float(line.split()[3]) for line in lines if line.split()[:1] == ["21"])

    found = minimize(
        np.sum,
        [1.6, 1.5, 1.3, 1.1, 0.7],
        method="SLSQP",
        bounds=[(0.3, 3)] * 5,
        constraints={"type": "ineq", "fun": lambda heights: 1 - tip(tuple(heights)) / 0.01},
        options={"eps": 1e-3, "ftol": 1e-5},
    )
    assert found.success
    return found.fun / 10 * 0.05 * 0.4


def test_calculix_sizes_the_cantilever_as_hand_scaled_slsqp_does(tmp_path):
    result = coopt.solve(coopt.Problem([coopt.load(EXAMPLE / "beam.toml")]), workers=0)
    assert result.success, result.message
    assert result.outputs["beam"]["tip"] <= 0.01 * (1 + 1e-4)
    assert result.objective == pytest.approx(slsqp(tmp_path), rel=1e-3)
