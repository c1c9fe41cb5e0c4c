"""Built-in problems, written as a user would write them. Each is imported when it is named."""

import importlib
import inspect
from typing import TYPE_CHECKING, Any

from coopt import ProblemError

if TYPE_CHECKING:
    from coopt import Problem

__all__ = ["BUILT_IN", "get"]

BUILT_IN = {
    "sellar": "coopt.problems.sellar:sellar",
    "speed-reducer": "coopt.problems.speed_reducer:speed_reducer",
    "two-system-qp": "coopt.problems.two_system_qp:two_system_qp",
    "power-flow": "coopt.problems.power_flow:power_flow",
    "plant": "coopt.problems.plant:plant",
    "valley": "coopt.problems.valley:valley",
    "bilinear": "coopt.problems.bertsekas:bilinear",
    "graded-squares": "coopt.problems.bertsekas:graded_squares",
    "subsystems": "coopt.problems.subsystems:subsystems",
}


def get(name: str, /, **settings: Any) -> "Problem":
    """The built-in problem `name`. `settings` are what `--set` takes on the command line."""
    if name not in BUILT_IN:
        raise ProblemError(f"{name!r} is no built-in problem: choose from {', '.join(BUILT_IN)}")
    module, function = BUILT_IN[name].split(":")
    build = getattr(importlib.import_module(module), function)
    taken = inspect.signature(build).parameters
    for key in settings:
        if key not in taken:
            raise ProblemError(f'{name} has no setting "{key}": it takes {", ".join(taken)}')
    problem: Problem = build(**settings)
    return problem
