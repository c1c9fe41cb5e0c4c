"""One BLAS thread to a process, without the setting reaching the user's programs.

The idle threads of a BLAS spin, on the cores that other workers need. What the user has set stands.
"""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

_lock = threading.Lock()
_limit = ExitStack()
_runs = 0  # that hold the limit now: they may overlap, in threads


def load_blas_with_one_thread() -> None:
    """Call before numpy is imported: the libraries read their variables once, as they load.

    That is quicker than limiting them afterwards, since they start no threads.
    """
    ours = () if _user_has_chosen() else _VARIABLES
    os.environ.update(dict.fromkeys(ours, "1"))
    try:
        _load_blas()
    finally:
        for name in ours:
            del os.environ[name]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For the user's own process, which gets its threads back afterwards."""
    global _runs
    with _lock:
        if not _runs and not _user_has_chosen():
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _runs += 1
    try:
        yield
    finally:
        with _lock:
            _runs -= 1
            if not _runs:
                _limit.close()


def _load_blas() -> None:
    """NumPy's and SciPy's."""
    import_module("coopt.numerics.linalg.lapack").loaded()


def _user_has_chosen() -> bool:
    return any(name in os.environ for name in ("OMP_NUM_THREADS", *_VARIABLES))


@functools.cache
def _libraries() -> Any:
    """Finding them takes longer than a small solve."""
    _load_blas()
    return import_module("threadpoolctl").ThreadpoolController()
