"""SciPy's LAPACK routines, as attributes of this module.

Importing `scipy.linalg` takes longer than a small solve and coopt's own import together. Its
routines are those of one extension module, so that is loaded alone where it can be found.
"""

import os
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from types import ModuleType
from typing import Any


@cache
def loaded() -> ModuleType:
    """This also loads SciPy's BLAS."""
    folders = [os.path.join(folder, "linalg") for folder in import_module("scipy").__path__]
    extension = PathFinder.find_spec("scipy.linalg._flapack", folders)
    if extension is None or extension.loader is None:
        return import_module("scipy.linalg.lapack")
    module = module_from_spec(extension)
    extension.loader.exec_module(module)
    return module


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    routine = globals()[name] = getattr(loaded(), name)
    return routine
