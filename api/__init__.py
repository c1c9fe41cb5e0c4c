"""Optimise one design across departments that cannot merge their models.

What `__all__` lists is public, and so are `coopt.adapters` and `coopt.problems`. The rest is
internal, and may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from coopt.coordinator.result import Result
    from coopt.discipline_worker.discipline import Discipline
    from coopt.discipline_worker.programs.loading import load
    from coopt.discipline_worker.roles import Constraint, Coupling, Link, Objective, Variable
    from coopt.problem import Problem
    from coopt.protocol.errors import DisciplineError, EvaluationError, ProblemError
    from coopt.solver import Solver
    from coopt.solving import analyse, solve
    from coopt.studies.study import Study
    from coopt.studying import multistart, pareto, sweep

__all__ = [
    "Constraint",
    "Coupling",
    "Discipline",
    "DisciplineError",
    "EvaluationError",
    "Link",
    "Objective",
    "Problem",
    "ProblemError",
    "Result",
    "Solver",
    "Study",
    "Variable",
    "analyse",
    "load",
    "multistart",
    "pareto",
    "solve",
    "sweep",
]

# Imported on first use, so that a worker does not load the coordinator, nor `--help` numpy.
_HOMES = {
    "Constraint": "discipline_worker.roles",
    "Coupling": "discipline_worker.roles",
    "Discipline": "discipline_worker.discipline",
    "DisciplineError": "protocol.errors",
    "EvaluationError": "protocol.errors",
    "Link": "discipline_worker.roles",
    "Objective": "discipline_worker.roles",
    "Problem": "problem",
    "ProblemError": "protocol.errors",
    "Result": "coordinator.result",
    "Study": "studies.study",
    "Solver": "solver",
    "Variable": "discipline_worker.roles",
    "analyse": "solving",
    "load": "discipline_worker.programs.loading",
    "multistart": "studying",
    "pareto": "studying",
    "solve": "solving",
    "sweep": "studying",
}


def __getattr__(name: str) -> Any:
    if name in ("adapters", "problems"):
        return importlib.import_module(f"coopt.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'coopt' has no attribute {name!r}")
    return getattr(importlib.import_module(f"coopt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
