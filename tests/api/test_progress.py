"""What a run shows while it lasts: on a terminal, in a pipe, and when told to be quiet."""

import os
import pty
import re
import subprocess

from support.commands import COOPT, GATED

from coopt import solve
from coopt.problems.sellar import sellar


def read_until(terminal, pattern):
    heard = ""
    while not re.search(pattern, heard):
        heard += os.read(terminal, 4096).decode()
    return heard


def test_a_terminal_shows_whom_the_run_waits_for_and_erases_that_afterwards(shell):
    shell.hold("second", 12)
    ours, theirs = pty.openpty()
    command, environment = [*COOPT, "solve", GATED, "--workers", "2"], {"TERM": "xterm"}
    with subprocess.Popen(
        command, stdout=theirs, stderr=theirs, env=os.environ | environment
    ) as run:
        os.close(theirs)
        try:
            heard = read_until(ours, r"iteration \d+, \d+ s: waiting [1-9] s for second ")
        finally:
            shell.release("second")
        heard += read_until(ours, r"\d+ iterations")
    os.close(ours)

    lasting = [line.rpartition("\r\x1b[K")[2] for line in heard.split("\r\n")]
    assert run.returncode == 0 and not any("waiting" in line for line in lasting)
    assert lasting[0].split()[:5] == [
        "iteration",
        "objective",
        "infeasibility",
        "optimality",
        "step",
    ]


def test_a_pipe_gets_a_plain_line_for_each_iteration(capfd):
    result = solve(sellar(), workers=0, progress=True)

    out, err = capfd.readouterr()
    rows = [line.split() for line in err.splitlines()[1:]]
    assert out == "" and "\x1b" not in err and "\r" not in err
    assert [int(row[0]) for row in rows] == list(range(result.iterations + 1))
    assert rows[-1][1].startswith("3.18339")


def test_the_library_prints_nothing_unasked(capfd):
    solve(sellar(), workers=0)
    assert capfd.readouterr() == ("", "")
