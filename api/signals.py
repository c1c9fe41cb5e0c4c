"""SIGTERM in a script: the run in hand reports its last design, and no other run begins."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_terminated = False


@contextmanager
def terminate_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, unless the program has its own use for it."""
    global _terminated
    if _terminated:
        _terminated = False
        raise SystemExit(128 + signal.SIGTERM)
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    if ours:
        signal.signal(signal.SIGTERM, _interrupt)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _interrupt(number: int, frame: object) -> None:
    global _terminated
    _terminated = True
    raise KeyboardInterrupt
