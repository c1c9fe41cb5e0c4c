"""Disciplines from the models of other frameworks, whole models, and an OpenMDAO driver.

Each adapter takes a model, or a function that builds one, and then the keywords of `Discipline`:
`shared`, `local`, `outputs`, `rename`, `parameters`, `step`, `journal`, `version`, `cost`,
`approximation`, and `derivatives="finite-difference"` to pass over the model's own. A list that is
given replaces the model's own, and may hold plain names. A list or a field that is left out comes
from the model. Only the worker that owns a discipline calls the function that builds it.
"""

import importlib
from typing import TYPE_CHECKING, Any, Unpack

from coopt.adapters.adapting import Keywords, adapt, optional_module
from coopt.discipline_worker.discipline import Discipline

if TYPE_CHECKING:
    from coopt.adapters.openmdao_driver import CooptDriver
    from coopt.whole.public import decompose, from_scenarios, write_back

__all__ = [
    "CooptDriver",
    "decompose",
    "from_fmu",
    "from_gemseo",
    "from_openmdao",
    "from_pyomo",
    "from_scenarios",
    "write_back",
]


def from_openmdao(model: Any, name: str | None = None, **keywords: Unpack[Keywords]) -> Discipline:
    """A discipline from an OpenMDAO component, group or problem, with its total derivatives."""
    return adapt("openmdao", model, name, keywords)


def from_gemseo(model: Any, name: str | None = None, **keywords: Unpack[Keywords]) -> Discipline:
    """A discipline from a GEMSEO discipline, chain or MDA, with its Jacobian if it has one."""
    return adapt("gemseo", model, name, keywords)


def from_pyomo(
    model: Any, name: str | None = None, *, weight: float = 1, **keywords: Unpack[Keywords]
) -> Discipline:
    """A discipline from a Pyomo model or block, with exact sparse first and second derivatives.

    `weight` multiplies the model's objective, in its own sense. With a model that is built
    already, its components may stand for their names.
    """
    if not callable(model):
        keywords = optional_module("pyomo_naming", "pyomo").by_names(model, name, keywords)
    return adapt("pyomo", model, name, keywords, weight=weight)


def from_fmu(
    model: Any,
    name: str | None = None,
    *,
    stop_time: float | None = None,
    **keywords: Unpack[Keywords],
) -> Discipline:
    """A discipline from the path of an FMU, whose outputs are read at the end of a simulation.

    That ends at `stop_time`: by default the FMU's own, or after 1 s if it has none.
    """
    return adapt("fmu", model, name, keywords, stop_time=stop_time)


def __getattr__(name: str) -> Any:
    if name in ("decompose", "from_scenarios", "write_back"):
        return getattr(importlib.import_module("coopt.whole.public"), name)
    if name != "CooptDriver":
        raise AttributeError(f"module 'coopt.adapters' has no attribute {name!r}")
    return optional_module("openmdao_driver", "openmdao").CooptDriver
