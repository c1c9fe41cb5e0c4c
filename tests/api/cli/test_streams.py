"""Every command works with each stream a file, a pipe, a terminal or closed."""

import contextlib
import itertools
import json
import os
import pty
import subprocess
import threading

import pytest
from support.commands import COOPT, Shell

from coopt import solve
from coopt.problems.sellar import sellar

KINDS = ("file", "pipe", "terminal", "closed")
QUICK = ("--workers", "0")
# The arguments, and what standard output must show.
COMMANDS = {
    "solve": (("solve", "sellar", "--workers", "1"), "3.18339"),
    "check": (("check", "sellar"), "first"),
    "compare": (("compare", "sellar", "--method", "schur", *QUICK), "3.18339"),
    "report": (("report", "result.json", "--output", "-"), "3.18339"),
    "keygen": (("keygen", "wing", "--keys", "keys"), "wing"),
}
# Each command sees each kind on each stream, and `solve` sees every pair on the two outputs.
MIXED = [(KINDS[k - 1], KINDS[k], KINDS[k - 2]) for k in range(len(KINDS))]
CASES = [(name, *kinds) for name in COMMANDS if name != "solve" for kinds in MIXED]
CASES += [("solve", err, out, err) for out, err in itertools.product(KINDS, repeat=2)]


class Stream:
    def __init__(self, kind, path, is_input):
        self.kind, self._path, self._read = kind, path, []
        if kind in ("file", "closed"):
            self._ours, self.theirs = None, os.open(path, os.O_RDWR | os.O_CREAT)
            return
        self._ours, self.theirs = pty.openpty() if kind == "terminal" else os.pipe()
        if is_input and kind == "pipe":
            self._ours, self.theirs = self.theirs, self._ours
        self._reader = threading.Thread(target=self._drain)
        self._reader.start()

    def _drain(self):
        with contextlib.suppress(OSError):
            while chunk := os.read(self._ours, 65536):
                self._read.append(chunk)

    def text(self):
        os.close(self.theirs)
        if self._ours is None:
            return self._path.read_text()
        self._reader.join()
        os.close(self._ours)
        return b"".join(self._read).decode()


def run(arguments, folder, kinds):
    streams = [Stream(kind, folder / f"stream-{k}", k == 0) for k, kind in enumerate(kinds)]
    closing = " ".join(f"{k}>&-" for k, kind in enumerate(kinds) if kind == "closed")
    code = subprocess.run(
        ["sh", "-c", f'exec "$@" {closing}', "sh", *COOPT, *map(str, arguments)],
        cwd=folder,
        check=False,
        **dict(zip(("stdin", "stdout", "stderr"), (s.theirs for s in streams), strict=True)),
    ).returncode
    return code, *[stream.text() for stream in streams][1:]


@pytest.mark.parametrize(("command", "stdin", "stdout", "stderr"), CASES)
def test_a_command_succeeds_and_keeps_its_result_apart(command, stdin, stdout, stderr, tmp_path):
    arguments, shown = COMMANDS[command]
    (tmp_path / "result.json").write_text(solve(sellar(), workers=0).to_json())
    code, out, err = run(arguments, tmp_path, (stdin, stdout, stderr))
    assert (code, "Traceback" in err) == (0, False), err
    assert shown in out or stdout == "closed"


@pytest.mark.parametrize("kinds", MIXED)
@pytest.mark.parametrize("tried", ["coordinator", "worker"])
def test_a_coordinator_and_a_worker_meet(tried, kinds, tmp_path):
    with contextlib.closing(Shell(tmp_path)) as shell:
        commands = {
            "coordinator": ("coordinator", "--bind", shell.address, "--expect", 2),
            "worker": ("worker", "sellar", "--connect", shell.address),
        }
        arguments = commands.pop(tried)
        other = shell.coopt(*commands.popitem()[1])
        code, out, err = run(arguments, tmp_path, kinds)
        assert code == 0, err
        assert "3.18339" in out + other.ends().out or kinds[1] == "closed"


def test_a_full_disk_behind_standard_output_is_an_error_in_words():
    with open("/dev/full", "w") as full:
        command = [*COOPT, "solve", "sellar", *QUICK, "--quiet"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert (done.returncode, done.stderr) == (1, "coopt: [Errno 28] No space left on device\n")


def test_a_full_disk_behind_the_log_loses_no_result():
    with open("/dev/full", "w") as full:
        command = [*COOPT, "solve", "sellar", *QUICK, "--json", "/dev/stdout"]
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=full, text=True, check=False)
    assert (done.returncode, json.loads(done.stdout)["status"]) == (0, "optimal")
