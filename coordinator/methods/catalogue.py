"""The methods by name, and what a master's half offers."""

import importlib
from collections.abc import Generator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from coopt.protocol.errors import ProblemError, near_name

if TYPE_CHECKING:
    from coopt.coordinator.setup.preparation import Preparation
    from coopt.numerics.master.loop import Ending, Iteration


@dataclass(frozen=True)
class Entry:
    home: str  # "module:Class" in this package, imported when it is used
    # Whether the workers' parts are set up for Newton steps from inside the bounds. None is "if
    # every discipline has a Hessian".
    newton: bool | None = False
    alone: bool = True  # whether each discipline is a batch of its own
    priorities: bool = False  # whether it ranks objectives
    decomposed: bool = True  # if not, every discipline runs in the coordinator's process


METHODS = {
    "schur": Entry("schur:Schur", newton=None, alone=False),
    "convexify": Entry("convexify:Convexify"),
    "variable-metric": Entry("variable_metric:VariableMetric"),
    "benders": Entry("benders:Benders"),
    "collaborative": Entry("collaborative:Collaborative"),
    "modified-collaborative": Entry("modified_collaborative:ModifiedCollaborative"),
    "gauss-seidel": Entry("gauss_seidel:GaussSeidel", newton=True),
    "one-step": Entry("gauss_seidel:OneStep", newton=True),
    "bilevel": Entry("bilevel:Bilevel", newton=True),
    "direct": Entry("direct:Direct", newton=None, decomposed=False),
    "multilevel": Entry("multilevel:Multilevel", priorities=True),
}


class Method(Protocol):
    Options: ClassVar[type]  # a frozen dataclass, of the types that `options.py` reads

    def __init__(self, prepared: "Preparation", options: Any) -> None:
        """Raises `ProblemError`, with the reason, for a problem that it cannot take."""
        ...

    def run(self) -> Generator["Iteration", None, "Ending | tuple[str, str]"]:
        """Yields each accepted iterate. Returns how it ended, or a status and a message."""
        ...

    def snapshot(self) -> dict[str, Any] | None:
        """What it needs to go on exactly. With None, it starts anew from the last design."""
        ...


def method_named(name: str) -> type[Method]:
    if not isinstance(name, str) or name not in METHODS:
        raise ProblemError(
            f'the method "{name}" is unknown{near_name(name, METHODS)}: '
            f"choose from {', '.join(METHODS)}"
        )
    module, _, member = METHODS[name].home.partition(":")
    method: type[Method] = getattr(importlib.import_module(f"{__package__}.{module}"), member)
    return method
