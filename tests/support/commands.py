"""Runs the command line as real processes, and ends whatever a test leaves."""

import itertools
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

COOPT = (sys.executable, "-m", "coopt")
GATED = str(Path(__file__).with_name("gated_sellar.py"))
SELLAR_OPTIMUM = 3.183394


def eventually(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return outcome


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def needs(present, what):
    """Skip a test where `what` is missing, but never in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")
    return present


def tool(name):
    return needs(shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin"), name)


class Running(subprocess.Popen):
    def __init__(self, command, stem, **keywords):
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._out.open("w") as out, self._err.open("w") as err:
            super().__init__(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                **keywords,
            )

    @property
    def out(self):
        return self._out.read_text()

    @property
    def err(self):
        return self._err.read_text()

    def says(self, text):
        eventually(lambda: text in self.err or self.poll() is not None)
        assert text in self.err, self.err
        return self

    def ends(self, code=0):
        eventually(lambda: self.poll() is not None)
        assert self.returncode == code, self.err
        return self

    def is_killed(self):
        self.kill()
        self.wait()


class Shell:
    """Commands in one folder, and an address for them to meet at."""

    def __init__(self, folder):
        self.folder = folder
        self.port = free_port()
        self.address = f"tcp://127.0.0.1:{self.port}"
        self._started = []
        self._numbers = itertools.count()

    def start(self, *command, **keywords):
        stem = self.folder / f"process-{next(self._numbers)}"
        self._started.append(Running(command, stem, **{"cwd": self.folder, **keywords}))
        return self._started[-1]

    def coopt(self, *arguments):
        return self.start(*COOPT, *arguments)

    def coordinator(self, *arguments, expect="first,second"):
        fixed = ("--bind", self.address, "--expect", expect, "--json", "-")
        return self.coopt("coordinator", *fixed, *arguments)

    def worker(self, name, *arguments, target=GATED):
        fixed = ("--connect", self.address, "--discipline", name)
        return self.coopt("worker", target, *fixed, *arguments)

    def hold(self, name, call, how="sleep"):
        """Make a discipline of gated_sellar.py stop at that call of its function."""
        (self.folder / f"{name}.held").unlink(missing_ok=True)
        (self.folder / f"{name}.hold").write_text(f"{call} {how}")

    def held(self, name):
        """Wait until it has stopped there, and return the id of its process."""
        path = self.folder / f"{name}.held"
        return int(eventually(lambda: path.exists() and path.read_text()))

    def release(self, name):
        (self.folder / f"{name}.hold").unlink()

    def close(self):
        for process in self._started:
            if process.poll() is None:
                children = psutil.Process(process.pid).children(recursive=True)
                process.is_killed()
                for child in children:
                    if not is_gone(child.pid):
                        child.kill()
