"""`coopt compare` tabulates every method, and loses none of them to another."""

import json
import signal
from pathlib import Path

import pytest
from support import copy_problems
from support.commands import eventually, is_gone

from coopt.coordinator.methods.catalogue import METHODS

WORKSHOPS = f"{copy_problems.__file__}:workshops"
# Its first run does `how` at the tenth call, and later runs are left in peace.
TROUBLE = """
import os, pathlib, time
from coopt import Discipline, Objective, Variable

def problem(how: str, name: str = "model"):
    mark, calls = pathlib.Path("pid"), []

    def function(v):
        calls.append(v)
        if len(calls) == 10 and not mark.exists():
            mark.write_text(str(os.getpid()))
            time.sleep(600) if how == "hang" else os.abort() if how == "crash" else 1 / 0
        return {"f": (v["x"] - 1) ** 4 + v["x"] ** 2}

    return Discipline(name, function, local=[Variable("x", start=3)], outputs=[Objective("f")])
"""


def troubled(shell, how, *arguments):
    Path("trouble.py").write_text(TROUBLE)
    fixed = ("--workers", 0, "--method", "schur,direct", "--json", "table.json")
    return shell.coopt("compare", "trouble.py", "--set", f"how={how}", *fixed, *arguments)


def rows():
    return {row["method"]: row for row in json.loads(Path("table.json").read_text())["methods"]}


def test_every_method_but_multilevel_solves_a_convex_problem_across_processes(shell):
    run = shell.coopt("compare", WORKSHOPS, "--workers", 2, "--json", "table.json")
    run.wait()
    table = rows()
    assert (run.returncode, list(table)) == (0, list(METHODS))
    refusal = table.pop("multilevel")
    assert (refusal["status"], refusal["objective"]) == ("refused", None)
    assert f"multilevel: {refusal['message']}" in run.out
    assert "unconstrained" in refusal["message"]
    printed = {line.split()[0]: line.split()[1:] for line in run.out.splitlines() if line}
    for method, row in table.items():
        assert (row["status"], row["objective"]) == ("optimal", pytest.approx(6, abs=1e-5)), method
        assert (row["bytes"] > 0) == (method != "direct")
        counts = [f"{row[name]:,}" for name in ("iterations", "rounds", "evaluations", "bytes")]
        assert printed[method][2:6] == counts


def test_a_method_that_crashes_loses_only_its_own_row(shell):
    troubled(shell, "crash").ends(0)
    assert [row["status"] for row in rows().values()] == ["failed", "optimal"]
    assert f"signal {signal.SIGABRT.value}" in rows()["schur"]["message"]


def test_a_method_that_hangs_is_stopped_at_the_time_limit(shell):
    troubled(shell, "hang", "--time-limit", 2).wait(90)
    assert (rows()["schur"]["status"], rows()["schur"]["message"]) == (
        "time_limit",
        "stopped after 2 s",
    )
    assert rows()["direct"]["status"] in ("optimal", "time_limit")  # a busy machine may be too slow


def test_a_name_in_a_failure_cannot_command_the_terminal(shell):
    run = troubled(shell, "raise", "--set", "name=$(x)\x1b[2J", "--max-iterations", 1000).ends(0)
    assert rows()["schur"]["status"] == "failed"
    assert "schur: $(x)" in run.out
    assert "\x1b" not in run.out


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_no_run_outlives_the_command(shell, number):
    run = troubled(shell, "hang")
    pid = int(eventually(lambda: Path("pid").exists() and Path("pid").read_text()))
    run.send_signal(number)
    eventually(lambda: is_gone(pid))
    if number == signal.SIGINT:
        run.ends(130)
        assert [row["status"] for row in rows().values()] == ["interrupted"]


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["selar"], 'did you mean "sellar"'),
        (["sellar", "--method", "shur"], 'did you mean "schur"'),
    ],
)
def test_bad_input_is_refused_before_any_method_runs(shell, arguments, reason):
    assert shell.coopt("compare", *arguments).says(reason).ends(2).out == ""
