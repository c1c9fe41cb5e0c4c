"""Pauses Python's garbage collector while many small objects are created."""

import functools
import gc
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def collector_paused(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Results of hundreds of scenarios have no cycles, but would trigger full collections."""

    @functools.wraps(function)
    def paused(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return function(*arguments, **keywords)
        finally:
            if was_enabled:
                gc.enable()

    return paused
