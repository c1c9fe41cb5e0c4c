"""One BLAS thread to a process, without the setting reaching the user's programs.

The idle threads of a BLAS spin, on the cores that other workers need. What the user has set stands.
"""

import ctypes
import functools
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.machinery import PathFinder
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
        # Opening one of SciPy's extensions loads its BLAS, in a tenth of the time of importing it.
        folders = [os.path.join(folder, "linalg") for folder in import_module("scipy").__path__]
        if (blas := PathFinder.find_spec("cython_blas", folders)) is not None:
            ctypes.CDLL(blas.origin)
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


def _user_has_chosen() -> bool:
    return any(name in os.environ for name in ("OMP_NUM_THREADS", *_VARIABLES))


@functools.cache
def _libraries() -> Any:
    """Finding them takes longer than a small solve."""
    import_module("scipy.linalg")
    return import_module("threadpoolctl").ThreadpoolController()
