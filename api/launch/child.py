"""The life of a worker process that `solve` has launched."""

import contextlib
import faulthandler
import gc
import logging
import math
import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import TYPE_CHECKING

from coopt.launch.assignments import Assignment
from coopt.launch.threads import load_blas_with_one_thread
from coopt.protocol import platform

if TYPE_CHECKING:
    from coopt.protocol.line import Line

_PATIENCE_SECONDS = 60  # for a coordinator on another machine, whose death no lifeline tells


def main() -> None:
    platform.die_after_hang_up()
    signals, parent = _Signals(), os.getppid()
    faulthandler.enable()  # a model that crashes shows where
    with contextlib.suppress(KeyboardInterrupt, EOFError):
        instance, assignment = pickle.load(sys.stdin.buffer)
        _watch_lifeline()
        gc.disable()  # until our own modules are loaded, which leave no garbage
        load_blas_with_one_thread()
        platform.keep_freed_memory()
        try:
            _work(instance, assignment, signals)
        finally:
            signals.unwinding = True
            if os.getppid() != parent and assignment.endpoint.startswith("ipc://"):
                _remove_socket(assignment.endpoint.removeprefix("ipc://"))


def _remove_socket(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)
        os.rmdir(os.path.dirname(path))


class _Signals:
    """SIGINT breaks off the request in hand, and SIGTERM ends the worker.

    Both raise KeyboardInterrupt, but never a second time into the clean-up after the first.
    """

    def __init__(self) -> None:
        self.unwinding = self._busy = self._ending = False
        signal.signal(platform.BREAK_OFF, self._break_off)
        signal.signal(signal.SIGTERM, self._end)

    @contextlib.contextmanager
    def at_work(self) -> Iterator[None]:
        """Swallows the KeyboardInterrupt that breaks off a request."""
        try:
            self._busy = True
            yield
        except KeyboardInterrupt:
            pass
        finally:
            self._busy, self.unwinding = False, self._ending
        if self._ending:
            raise KeyboardInterrupt

    def _break_off(self, number: int, frame: FrameType | None) -> None:
        if self._busy:
            self._interrupt()

    def _end(self, number: int, frame: FrameType | None) -> None:
        self._ending = True
        platform.postpone_death(platform.GRACE_SECONDS)
        self._interrupt()

    def _interrupt(self) -> None:
        if not self.unwinding:
            self.unwinding = True
            raise KeyboardInterrupt


def _watch_lifeline() -> None:
    """End when the parent closes our standard input, or dies. The model gets an empty one."""
    lifeline = os.dup(0)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)

    def watch() -> None:
        os.read(lifeline, 1)
        platform.terminate_own_group()

    threading.Thread(target=watch, daemon=True).start()


def _work(instance: str, assignment: Assignment, signals: _Signals) -> None:
    from coopt.discipline_worker.checkpointing import CheckpointedWorker
    from coopt.discipline_worker.responder import Responder, failure_of
    from coopt.discipline_worker.serving import serve
    from coopt.protocol.control import FailedStart, Failure, Hello
    from coopt.protocol.keys import Credentials, KeyPair
    from coopt.protocol.line import Line
    from coopt.protocol.text import listed
    from coopt.vocabulary import CODEC

    gc.freeze()
    gc.enable()

    def answer(request: object) -> object:
        with signals.at_work():
            return worker.answer(request)
        return Failure("interrupted", "", "")

    who, keys = listed(assignment.models.names), assignment.keys
    with contextlib.ExitStack() as stack:
        line = Line(assignment.endpoint, Credentials(KeyPair(*keys[:2]), keys[2]) if keys else None)
        stack.callback(line.close)
        forward = _forward_logs(line, assignment.log_level)
        try:
            start = pickle.loads(assignment.start)
            worker = CheckpointedWorker(
                assignment.models.disciplines(), assignment.run_dir, apart=False, start=start
            )
            stack.callback(worker.close)
            hello: Hello | FailedStart = worker.hello(instance)
        except Exception as error:
            hello = FailedStart(instance, failure_of(error, who, apart=False))
        responder = Responder(answer, CODEC, who, apart=False)
        wait = _PATIENCE_SECONDS if keys else math.inf
        serve(line, responder, responder.greeting(hello), wait=wait, between=forward, quiet=True)


def _forward_logs(line: "Line", level: int) -> Callable[[], None]:
    """Records wait for admission, and for the main thread, whose socket it is."""
    from coopt.protocol.control import Log
    from coopt.protocol.framing import UNNUMBERED
    from coopt.vocabulary import CODEC

    waiting: queue.SimpleQueue[Log] = queue.SimpleQueue()
    admitted = False

    def forward() -> None:
        nonlocal admitted
        admitted = True
        while not waiting.empty():
            line.send(UNNUMBERED, CODEC.encode(waiting.get()))

    class Forwarder(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            waiting.put(Log(record.levelno, self.format(record)))
            if admitted and threading.current_thread() is threading.main_thread():
                forward()

    logger = logging.getLogger("coopt")
    logger.handlers = [Forwarder()]  # a fork has its parent's
    logger.setLevel(level)
    logger.propagate = False
    return forward
