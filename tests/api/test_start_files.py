"""A result that a user has edited, to start from it."""

import json
import re
from functools import reduce
from pathlib import Path

import pytest

from coopt import ProblemError, solve
from coopt.problems.sellar import sellar

SAMPLE = Path(__file__).parents[1] / "samples/result-1.json"


def edited(folder, place, value):
    stored = json.loads(SAMPLE.read_text())
    *outer, key = place.split(".")
    reduce(dict.get, outer, stored)[key] = value
    (folder / "start.json").write_text(json.dumps(stored))
    return folder / "start.json"


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ("shared.y1", "3,16"),
        ("shared.y1", "n/a"),
        ("shared.y1", {"value": 3}),
        ("shared.z", [1, "n/a"]),
        ("shared.z", [1, [2]]),
        ("shared", [1, 2]),
        ("local.first.x", "0,5"),
        ("local.first", 0.5),
        ("multipliers.first.margin", ""),
        ("sensitivities.first.y1", "-"),
        ("links.mass", {"total": 1}),
        ("objective", "3,18"),
        ("objective", [3]),
        ("history", [{"objective": "n/a"}]),
        ("problem", None),
        ("problem.shared", 3),
        ("problem.shared.z", "m"),
    ],
)
def test_what_is_no_number_is_refused_with_its_place(tmp_path, place, value):
    with pytest.raises(ProblemError, match=f"start.json.*{re.escape(place)}"):
        solve(sellar(), workers=0, start=edited(tmp_path, place, value))


@pytest.mark.parametrize("value", [4, "4.0", " 4e0 "])
def test_a_number_may_be_quoted(tmp_path, value):
    start = edited(tmp_path, "shared.y1", value)
    result = solve(sellar(), workers=0, start=start, max_iterations=1)
    assert result.history[0]["shared"]["y1"] == pytest.approx(4)
