"""Spare workers, forked by the command line so that they need not import everything again.

They are forked on Linux only, from a process with one thread, before any code of the user's has
run. From then on they live as a worker that was started afresh does.
"""

import contextlib
import ctypes
import gc
import os
import pickle
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from typing import IO, NoReturn

from coopt.launch import child
from coopt.protocol import platform

_MAX_SPARES = 16  # the problem, not yet loaded, may have work for only one
_POLL_SECONDS = 0.002


class Spare:
    """As much of `subprocess.Popen` as a launcher uses."""

    def __init__(self, elders: Sequence["Spare"], meanwhile: Callable[[], None] | None) -> None:
        theirs, ours = os.pipe()
        self.pid = os.fork()
        if self.pid == 0:
            for descriptor in (ours, *(elder.stdin.fileno() for elder in elders)):
                os.close(descriptor)
            _live(theirs, meanwhile)
        os.close(theirs)
        self.stdin: IO[bytes] = open(ours, "wb")  # noqa: SIM115
        self._code: int | None = None

    def poll(self) -> int | None:
        if self._code is None and (ended := os.waitpid(self.pid, os.WNOHANG))[0]:
            self._code = os.waitstatus_to_exitcode(ended[1])
        return self._code

    def wait(self, timeout: float | None = None) -> int:
        began = time.monotonic()
        while (code := self.poll()) is None:
            if timeout is not None and time.monotonic() - began > timeout:
                raise subprocess.TimeoutExpired("worker", timeout)
            time.sleep(_POLL_SECONDS)
        return code

    def send_signal(self, number: int, /) -> None:
        if self.poll() is None:
            os.kill(self.pid, number)

    def dismiss(self) -> None:
        self.send_signal(signal.SIGKILL)
        self.stdin.close()
        self.wait()


def fork_spares(count: int, meanwhile: Callable[[], None] | None = None) -> list[Spare]:
    """Each calls `meanwhile` while its parent is loading the problem."""
    spares: list[Spare] = []
    if count and sys.stdin and platform.can_fork():
        gc.freeze()  # or each worker's collector would copy every page that it looks at
        while len(spares) < min(count, _MAX_SPARES):
            spares.append(Spare(spares, meanwhile))
    return spares


def _live(lifeline: int, meanwhile: Callable[[], None] | None) -> NoReturn:
    try:
        os.setsid()
        os.dup2(lifeline, 0)
        os.close(lifeline)
        if meanwhile:
            with contextlib.suppress(Exception):  # the worker will meet it again, and report it
                meanwhile()
        sys.path[:], folder, environment = pickle.load(sys.stdin.buffer)
    except BaseException:  # its parent has ended without needing it
        os._exit(0)
    code = 0
    try:
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        if random := sys.modules.get("numpy.random"):
            random.seed()
        child.main()
    except BaseException:
        traceback.print_exc()
        code = 1
    ctypes.pythonapi.Py_Exit(code)  # a normal exit, which flushes a model's files, from mid-stack
    os._exit(code)
