"""Runs each worker as a process under one task of the user's Dask cluster."""

import contextlib
import secrets
import socket
import sys
import time
from typing import Any
from urllib.parse import urlsplit

from coopt.launch.assignments import Assignment
from coopt.launch.pool import LocalChild
from coopt.protocol.errors import ProblemError

_POLL_SECONDS = 0.1
_END_SECONDS = 5


def slots(client: Any) -> int:
    """A worker holds a slot for the whole run, so one more than this would never start."""
    if not all(hasattr(client, name) for name in ("submit", "nthreads", "scheduler")):
        raise ProblemError(f"cluster takes a distributed.Client, not {client!r}")
    count = sum(client.nthreads().values())
    if not count:
        raise ProblemError("the Dask cluster has no workers: call client.wait_for_workers(n) first")
    return int(count)


def host_facing(client: Any) -> str:
    """This machine's address on the network that leads to the scheduler."""
    scheduler = urlsplit(client.scheduler.address)
    if scheduler.scheme == "inproc":
        return "127.0.0.1"
    family, kind, _, _, address = socket.getaddrinfo(
        scheduler.hostname, scheduler.port, type=socket.SOCK_DGRAM
    )[0]
    with socket.socket(family, kind) as probe:
        probe.connect(address)  # sends nothing: it only picks a route
        return str(probe.getsockname()[0])


class DaskChild:
    def __init__(self, client: Any, instance: str, assignment: Assignment) -> None:
        from distributed import Event

        name = f"coopt-{secrets.token_hex(8)}"
        self._break, self._end = Event(f"{name}-break", client), Event(f"{name}-end", client)
        self._future = client.submit(_host, name, instance, assignment, tuple(sys.path), pure=False)

    def cause_of_death(self) -> str | None:
        if not self._future.done():
            return None
        try:
            return str(self._future.result())
        except BaseException as error:  # a cancelled future's is no Exception
            return f"Dask: {error!r}"

    def break_off(self) -> None:
        self._break.set()

    def ask_to_end(self, deadline: float) -> None:
        with contextlib.suppress(Exception):  # the cluster may be gone
            self._end.set()

    def end(self) -> None:
        with contextlib.suppress(Exception):
            if not self._future.done():
                self._future.exception(timeout=_END_SECONDS)
            self._break.clear()
            self._end.clear()
        self._future.release()


def _host(name: str, instance: str, assignment: Assignment, path: tuple[str, ...]) -> str | None:
    """A process of its own keeps a model's crash, and its hold on the GIL, away from Dask."""
    from distributed import Event

    broken_off, ended = Event(f"{name}-break"), Event(f"{name}-end")
    child = LocalChild(instance, assignment, path)
    try:
        while child.cause_of_death() is None and not ended.wait(_POLL_SECONDS):
            if broken_off.is_set():
                broken_off.clear()
                child.break_off()
    finally:
        child.ask_to_end(time.monotonic() + 1)
        child.end()
    return child.cause_of_death()
