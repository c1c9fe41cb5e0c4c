"""A program in a whole run: its run folder, its jobs, and Ctrl-C."""

import signal
import subprocess
import sys

import pytest
from support.programs import is_gone, load, started

from coopt import DisciplineError, Problem, ProblemError, solve

BOWL = """#!/bin/sh
%s
awk '{ printf "COST = %%.8e\\n", 1 + ($1 - 2) ^ 2 + ($2 + 1) ^ 2 }' deck
"""


def bowl(folder, before="", template="{{x:12.6f}}", program=""):
    toml = f"""
        local.x = {{ size = 2, start = 0, lower = -5, upper = 5 }}
        outputs.cost = {{ kind = "objective", after = "COST =" }}
        [program]
        command = ["./bowl", "{{{{here}}}}"]
        templates = {{ deck = "template" }}
        {program}
    """
    return Problem([load(folder, toml, {"bowl": BOWL % before, "template": template})])


def test_the_same_call_succeeds_once_the_licence_is_back(tmp_path):
    problem = bowl(tmp_path, 'test -e "$1/licence" || { echo "no licence" >&2; exit 1; }')
    with pytest.raises(DisciplineError, match="no licence") as failure:
        solve(problem, workers=0, run_dir=tmp_path / "run")
    (kept,) = (tmp_path / "run").rglob("coopt.stderr")
    assert str(kept.parent) in str(failure.value)
    (tmp_path / "licence").touch()
    assert solve(problem, workers=0, run_dir=tmp_path / "run").objective == pytest.approx(1)


def test_a_run_folder_is_refused_after_its_template_changes(tmp_path):
    assert solve(bowl(tmp_path), workers=0, run_dir=tmp_path / "run").success
    changed = bowl(tmp_path, template="{{x:12.7f}}")
    with pytest.raises(ProblemError, match='the template of "deck"'):
        solve(changed, workers=0, run_dir=tmp_path / "run")


def test_jobs_run_difference_points_at_the_same_time(tmp_path):
    # After the start, no run ends until three have begun.
    meet = 'echo >> "$1/begun"; until [ $(wc -l < "$1/begun") -ne 2 ]; do sleep 0.01; done'
    result = solve(
        bowl(tmp_path, meet, program="jobs = 2\ntimeout = 20"), workers=1, run_dir=tmp_path / "run"
    )
    assert result.local["model"]["x"] == pytest.approx([2, -1], abs=1e-3)
    assert not list((tmp_path / "run").rglob("coopt.stderr")), "a run waited in vain"


def test_ctrl_c_on_the_command_line_ends_the_program(tmp_path):
    bowl(tmp_path, 'sleep 300 & echo $! >> "$1/pids"; wait')
    command = [sys.executable, "-m", "coopt", "solve", "model.toml", "--run-dir", "run"]
    with subprocess.Popen(command, cwd=tmp_path, preexec_fn=heed_ctrl_c) as run:
        (pid,) = started(tmp_path)
        run.send_signal(signal.SIGINT)
    assert run.returncode == 130
    assert is_gone(pid)


def heed_ctrl_c():
    """A test run in the background ignores it, and so would its children."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
