"""Starts worker processes, restarts those that die, and leaves none behind."""

import contextlib
import logging
import os
import pickle
import secrets
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Protocol, cast

from coopt.launch.assignments import Assignment
from coopt.protocol import platform
from coopt.protocol.errors import DisciplineError
from coopt.protocol.text import listed

if TYPE_CHECKING:
    from coopt.launch.prefork import Spare

logger = logging.getLogger("coopt")

RESTARTS = 3  # of each worker, in one run
_EXIT_SECONDS = 1.0  # for a dismissed worker to end unasked
_POLL_SECONDS = 0.002  # Popen.wait would sleep up to 50 ms at a time
# glibc reads this as a process starts. Page faults on a batch's memory then take a third as long.
_TUNABLES, _HUGE_PAGES = "GLIBC_TUNABLES", "glibc.malloc.hugetlb=1"
# -P keeps the current folder from hiding a module until the parent's own path is in place.
_COMMAND = (
    "import os, pickle, sys; sys.path[:], _, given = pickle.load(sys.stdin.buffer); "
    f"{_TUNABLES!r} in given or os.environ.pop({_TUNABLES!r}); "  # the model's programs get none
    "from coopt.launch.child import main; main()"
)


class Child(Protocol):
    """A worker process, here or on a cluster."""

    def cause_of_death(self) -> str | None: ...

    def break_off(self) -> None: ...

    def ask_to_end(self, deadline: float) -> None:
        """Wait until `deadline` for it to end unasked."""
        ...

    def end(self) -> None: ...


class LocalChild:
    """Its standard input is its lifeline: when that closes, it ends."""

    def __init__(
        self,
        instance: str,
        assignment: Assignment,
        path: Sequence[str] = (),
        spare: "Spare | None" = None,
    ) -> None:
        self._process = spare or subprocess.Popen(
            [sys.executable, "-P", "-c", _COMMAND],
            stdin=subprocess.PIPE,
            env={_TUNABLES: _HUGE_PAGES} | dict(os.environ),
            **platform.own_group(),
        )
        self._lifeline = cast(IO[bytes], self._process.stdin)
        with contextlib.suppress(BrokenPipeError):  # `cause_of_death` will tell
            pickle.dump(([*sys.path, *path], os.getcwd(), dict(os.environ)), self._lifeline)
            pickle.dump((instance, assignment), self._lifeline)
            self._lifeline.flush()

    def cause_of_death(self) -> str | None:
        code = self._process.poll()
        if code is None or code >= 0:
            return None if code is None else f"exit code {code}"
        with contextlib.suppress(ValueError):
            return signal.Signals(-code).name
        return f"signal {-code}"

    def break_off(self) -> None:
        platform.break_off(self._process)

    def ask_to_end(self, deadline: float) -> None:
        try:
            while self._process.poll() is None and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
        finally:
            with contextlib.suppress(OSError):
                self._lifeline.close()
            platform.hang_up(self._process)

    def end(self) -> None:
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(platform.GRACE_SECONDS)
        finally:
            platform.end_group(self._process, _EXIT_SECONDS)


@dataclass
class _Job:
    assignment: Assignment
    instance: str
    child: Child
    restarts: int = 0


class Children:
    """The workers of one run. A worker proves that it is ours by its instance's secret name."""

    def __init__(self, start: Callable[[str, Assignment], Child]) -> None:
        self._start = start
        self._jobs: list[_Job] = []

    def launch(self, assignment: Assignment) -> None:
        instance = secrets.token_hex(16)
        self._jobs.append(_Job(assignment, instance, self._start(instance, assignment)))

    def owns(self, instance: str) -> bool:
        return any(job.instance == instance for job in self._jobs)

    def revive(self) -> None:
        for job in self._jobs:
            if (cause := job.child.cause_of_death()) is None:
                continue
            names = job.assignment.models.names
            _end([job.child])
            if job.restarts == RESTARTS:
                raise DisciplineError(
                    f"{listed(names)}: its worker process died ({cause}), and had been "
                    f"restarted {RESTARTS} times",
                    names[0],
                )
            logger.warning("the worker of %s died (%s): restarting it", listed(names), cause)
            job.restarts += 1
            job.instance = secrets.token_hex(16)
            job.child = self._start(job.instance, job.assignment)

    def break_off(self, instance: str) -> None:
        for job in self._jobs:
            if job.instance == instance:
                job.child.break_off()

    def close(self) -> None:
        _end([job.child for job in self._jobs])


def _end(children: Sequence[Child]) -> None:
    deadline = time.monotonic() + _EXIT_SECONDS
    with contextlib.ExitStack() as stack:  # so that a second Ctrl-C skips no child
        for child in children:
            stack.callback(child.end)
        for child in children:
            stack.callback(child.ask_to_end, deadline)
