"""The methods by name."""

import importlib
from typing import Any

from coopt.protocol.errors import ProblemError, near_name
from coopt.records import comparable


@comparable
class Entry:
    home: str  # "module:Class" in this package, imported when it is used
    # Whether workers are set up for interior-point Newton steps, and not for SQP steps. None means
    # "if every discipline has a Hessian".
    newton: bool | None = False
    alone: bool = True  # whether each discipline is a batch of its own
    priorities: bool = False  # whether it ranks objectives
    rescales: bool = False  # whether it is begun again when the scales drift (restarts.py)
    decomposed: bool = True  # if not, every discipline runs in the coordinator's process


METHODS = {
    "schur": Entry("schur:Schur", newton=None, alone=False, rescales=True),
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


def method_named(name: str) -> Any:
    """The method's class, which implements `Method` of interface.py."""
    if not isinstance(name, str) or name not in METHODS:
        raise ProblemError(
            f'the method "{name}" is unknown{near_name(name, METHODS)}: '
            f"choose from {', '.join(METHODS)}"
        )
    module, _, member = METHODS[name].home.partition(":")
    return getattr(importlib.import_module(f"{__package__}.{module}"), member)
