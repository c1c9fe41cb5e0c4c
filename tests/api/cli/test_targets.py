"""Targets, settings and shares, as the command line takes them."""

import os
import sys
from pathlib import Path

import pytest

from coopt import ProblemError
from coopt.cli.sharing import chosen, parse_share
from coopt.cli.targets import load_problem, split

MODEL = """
from __future__ import annotations
from dataclasses import dataclass
from coopt import *

@dataclass
class Data:
    given: dict

def part(name, **given):
    f = lambda v: {"f": v["x"] ** 2}
    return Discipline(
        name, f, shared=[Variable("x")], outputs=[Objective("f")], parameters={"data": Data(given)}
    )

one, several = part("one"), [part("two"), part("three")]

def build(mesh_size: int, label: str = "", on: bool = True, gap: float | None = None, extra=None):
    return part("built", mesh_size=mesh_size, label=label, on=on, gap=gap, extra=extra)

def broken():
    return 1 / 0
"""


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("my model.py").write_text(MODEL, encoding="utf-8-sig")


def test_several_targets_make_one_problem_and_each_gets_its_own_settings():
    targets = ["my model.py:one", "my model.py:several", "my model.py:build", "sellar"]
    settings = {"mesh-size": "3", "label": "007", "on": "False", "gap": "2", "extra": "[1, 2.5]"}

    problem = load_problem(targets, settings | {"derivatives": "complex-step"})

    _, _, _, built, first, _ = problem.disciplines
    expected = {"mesh_size": 3, "label": "007", "on": False, "gap": 2.0, "extra": [1, 2.5]}
    assert repr(built.parameters["data"].given) == repr(expected)
    assert first.derivatives == "complex-step"


@pytest.mark.parametrize(
    ("target", "settings", "cause"),
    [
        ("selar", {}, 'did you mean "sellar"'),
        ("absent.py", {}, "there is no file absent.py"),
        ("my model.py", {}, r'defines no "problem".*my model.py:one'),
        ("my model.py:MODEL", {}, 'defines no "MODEL"'),
        ("my model.py:__name__", {}, "gives str, not a Problem"),
        ("my model.py:build", {}, "needs --set mesh_size=VALUE"),
        ("my model.py:build", {"mesh_size": "1.5"}, 'takes a whole number, not "1.5"'),
        ("my model.py:broken", {}, r"(?s)in broken.*ZeroDivisionError"),
        ("sellar", {"derivative": "x"}, 'no target takes .*did you mean "derivatives"'),
    ],
)
def test_a_wrong_target_is_refused_with_its_cause(target, settings, cause):
    with pytest.raises(ProblemError, match=cause):
        load_problem([target], settings)


def test_a_discipline_file_takes_its_parameters_as_settings():
    file = Path(__file__).parents[2] / "samples/discipline-file-1/structures.toml"
    (discipline,) = load_problem([str(file)], {"material": "7075"}).disciplines
    assert discipline.parameters == {"material": "7075"}


def test_a_windows_drive_is_part_of_the_file():
    assert split(r"C:\a.py:name") == (r"C:\a.py", "name")
    assert split(r"C:\a.py") == (r"C:\a.py", None)


@pytest.mark.parametrize(
    "variables",
    [
        {"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "3", "PMIX_RANK": "1"},
        {"PMI_RANK": "1", "PMI_SIZE": "3", "SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "1"},
        {"SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "3"},
    ],
)
def test_share_auto_reads_the_rank_and_hides_it_from_programs(monkeypatch, variables):
    monkeypatch.setattr(os, "environ", variables | {"SLURM_JOB_ID": "7"})
    assert parse_share("0/1") == (0, 1) and os.environ.items() >= variables.items()
    assert parse_share("auto") == (1, 3) and os.environ == {"SLURM_JOB_ID": "7"}


@pytest.mark.parametrize("share", ["auto", "3/3", "1", "-1/2", "0/0"])
def test_a_wrong_share_or_a_plain_batch_script_is_refused(monkeypatch, share):
    monkeypatch.setattr(os, "environ", {"SLURM_PROCID": "0", "SLURM_NTASKS": "4"})
    with pytest.raises(ProblemError, match="--share"):
        parse_share(share)


def test_an_unknown_discipline_is_refused_with_the_near_name():
    with pytest.raises(ProblemError, match='did you mean "second"'):
        chosen(load_problem(["sellar"], {}).disciplines, ["secnd"])
