"""Runs programs, and lets no process of theirs outlive a run, a timeout, a cancellation or us."""

import errno
import math
import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from coopt.discipline_worker.programs.folders import STANDARD_ERROR, STANDARD_OUTPUT
from coopt.protocol.errors import ProblemError
from coopt.protocol.platform import end_group, own_group

# Nothing runs in a process that gets SIGKILL, but its pipes close. So a shell in a session of its
# own reads the program's group from a pipe, and ends that group when the pipe closes.
_WATCHDOG = """
read group || exit
read nothing
kill -s TERM -- "-$group" || exit
left=$1
while [ "$left" -gt 0 ]; do
    sleep 1
    kill -s 0 -- "-$group" || exit
    left=$((left - 1))
done
kill -s KILL -- "-$group"
"""
# A script that was just written is "busy" while another thread's child has yet to close it.
_BUSY_TRIES, _BUSY_SECONDS = 20, 0.01
# From SIGTERM to SIGKILL for the children of a program that succeeded: it has no job to cancel.
_LEFTOVER_SECONDS = 1.0
_UNSTARTABLE = {
    errno.ENOENT: "it is gone, or the interpreter on its #! line is (CRLF line ends hide it)",
    errno.ENOEXEC: "it is for another kind of machine, or something precedes its #! line",
    errno.EACCES: "it is not executable",
}


class Cancelled(Exception):
    """The run was ended on request."""


class Processes:
    """The running programs of one discipline. Any thread may call any method."""

    def __init__(self, timeout: float | None, grace: float) -> None:
        self._timeout = timeout
        self._grace = grace
        self._lock = threading.RLock()  # a signal handler may call `cancel`
        self._running: set[subprocess.Popen[bytes]] = set()
        self._cancelled = threading.Event()

    def ticket(self) -> threading.Event:
        """An event that the next `cancel` sets. An evaluation takes one as it begins."""
        return self._cancelled

    def cancel(self) -> None:
        with self._lock:
            self._cancelled.set()
            self._cancelled = threading.Event()
            running = list(self._running)
        enders = [threading.Thread(target=end_group, args=(p, self._grace)) for p in running]
        for ender in enders:
            ender.start()
        for ender in enders:
            ender.join()

    def run(
        self,
        line: list[str],
        folder: Path,
        stdin: str | None,
        environment: Mapping[str, str],
        ticket: threading.Event,
    ) -> str | None:
        """Run one program to its end. Returns how it failed, or None."""
        with _watchdog(self._grace) as watch, ExitStack() as cleanup:
            with self._lock:
                if ticket.is_set():
                    raise Cancelled
                process = _start(line, folder, stdin, environment)
                cleanup.callback(self._finish, process, ticket)
                self._running.add(process)
                watch(process.pid)
            try:
                status = process.wait(self._timeout)
            except subprocess.TimeoutExpired:
                return f"was ended at its timeout of {self._timeout:g} s"
        if ticket.is_set():
            raise Cancelled
        if status < 0:
            return f"was killed by signal {-status} ({signal.strsignal(-status)})"
        return f"exited with status {status}" if status else None

    def _finish(self, process: subprocess.Popen[bytes], ticket: threading.Event) -> None:
        """End what is left of a run's process group, unless `cancel` is doing so."""
        with self._lock:
            self._running.discard(process)
        if process.returncode == 0:
            end_group(process, _LEFTOVER_SECONDS)
        elif process.returncode is None or not ticket.is_set():
            end_group(process, self._grace)


def _start(
    line: list[str], folder: Path, stdin: str | None, environment: Mapping[str, str]
) -> subprocess.Popen[bytes]:
    with (
        open(folder / stdin if stdin else os.devnull, "rb") as deck,
        open(folder / STANDARD_OUTPUT, "wb") as output,
        open(folder / STANDARD_ERROR, "wb") as errors,
    ):
        tries = 0
        while True:
            try:
                return subprocess.Popen(
                    line,
                    cwd=folder,
                    env={**environment, "PWD": str(folder)},
                    stdin=deck,
                    stdout=output,
                    stderr=errors,
                    **own_group(),
                )
            except ValueError as error:
                raise ProblemError(f"cannot start {line[0]}: {error}") from None
            except OSError as error:
                if error.errno == errno.ENOEXEC and _is_bare_script(line[0]):
                    line = ["/bin/sh", *line]
                elif error.errno != errno.ETXTBSY or (tries := tries + 1) > _BUSY_TRIES:
                    cause = _UNSTARTABLE.get(error.errno or 0, error.strerror)
                    raise ProblemError(f"cannot start {line[0]}: {cause}") from None
                else:
                    time.sleep(_BUSY_SECONDS)


def _is_bare_script(path: str) -> bool:
    """Whether it is text with no #! line, which shells and Dakota's `execvp` give to /bin/sh."""
    with suppress(OSError), open(path, "rb") as file:
        head = file.read(256)
        return b"\0" not in head and b"#!" not in head
    return False


@contextmanager
def _watchdog(grace: float) -> Iterator[Callable[[int], object]]:
    """Yields a function that puts a process group under watch. Windows has no watchdog."""
    if os.name != "posix":
        yield lambda group: None
        return
    with subprocess.Popen(
        ["/bin/sh", "-c", _WATCHDOG, "coopt-watchdog", str(math.ceil(grace))],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        cwd="/",
        **own_group(),
    ) as shell:
        assert shell.stdin is not None
        pipe = shell.stdin
        try:
            yield lambda group: pipe.write(b"%d\n" % group)
        finally:
            shell.kill()
