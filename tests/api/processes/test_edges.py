"""A full disk, SIGTERM in a script, and a host with no IPv4 address."""

import contextlib
import json
import socket
import subprocess
import sys

import pytest
from support.commands import COOPT, Shell, needs


@pytest.fixture
def shell(tmp_path):
    with contextlib.closing(Shell(tmp_path)) as shell:
        yield shell


def test_a_result_that_cannot_be_written_fails_the_command_and_leaves_no_older_one(shell):
    command = ("solve", "sellar", "--workers", 0, "--run-dir", "run")
    shell.coopt(*command, "--max-iterations", 2).ends(1)
    full = ("sh", "-c", 'ulimit -f 0; exec "$@"', "sh", *COOPT, *map(str, command))
    done = subprocess.run(full, cwd=shell.folder, capture_output=True, text=True, check=False)
    assert (done.returncode, "3.18339" in done.stdout) == (1, True), done.stderr
    assert done.stderr.count("local.json") == 1 and "lacks this result" in done.stderr
    assert not (shell.folder / "run/result.json").exists()

    shell.coopt(*command).ends(0)
    assert json.loads((shell.folder / "run/result.json").read_text())["status"] == "optimal"


SWEEP = """
import os, signal
from coopt import solve
from coopt.problems.sellar import sellar
for case in range(3):
    stop = lambda row: case == 1 and os.kill(os.getpid(), signal.{})
    print(solve(sellar(), workers=0, callback=stop).status, flush=True)
"""


@pytest.mark.parametrize(
    ("name", "code", "after"), [("SIGTERM", 143, []), ("SIGINT", 0, ["optimal"])]
)
def test_sigterm_ends_a_scripts_loop_and_ctrl_c_only_one_solve(shell, name, code, after):
    handled = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    script = shell.start(sys.executable, "-c", handled + SWEEP.format(name)).ends(code)
    assert script.out.split() == ["optimal", "interrupted", *after]


@pytest.mark.parametrize("named_late", [False, True])
def test_a_host_name_with_only_an_ipv6_address(shell, named_late):
    private = ("unshare", "--mount", "--map-root-user")
    needs(subprocess.run([*private, "true"], check=False).returncode == 0, "mount namespaces")
    with socket.socket(socket.AF_INET6) as probe:
        probe.bind(("::1", 0))
    hosts, entry = shell.folder / "hosts", "::1 coordinator-six\n"
    hosts.write_text("" if named_late else entry)
    (shell.folder / "nsswitch.conf").write_text("hosts: files\n")
    mount = "mount --bind hosts /etc/hosts && mount --bind nsswitch.conf /etc/nsswitch.conf"
    coopt = (*private, "sh", "-c", f'{mount} && exec "$@"', "sh", *COOPT)
    address = (f"tcp://coordinator-six:{shell.port}", "--insecure")
    worker = shell.start(*coopt, "worker", "sellar", "--connect", *address).says("trying to reach")
    hosts.write_text(entry)
    assert (
        "3.18339"
        in shell.start(*coopt, "coordinator", "--expect", 2, "--bind", *address).ends().out
    )
    worker.ends()
