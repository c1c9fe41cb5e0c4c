"""Coordinators and workers of different releases solve together, over real sockets."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support.commands import COOPT, SELLAR_OPTIMUM, needs

from coopt import ProblemError, Solver

ROOT = Path(__file__).parents[3]
FIRST_RELEASE = "70c9ffa"
LATER = ("env", f"PYTHONPATH={ROOT / 'tests/support/later_release'}", *COOPT)


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    """Its command. Its environment holds only coopt, and borrows the libraries of this one."""
    folder = tmp_path_factory.mktemp("first-release")

    def run(*command):
        return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout

    archive = ("git", "-C", ROOT, "archive", "--output", folder / "coopt.tar.gz", FIRST_RELEASE)
    needs(subprocess.run(archive, check=False).returncode == 0, "a clone with its history")
    run(sys.executable, "-m", "venv", "--without-pip", "venv")
    python = folder / "venv/bin/python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "./coopt.tar.gz")
    (packages,) = folder.glob("venv/lib/*/site-packages")
    ours = [path for path in sys.path if os.path.basename(path) == "site-packages"]
    (packages / "libraries.pth").write_text("\n".join(ours))
    assert str(packages).encode() in run(python, "-c", "import coopt; print(coopt.__file__)")
    return python, "-m", "coopt"


def start(shell, commands, *target):
    """A coordinator and the workers of Sellar's two disciplines, each with a folder."""
    expect = ("--bind", shell.address, "--expect", "first,second", "--json", "-")
    started = [shell.start(*commands[0], "coordinator", *expect, "--run-dir", "run")]
    for command, name in zip(commands[1:], ("first", "second"), strict=True):
        own = ("--connect", shell.address, "--discipline", name, "--run-dir", name)
        started.append(shell.start(*command, "worker", *(target or ["sellar"]), *own))
    return started


def check_solved(coordinator, *workers):
    result = json.loads(coordinator.ends().out)
    assert result["status"] == "optimal"
    assert result["objective"] == pytest.approx(SELLAR_OPTIMUM)
    for worker in workers:
        assert "the local results" in worker.ends().out


@pytest.mark.parametrize("derivatives", ["exact", "finite-difference"])
@pytest.mark.parametrize("old", ["coordinator", "worker"])
def test_the_first_release_solves_with_this_one(shell, first_release, old, derivatives):
    commands = [COOPT] * 3
    commands[old == "worker"] = first_release
    check_solved(*start(shell, commands, "sellar", "--set", f"derivatives={derivatives}"))


def test_a_coordinator_of_the_first_release_passes_over_an_announcement(shell, first_release):
    started = start(shell, [first_release, LATER, LATER])
    check_solved(*started)
    assert "the coordinator knows it: False" in started[1].err


def test_a_further_request_is_not_sent_where_a_worker_does_not_know_it(shell, first_release):
    started = start(shell, [LATER, first_release, LATER])
    check_solved(*started)
    assert "unknown to ['first']" in started[0].err and "answered" not in started[0].err
    assert "the coordinator knows it: True" in started[2].err


def test_a_run_that_needs_a_further_request_names_the_worker_that_lacks_it(shell):
    insisting = ("env", "PING_REGARDLESS=1", *LATER)
    coordinator, *workers = start(shell, [insisting, LATER, COOPT])
    assert "the worker of second is too old" in coordinator.ends(2).err
    assert "cannot understand" not in workers[1].ends(1).err


def test_a_further_request_is_answered_by_workers_apart_that_know_it(shell):
    started = start(shell, [LATER] * 3)
    check_solved(*started)
    assert "answered by ['first', 'second']\nunknown to []" in started[0].err


@pytest.mark.parametrize("workers", [0, 2])
def test_a_further_request_is_answered_by_a_runs_own_workers(shell, workers):
    solving = shell.start(*LATER, "solve", "sellar", "--workers", workers, "--json", "-")
    check_solved(solving)
    assert "answered by ['first', 'second']" in solving.err and "unknown to []" in solving.err


