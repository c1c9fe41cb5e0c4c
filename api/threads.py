"""One BLAS thread to a worker, without the setting reaching the user's programs."""

import os
from importlib import import_module

_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def load_blas_with_one_thread() -> None:
    """Call before numpy is imported: the libraries read their variables once, as they load.

    That is quicker than limiting them afterwards, since they start no threads. What the user has
    set stands.
    """
    ours = [name for name in _VARIABLES if name not in os.environ]
    if "OMP_NUM_THREADS" in os.environ:
        ours = []
    os.environ.update(dict.fromkeys(ours, "1"))
    try:
        import_module("scipy.linalg")
    finally:
        for name in ours:
            del os.environ[name]
