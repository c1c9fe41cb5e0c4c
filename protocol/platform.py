"""Process groups, signals and file locks on Unix, with an untested Windows branch."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from typing import Any, Protocol

HAS_UNIX_SOCKETS = sys.platform != "win32"
GRACE_SECONDS = 15  # for a worker to end its programs, and for those to cancel their batch jobs
_POLL_SECONDS = 0.01
_PR_SET_PDEATHSIG = 1  # from <linux/prctl.h>


class Process(Protocol):
    """A child process, with the part of `subprocess.Popen`'s interface that we use."""

    pid: int

    def poll(self) -> int | None: ...

    def wait(self, timeout: float | None = None) -> int: ...

    def send_signal(self, number: int, /) -> None: ...


def cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def can_fork() -> bool:
    """Only on Linux with one thread: a fork copies other threads' locks, and is unsafe on macOS."""
    with contextlib.suppress(OSError):
        return sys.platform == "linux" and len(os.listdir("/proc/self/task")) == 1
    return False


if sys.platform == "win32":
    import _thread
    import msvcrt

    BREAK_OFF = signal.SIGBREAK

    def own_group() -> dict[str, Any]:
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}

    def break_off(process: Process) -> None:
        with contextlib.suppress(OSError):
            process.send_signal(signal.CTRL_BREAK_EVENT)

    def end_group(process: Process, grace: float) -> None:
        break_off(process)
        try:
            process.wait(grace)
        except subprocess.TimeoutExpired:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
            process.wait()

    def hang_up(process: Process) -> None:
        """Windows has no such signal: the end of the child's standard input must do."""

    def die_after_hang_up() -> None:
        """Windows has no such signal."""

    def postpone_death(seconds: int) -> None:
        """Windows has no alarm to put off."""

    def terminate_own_group() -> None:
        _thread.interrupt_main(signal.SIGTERM)

    def try_lock(descriptor: int) -> bool:
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except OSError:
            return False
        return True

    def sync_folder(folder: os.PathLike[str]) -> None:
        """Windows cannot open a folder."""

    def readable_by_others(path: os.PathLike[str]) -> bool:
        return False  # the folder's access list decides

else:
    import fcntl

    BREAK_OFF = signal.SIGINT

    def own_group() -> dict[str, Any]:
        """Keywords for `Popen` that give the child a process group of its own."""
        return {"start_new_session": True}

    def break_off(process: Process) -> None:
        """Send SIGINT to the child's process group, as Ctrl-C does."""
        _signal_group(process, BREAK_OFF)

    def end_group(process: Process, grace: float) -> None:
        """End a child of `own_group` and all its children: SIGTERM, `grace` seconds, SIGKILL."""
        deadline = time.monotonic() + grace
        alive = _signal_group(process, signal.SIGTERM)
        try:
            while alive and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
                process.poll()  # a leader that is not reaped still counts as a member
                alive = _signal_group(process, 0)
        finally:
            if alive:
                _signal_group(process, signal.SIGKILL)
            process.wait()

    def _signal_group(process: Process, number: int) -> bool:
        try:
            os.killpg(process.pid, number)
        except (ProcessLookupError, PermissionError):  # macOS raises the latter for zombies
            return False
        return True

    def hang_up(process: Process) -> None:
        """Send SIGHUP, which a child also gets when its parent dies."""
        process.send_signal(signal.SIGHUP)

    def die_after_hang_up() -> None:
        """Die a second after SIGHUP, which Linux is to send when the launching thread ends.

        A handler in Python would wait for the GIL. So the handler is the C library's `alarm`,
        which takes the signal's number, 1, for seconds. SIGALRM then ends the process, unless
        Python has reacted and called `postpone_death`.
        """
        import ctypes

        libc = ctypes.CDLL(None)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        libc.signal(signal.SIGHUP, libc.alarm)
        if sys.platform == "linux":
            libc.prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGHUP))

    def postpone_death(seconds: int) -> None:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        signal.alarm(seconds)

    def terminate_own_group() -> None:
        """Send SIGTERM to this process, which must lead its group, and to its children."""
        os.killpg(os.getpid(), signal.SIGTERM)
        # That signal may have gone to another thread, and left the main thread blocked.
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)

    def try_lock(descriptor: int) -> bool:
        """Lock an open file until it is closed, or the process dies. False if another holds it."""
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def sync_folder(folder: os.PathLike[str]) -> None:
        """Make a rename survive a power cut, on file systems that can."""
        with contextlib.suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def readable_by_others(path: os.PathLike[str]) -> bool:
        return bool(os.stat(path).st_mode & 0o044)


def keep_freed_memory() -> None:
    """Make glibc keep freed pages, and not return them to the system.

    A batch frees and allocates large arrays at every step. The page faults cost a tenth of its
    time.
    """
    import ctypes

    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, mmap_threshold = -1, -3
        mallopt(trim_threshold, 64 << 20)
        mallopt(mmap_threshold, 32 << 20)