@pytest.mark.parametrize("upgraded", ["coordinator", "worker"])
def test_one_side_is_upgraded_in_the_middle_of_a_run(shell, first_release, upgraded, tmp_path):
    model = shutil.copy(ROOT / "tests/samples/run-folder-1-lambda/model.py", tmp_path)

    def run(commands, iterations):
        limit = ("--max-iterations", iterations, "--json", "-")
        bind = ("--bind", shell.address, "--expect", "part", "--run-dir", "run")
        coordinator = shell.start(*commands[0], "coordinator", *bind, *limit)
        own = (model, "--connect", shell.address, "--run-dir", "part")
        worker = shell.start(*commands[1], "worker", *own)
        coordinator.wait(90), worker.wait(90)
        return json.loads(coordinator.out), coordinator.err

    commands = [first_release] * 2
    first, _ = run(commands, 3)
    commands[upgraded == "worker"] = COOPT
    second, log = run(commands, 100)

    assert second["objective"] == pytest.approx(8) and "warm" not in log
    assert second["history"][:3] == first["history"][:3]


CHOSEN = """
from coopt import Discipline, Objective, Problem, Variable

def first(v):
    return {"f": (v["x"] - 0.45) ** 2}

def second(v):
    return {"f": (v["y"] - v["x"]) ** 2}

choices = {"choices": [0, 1]} if hasattr(Variable, "choices") else {}
roles = {"outputs": [Objective("f")]}
problem = Problem([
    Discipline("first", first, shared=[Variable("x", **choices)], **roles),
    Discipline("second", second, shared=[Variable("x")], local=[Variable("y")], **roles),
])
"""


def test_a_worker_with_choices_refuses_a_coordinator_of_the_first_release(shell, first_release):
    (shell.folder / "chosen.py").write_text(CHOSEN)
    coordinator, worker, _ = start(shell, [first_release, COOPT, COOPT], "chosen.py")
    assert "first has choices or integers" in coordinator.ends(2).err
    assert "upgrade the coordinator's coopt" in worker.ends(1).err


def test_a_worker_of_the_first_release_ends_a_search_at_the_incumbent(shell, first_release):
    (shell.folder / "chosen.py").write_text(CHOSEN)
    coordinator, _, old = start(shell, [COOPT, COOPT, first_release], "chosen.py")
    result = json.loads(coordinator.ends().out)
    assert result["success"] and result["shared"] == {"x": 0}
    old.ends()
    stored = json.loads((shell.folder / "second/workers/second/local.json").read_text())
    assert stored["disciplines"]["second"]["local"]["y"] == pytest.approx(0, abs=1e-4)


def test_an_old_worker_takes_no_cap_and_hears_only_an_old_status(shell, first_release):
    own = ("--connect", shell.address, "--discipline")
    old = shell.start(*first_release, "worker", "sellar", *own, "first")
    new = shell.coopt("worker", "sellar", *own, "second")
    with Solver(bind=shell.address, expect=["first", "second"], wait=60) as solver:
        with pytest.raises(ProblemError, match="worker of first is too old to keep to"):
            solver.solve(max_evaluations=5)
        assert solver.solve(max_seconds=0).status == "time_limit"
        result = solver.solve(max_evaluations={"second": 5})

    assert result.status == "evaluation_limit" and result.evaluations["second"]["function"] == 5
    assert "iteration_limit" in old.ends(1).err and "evaluation_limit" in new.ends(1).err


def test_an_old_worker_is_refused_an_analysis_by_name_and_still_solves(shell, first_release):
    own = ("--connect", shell.address, "--discipline")
    old = shell.start(*first_release, "worker", "sellar", *own, "first")
    shell.coopt("worker", "sellar", *own, "second")
    with Solver(bind=shell.address, expect=["first", "second"], wait=60) as solver:
        with pytest.raises(ProblemError, match="worker of first is too old to analyse"):
            solver.analyse()
        with pytest.raises(ProblemError, match="eliminated: the worker of first is too old"):
            solver.solve(options={"couplings": "eliminated"})
        assert solver.solve().objective == pytest.approx(SELLAR_OPTIMUM)
    assert "optimal" in old.ends().err


DEAR = """
from coopt.problems.sellar import sellar

problem = sellar()
problem.disciplines[1].cost = 60
"""


@pytest.mark.parametrize("old", ["coordinator", "worker"])
def test_a_cost_goes_unused_with_the_first_release_and_is_warned_of(shell, first_release, old):
    (shell.folder / "dear.py").write_text(DEAR)
    commands = [COOPT] * 3
    commands[old == "worker"] = first_release
    started = start(shell, commands, "dear.py")
    check_solved(*started)
    log, who = (started[0].err, "worker of first") if old == "worker" else (started[2].err, old)
    assert f"second: cost and approximation go unused, since the {who} is too old" in log
