"""Pickles a user's code for our own worker processes, which must be able to read it."""

import functools
import io
import marshal
import sys
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle


def dumps(models: object) -> bytes:
    stream = io.BytesIO()
    Pickler(stream).dump(models)
    return stream.getvalue()


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Sends by value whatever a worker could not import, such as a target's file or a test."""

    def reducer_override(self, thing: object) -> Any:
        if isinstance(thing, CodeType):
            # cloudpickle drops the file's name, which tracebacks and fingerprints need.
            return marshal.loads, (marshal.dumps(thing),)
        module = thing
        if isinstance(thing, FunctionType | type):
            module = sys.modules.get(thing.__module__)
        if isinstance(module, ModuleType) and not _is_importable(module):
            cloudpickle.register_pickle_by_value(module)
        return super().reducer_override(thing)


@functools.lru_cache(maxsize=1024)
def _is_importable(module: ModuleType) -> bool:
    name = module.__name__.partition(".")[0]
    if name == "__main__" or sys.modules.get(module.__name__) is not module:
        return True  # cloudpickle sends these by value unasked
    found = next(filter(None, (finder.find_spec(name, None) for finder in sys.meta_path)), None)
    loaded = getattr(sys.modules.get(name), "__spec__", None)
    return found is not None and (loaded is None or found.origin == loaded.origin)
